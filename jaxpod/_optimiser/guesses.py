"""The optimiser's first guesses: states and controls, which need not obey the model."""

from typing import TypeAlias

import numpy as np

from .._base.tree import Array
from .._objective.controls import bounds, idle
from .._objective.costs import Tracking
from .._objective.queue import as_delays
from .._problem import Problem
from .newton import Plan
from .paths import hold

Guess: TypeAlias = tuple[Array, Array]
_WAVES = 3


def regulators(problem: Problem, start: Array) -> list[Guess]:
    """Make guesses that sit at the goal and at the start. The first step from each is LQR."""
    cost, equilibrium, steps = problem._cost, problem._equilibrium, problem.steps
    goal: Array
    u: Array
    goal, u = np.zeros((1, len(start))), idle(problem._controls)
    if equilibrium is not None:
        goal, u = equilibrium.state[None], equilibrium.control
    elif isinstance(cost, Tracking) and cost.output is None:
        goal = np.asarray(cost.targets)[:: len(cost.knots) - 1]
    places = np.broadcast_to(goal, (steps + 1, len(start))), np.tile(start, (steps + 1, 1))
    return [(states, np.tile(u, (steps, 1))) for states in places]


def constants(problem: Problem, start: np.ndarray, *shares: float) -> list[Guess]:
    """Run under constant controls, those shares of the way across the bounds, if they hold it."""
    lower, upper = map(np.asarray, bounds(problem._controls))
    shares = shares if np.isfinite(upper - lower).all() else ()
    tries = [hold(problem, start[None], lower + share * (upper - lower)) for share in shares]
    return [(run.states[0], run.controls[0]) for run in tries if np.isfinite(run.totals[0])]


def elsewhere(problem: Problem, start: np.ndarray, plan: Plan, cost: float) -> list[Guess]:
    """Run under slow random swings across the control set, and under their mirror image.

    A run may be stationary at a saddle or in a corner, as doing nothing often is. These share
    none of its symmetries.
    """
    lower, upper = _within_reach(problem, plan, cost)
    waves = np.cos(np.pi * np.outer(np.linspace(0, 1, problem.steps), np.arange(_WAVES)))
    swings = np.tanh(waves @ np.random.default_rng(0).normal(0, 0.6, (_WAVES, lower.shape[1])))
    with np.errstate(invalid="ignore"):
        plans = [(lower + upper + side * swings * (upper - lower)) / 2 for side in (1, -1)]
    tries = [hold(problem, start[None], each) for each in plans if np.isfinite(each).all()]
    return [(run.states[0], run.controls[0]) for run in tries if np.isfinite(run.totals[0])]


def _within_reach(problem: Problem, plan: Plan, cost: float) -> np.ndarray:
    """Give the least and the greatest control of each step that could be part of a better run.

    They are the bounds; or, if nearer, where such a push at every step would double the cost.
    """
    prices = problem.steps * abs(np.diagonal(plan.curvatures, axis1=1, axis2=2))
    with np.errstate(all="ignore"):
        reach = np.sqrt(abs(cost) / prices)
        return np.clip([plan.controls - reach, plan.controls + reach], *bounds(problem._controls))


def out_of_flat_spots(problem: Problem, plan: Plan, cost: float) -> list[Guess]:
    """Push the controls that have no slope, as in a dead band, far out to either side.

    A last guess lets each input's weakest control fall back into the flat spot.
    """
    arrivals = np.c_[: problem.steps] + np.array([as_delays(problem.delay)])
    is_idle = np.take_along_axis(np.pad(plan.is_idle, ((0, arrivals.max()), (0, 0))), arrivals, 0)
    if problem.model._f is None or not is_idle.any():
        return []
    pushed = list(np.where(is_idle, _within_reach(problem, plan, cost), plan.controls))
    rest = idle(problem._controls)
    efforts = np.where(is_idle, np.inf, abs(plan.controls - rest))
    pushed.append(np.where(efforts == efforts.min(axis=0), rest, plan.controls))
    return [(plan.states, each) for each in pushed if np.isfinite(each).all()]
