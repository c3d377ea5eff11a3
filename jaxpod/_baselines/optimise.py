"""The optimal runs from some starts: where to begin, and how finely to integrate."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np

from .._base.compiling import compile_ahead
from .._base.devices import on_cpu
from .._base.tree import Array, updated
from .._objective.controls import bounds, idle, relaxed
from .._objective.costs import Tracking
from .._problem import Problem, discretise, repartitioned
from .._reduction.subspace import Subspace, reachable
from .._simulation.accuracy import WORKING, accurate_runs, accurately, coarsened
from .._simulation.ensemble import Ensemble
from .._stepping.partition import Partition
from .._stepping.plant import Plant
from .descent import Attempt, Descent, Stop
from .newton import Plan, improve
from .paths import LANES, Path, follow_paths, hold

_SMALL = 64  # up to this many unknowns, the feedback sees all of them
_CAPTURED = 0.9999  # of the inputs' reach, in a model too large to take the curvature whole
_CONSTANTS = 0.375, 0.625, 0.25, 0.75, 0.0, 1.0  # of the way across the bounds: the last resort
_CHEAP = 5  # panels a step: so few are not worth another compilation to shed


class Optimum(NamedTuple):
    """From one start. If no finite run was found, the cost is infinite."""

    plan: Plan
    cost: float  # on the optimiser's partition
    doubt: str


@dataclasses.dataclass
class Optimiser:
    """It relaxes a finite set to its box, and refines its partition as the optima need."""

    problem: Problem
    space: Subspace  # of the curvature and the feedback
    with_values: bool  # keep each plan's quadratic cost to go

    @classmethod
    def around(
        cls,
        problem: Problem,
        starts: Array,
        runs: Ensemble | None = None,
        seeds: np.ndarray | None = None,
        with_values: bool = False,
    ) -> Self:
        """For runs like these, by default those with no control from `starts`.

        The feedback sees what the inputs reach, and where `seeds`, as changes to a start, lead.
        """
        size = problem.model.size
        problem = updated(problem, _controls=relaxed(problem._controls))
        is_costly = len(problem._partition.rungs) > _CHEAP and not _is_convex(problem)
        if runs is None and (is_costly or size > _SMALL):
            runs = hold(problem, starts, idle(problem._controls))
        if is_costly:
            assert runs is not None
            problem = coarsened(problem, runs, WORKING, range(1, 30, 3))
        if size <= _SMALL:
            return cls(
                problem, Subspace(np.zeros(size), np.eye(size), np.eye(size)), with_values
            ).prepared()
        assert runs is not None
        finite = np.flatnonzero(np.isfinite(runs.totals))[
            : 1 if problem.model._f is None else LANES
        ]
        paths = [(runs.states[row], runs.controls[row]) for row in finite]
        paths = paths or _regulators(problem, runs.states[0, 0])[1:]
        return cls(
            problem, reachable(discretise(problem), paths, seeds, _CAPTURED), with_values
        ).prepared()

    def prepared(self) -> Self:
        """Itself, with its Gauss-Newton step compiling meanwhile."""
        run = *_regulators(self.problem, np.zeros(self.problem.model.size))[0], np.zeros(())
        if on_cpu():
            compile_ahead(improve, *self._plants(self.problem), self.space, *run, self.with_values)
        return self

    def optimise(
        self, known: Ensemble, stop: Stop, explore: bool = True, bar: Any = None
    ) -> list[Optimum]:
        """From the start of each `known` run. That is one first guess; `explore` tries others."""
        starts = np.asarray(known.states[:, 0], float)
        attempts = [
            Attempt(row, *guess)
            for row in range(len(starts))
            for guess in self._guesses(known.members(row), np.isfinite(known.totals[row]), explore)
        ]

        def descend(problem: Problem) -> tuple[list[Attempt], Ensemble]:
            descent = Descent(*self._plants(problem), self.space, starts, self.with_values)
            best = descent.best(attempts, stop, bar)
            if lost := [each.start for each in best if np.isinf(each.cost) and explore]:
                best = descent.best(best + _constants(problem, starts, lost), stop, bar)
            # A finer partition, if one is needed, carries on from here.
            attempts[:] = [Attempt(each.start, each.states, each.controls) for each in best]
            states, controls, costs = zip(
                *((a.states, a.controls, [a.cost]) for a in best), strict=True
            )
            return best, Ensemble(np.array(states), np.array(controls), np.array(costs))

        best, self.problem = accurately(self.problem, descend, WORKING)
        return [Optimum(each.plan, float(each.cost), each.doubt) for each in best]

    def follow(self, starts: np.ndarray, paths: list[Path]) -> Ensemble:
        return follow_paths(discretise(self.problem), self.space.duals, starts, paths)

    def runs(self, problem: Problem, starts: Array, optima: list[Optimum]) -> Ensemble:
        """The optimal runs, integrated accurately. Their feedback holds an unstable model."""
        paths = [each.plan.replay(*bounds(self.problem._controls)) for each in optima]
        duals = self.space.duals
        return accurate_runs(
            problem, lambda each: follow_paths(discretise(each), duals, starts, paths)
        )

    def _plants(self, problem: Problem) -> tuple[Plant, Plant]:
        """The plant, and one for the curvature, which the fastest decays hardly change."""
        plant, (panels, levels) = discretise(problem), problem._partition
        if _is_convex(problem) or levels <= 1:
            return plant, plant
        return plant, discretise(repartitioned(problem, Partition(panels, 1)))

    def _guesses(self, known: Ensemble, is_finite: bool, explore: bool) -> list[tuple]:
        regulators = _regulators(self.problem, known.states[0])
        if (not is_finite and not explore) or (explore and _is_convex(self.problem)):
            return regulators[:1]
        own = [(known.states, np.clip(known.controls, *bounds(self.problem._controls)))]
        return own * bool(is_finite) + regulators * explore


def _is_convex(problem: Problem) -> bool:
    return problem.model._f is None and isinstance(problem._cost, Tracking)


def _regulators(problem: Problem, start: Array) -> list[tuple[Array, Array]]:
    """Guesses that sit at the goal and at the start. The first step from each is an LQR law."""
    cost, rest, steps = problem._cost, problem._rest, problem.steps
    goal: Array
    u: Array
    goal, u = np.zeros((1, len(start))), idle(problem._controls)
    if rest is not None:
        goal, u = rest.state[None], rest.control
    elif isinstance(cost, Tracking) and cost.output is None:
        goal = np.asarray(cost.targets)[:: len(cost.knots) - 1]
    places = np.broadcast_to(goal, (steps + 1, len(start))), np.tile(start, (steps + 1, 1))
    return [(states, np.tile(u, (steps, 1))) for states in places]


def _constants(problem: Problem, starts: np.ndarray, rows: list[int]) -> list[Attempt]:
    lower, upper = map(np.asarray, bounds(problem._controls))
    shares = _CONSTANTS if np.isfinite(upper - lower).all() else ()
    tries = [hold(problem, starts[rows], lower + share * (upper - lower)) for share in shares]
    return [
        Attempt(row, runs.states[index], runs.controls[index])
        for index, row in enumerate(rows)
        for runs in tries
        if np.isfinite(runs.totals[index])
    ]
