"""The optimal runs from some starts: where to begin, and how finely to integrate."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from .._base.tree import Array, updated
from .._problem.accuracy import WORKING, accurately, coarsened
from .._problem.controls import bounds, idle, relaxed
from .._problem.costs import Tracking
from .._problem.ensemble import Ensemble, Policy, run_ensemble
from .._problem.problem import Problem, discretise
from .._reduction.subspace import Subspace, reachable
from .descent import Attempt, Descent, Stop
from .newton import Plan, Step

_SMALL = 64  # up to this many unknowns, the curvature is taken in all of them
_CAPTURED = 0.9999  # of the inputs' reach, in a larger model
_LANES = 4
_CONSTANTS = 0.375, 0.625, 0.25, 0.75, 0.0, 1.0  # of the way across the bounds: the last resort


class Optima(NamedTuple):
    """A row for each start. Where no finite run was found, the cost is infinite."""

    plans: Plan
    costs: np.ndarray  # on the working partition, so only within `WORKING`
    doubts: list[str]
    space: Subspace
    policy: Policy
    problem: Problem  # on the working partition

    def steps(self, share: float = 0.0) -> Step:
        return Step(updated(self.plans, values=None), np.full(len(self.costs), share))

    def runs(self, problem: Problem) -> Ensemble:
        """The optimal runs, integrated accurately. Their feedback holds an unstable model."""

        def attempt(problem: Problem) -> tuple[Ensemble, Ensemble]:
            starts = self.plans.states[:, 0]
            return (run_ensemble(discretise(problem), self.policy, starts, self.steps()),) * 2

        return accurately(problem, attempt)[0]


def optimise(
    problem: Problem,
    starts: np.ndarray,
    known: Ensemble,
    stop: Stop,
    *,
    explore: bool = True,
    with_values: bool = False,
    bar: Any = None,
) -> Optima:
    """The best runs from `starts`, with a finite set relaxed to its box.

    Args:
        problem: The problem.
        starts: Shape (count, n).
        known: A run from each start. It is one first guess, and shows how finely to integrate.
        stop: When each descent ends.
        explore: Try other first guesses too, unless the problem is convex.
        with_values: Keep each plan's quadratic cost to go.
        bar: A progress bar that counts the starts.
    """
    problem = updated(problem, _controls=relaxed(problem._controls))
    is_convex = problem.model._f is None and isinstance(problem._cost, Tracking)
    attempts = []
    for row, (start, cost) in enumerate(zip(starts, known.totals, strict=True)):
        controls = np.clip(known.controls[row], *bounds(problem._controls))
        guesses = [(known.states[row], controls)] if np.isfinite(cost) else []
        if explore:
            guesses = (
                _regulators(problem, start)[:1]
                if is_convex
                else guesses + _regulators(problem, start)
            )
        attempts += [Attempt(row, *guess) for guess in guesses or _regulators(problem, start)[:1]]

    def attempt(problem: Problem) -> tuple[Optima, Ensemble]:
        nonlocal attempts
        plant = discretise(problem)
        lanes = _LANES if problem.model.size <= _SMALL else min(len(starts), _LANES)
        descent = Descent(plant, _subspace(problem, known, starts), starts, lanes, with_values)
        best = descent.best(attempts, stop, bar)
        if lost := [each.start for each in best if np.isinf(each.cost) and explore]:
            best = descent.best(best + _constants(problem, starts, lost), stop, bar)
        attempts = [
            Attempt(a.start, a.states, a.controls) if a.cost < np.inf else None for a in best
        ]
        attempts = [
            each or Attempt(row, *_regulators(problem, starts[row])[0])
            for row, each in enumerate(attempts)
        ]
        plans = jax.tree.map(lambda *leaves: np.stack(leaves), *(each.plan for each in best))
        plans.states[:, 0] = starts
        costs, doubts = np.array([each.cost for each in best]), [each.doubt for each in best]
        optima = Optima(plans, costs, doubts, descent.space, descent.policy, problem)
        return optima, Ensemble(plans.states, plans.controls, costs[:, None])

    # Levels come in threes here too, so that new numbers seldom compile anything.
    working = problem if is_convex else coarsened(problem, known, WORKING, range(1, 30, 3))
    return accurately(working, attempt, WORKING)[0]


def held(problem: Problem, starts: np.ndarray, controls: Array) -> Ensemble:
    """The runs under given controls, shape (m,) or (steps, m)."""
    controls = np.broadcast_to(controls, (problem.steps, problem.model.inputs))
    return run_ensemble(discretise(problem), Partial(_replay, np.asarray(controls, float)), starts)


def _replay(controls: Array, own: None, k: Array, y: Array) -> tuple[Array, None]:
    return controls[k], None


def _regulators(problem: Problem, start: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Guesses that sit at the goal and at the start. The first step from each is an LQR law."""
    cost, rest, steps = problem._cost, problem._rest, problem.steps
    goal, u = np.zeros((1, len(start))), idle(problem._controls)
    if rest is not None:
        goal, u = rest.state[None], rest.control
    elif isinstance(cost, Tracking) and cost.output is None:
        goal = np.asarray(cost.targets)[:: len(cost.knots) - 1]
    places = np.broadcast_to(goal, (steps + 1, len(start))), np.tile(start, (steps + 1, 1))
    return [(states, np.tile(u, (steps, 1))) for states in places]


def _constants(problem: Problem, starts: np.ndarray, rows: list[int]) -> list[Attempt]:
    lower, upper = map(np.asarray, bounds(problem._controls))
    if not np.isfinite(upper - lower).all():
        return []
    tries = [held(problem, starts, lower + share * (upper - lower)) for share in _CONSTANTS]
    return [
        Attempt(row, runs.states[row], runs.controls[row])
        for row in rows
        for runs in tries
        if np.isfinite(runs.totals[row])
    ]


def _subspace(problem: Problem, known: Ensemble, starts: np.ndarray) -> Subspace:
    size = problem.model.size
    if size <= _SMALL:
        return Subspace(np.zeros(size), np.eye(size), np.eye(size))
    along = known.members(
        np.flatnonzero(np.isfinite(known.totals))[: 1 if problem.model._f is None else _LANES]
    )
    if not len(along.states):
        states, controls = _regulators(problem, starts[0])[1]
        along = Ensemble(states[None], controls[None], np.zeros((1, 1)))
    return reachable(discretise(problem), along, _CAPTURED)
