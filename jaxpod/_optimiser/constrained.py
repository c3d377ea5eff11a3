"""The optimum within limits on the outputs, by the method of multipliers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.tree import Array, Scalar, updated
from .._objective.limits import Penalty
from .._problem import Problem
from .._simulation.excess import excesses
from .._systems.constrained import Constrained
from .newton import Landscape

KEPT = 1e-3  # of a limit's unit: a smaller excess counts as none
_EXACT = 20  # times the cost's tolerance: likewise for an optimum, whose cost it hardly moves
_STEEPNESS = 30  # the first penalty for an excess of one unit throughout, in units of the cost
_GROWTH, _MOST_UPDATES = 3, 14


def within_limits(
    landscape: Landscape,
    problem: Problem,
    units: np.ndarray,
    guesses: list[tuple[Array, Array]],
    cost: float,
    tolerance: Scalar,
    best: Callable[[Landscape, list], Any],
) -> Any:
    """Find the `best` of the guesses under ever better multipliers, until it keeps the limits.

    `cost` is of about the optimum's size. Where no run can keep them, the one found passes them
    least, in the sense of least squares. Its cost leaves the penalty out.
    """
    steps, limits = landscape.system.steps, problem._limits
    assert limits is not None
    weight = np.float64(_STEEPNESS * cost / steps)
    shifts, history, has_rivals = np.zeros((steps, *units.shape)), [np.inf] * 3, False
    for _ in range(_MOST_UPDATES):
        penalty = Penalty(limits, units, weight, shifts)
        system, rough = (Constrained(each, penalty) for each in (landscape.system, landscape.rough))
        found = best(updated(landscape, system=system, rough=rough), guesses)
        if np.isinf(found.cost):
            return found
        excess = excesses(problem, found.plan.states, found.plan.controls) / units
        pushed = np.maximum(excess + shifts, 0)
        has_rivals |= found.has_rivals  # Only the first update has several guesses.
        bare = found.cost - weight * np.sum(pushed**2)
        found = found._replace(cost=bare, has_rivals=has_rivals, excess=float(excess.max()))
        # The shifts stand still only where each limit is kept, and binds wherever it pushes.
        history.append(np.max(abs(pushed - shifts)))
        is_hopeless = history[-1] > max(0.9 * history[-4], KEPT)
        if history[-1] <= np.clip(_EXACT * tolerance, KEPT / 50, KEPT / 2) or is_hopeless:
            break
        growth = _GROWTH if history[-1] > history[-2] / 4 else 1
        weight, shifts = growth * weight, pushed / growth
        guesses = [(found.plan.states, found.plan.controls)]
    return found
