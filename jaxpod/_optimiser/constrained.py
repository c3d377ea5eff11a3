"""The optimum within limits on the outputs, by the method of multipliers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.tree import Scalar
from .._objective.limits import Penalty
from .._problem import Problem
from .._simulation.excess import excesses

KEPT = 1e-3  # of a limit's unit: a smaller excess counts as none
_EXACT = 20  # times the cost's tolerance: likewise for an optimum, whose cost it hardly moves
_STEEPNESS = 30  # the first penalty for an excess of one unit throughout, in units of the cost
_GROWTH, _MOST_UPDATES = 3, 16
# A penalty that moves nothing may be far below the limits' price, or there may be no way to go.
_LEAP, _MOST_LEAPS = 30, 3


def within_limits(
    problem: Problem,
    units: np.ndarray,
    cost: float,
    tolerance: Scalar,
    best: Callable[[Penalty, Any], Any],
) -> Any:
    """Find the best run under ever better multipliers, until it keeps the limits.

    `best(penalty, last)` carries on from the last optimum, which at first is None.
    `cost` is of about the optimum's size. Where no run can keep them, the one found passes them
    least, in the sense of least squares. Its cost leaves the penalty out.
    """
    steps, limits = problem.steps, problem._limits
    assert limits is not None
    weight = np.float64(_STEEPNESS * cost / steps)
    shifts, found, kept, least, leaps = np.zeros((steps, *units.shape)), None, None, np.inf, 0
    for update in range(_MOST_UPDATES):
        found = best(Penalty(limits, units, weight, shifts), found)
        if np.isinf(found.cost):
            return kept or found
        excess = excesses(problem, *found.run) / units
        pushed = np.maximum(excess + shifts, 0)
        discounts = np.exp(-problem.discount * problem.horizon * np.arange(steps) / steps)
        bare = found.cost - weight * discounts @ np.sum(pushed**2, axis=(1, 2))
        price = 2 * weight * discounts @ np.sum(pushed, axis=(1, 2))
        found = found._replace(cost=bare, excess=float(excess.max()), price=float(price))
        # The shifts stand still only where each limit is kept, and binds wherever it pushes.
        miss = np.max(abs(pushed - shifts))
        has_stalled = miss > 0.9 * least
        least_miss = KEPT if has_stalled else np.clip(_EXACT * tolerance, KEPT / 50, KEPT / 2)
        if miss <= least_miss and (update or found.has_converged):
            return found
        if has_stalled:
            growth, leaps = _LEAP if found.excess > KEPT else 1, leaps + 1
            kept = found if found.excess <= KEPT else kept
        else:
            growth, leaps, kept, least = _GROWTH if miss > least / 4 else 1, 0, found, miss
        if leaps > _MOST_LEAPS:
            break
        weight, shifts = growth * weight, pushed / growth
    return kept
