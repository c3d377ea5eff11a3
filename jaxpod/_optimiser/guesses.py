"""The optimiser's first guesses: states and controls, which need not obey the model."""

from typing import TypeAlias

import numpy as np

from .._base.tree import Array
from .._objective.controls import bounds, idle
from .._objective.costs import Tracking
from .._problem import Problem
from .paths import hold

Guess: TypeAlias = tuple[Array, Array]


def regulators(problem: Problem, start: Array) -> list[Guess]:
    """Make guesses that sit at the goal and at the start. The first step from each is LQR."""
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


def constants(problem: Problem, start: np.ndarray, *shares: float) -> list[Guess]:
    """Run under constant controls, those shares of the way across the bounds, if they hold it."""
    lower, upper = map(np.asarray, bounds(problem._controls))
    shares = shares if np.isfinite(upper - lower).all() else ()
    tries = [hold(problem, start[None], lower + share * (upper - lower)) for share in shares]
    return [(run.states[0], run.controls[0]) for run in tries if np.isfinite(run.totals[0])]
