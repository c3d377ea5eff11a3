"""Margins from the limits, which are widened by what the full model is seen to need."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ...._base.monitor import Monitor
from ...._base.tree import Scalar, mapped, updated
from ...._objective.limits import Penalty
from ...._optimiser.constrained import KEPT
from ...._systems.system import System

T = TypeVar("T")


class Tightening(NamedTuple):
    """How the margins from the limits are set. Excesses are in the limits' own units."""

    rare: float = 0.003  # the share of steps at which chance may beat a margin
    # The guard nears a limit from beyond. On that side the penalty would shorten every step.
    least: float = 1e-5
    step: float = 0.03  # the most to widen by: a larger excess may be one that no control avoids
    cheap: float = KEPT / 4  # A guard that needs a wider margin costs more than none.
    attempts: int = 4
    learning_rate: float = 2e-3  # of the rounds that follow so small a change


MARGINS = Tightening()


def widen(
    state: T,
    measure: Callable[[T], np.ndarray],
    tighten: Callable[[T, np.ndarray], T],
    is_random: bool,
    monitor: Monitor,
) -> T:
    """Widen a margin by the excess that is measured, until that is gone or no run is helped.

    `measure(state)` gives `worst_shares`, and `tighten(state, by)` the state with a margin
    that is wider by so much at each step.
    Steps before a run first keeps the limits do not count, nor do runs that a margin fails to help.
    """

    def needs(state: T) -> np.ndarray:
        shares = measure(state)
        return np.where(
            np.logical_or.accumulate(shares <= 0, axis=1) & np.isfinite(shares), shares, -1
        )

    worst_in = functools.partial(worst_of, is_random=is_random)
    shares = needs(state)
    best, least = state, worst_in(shares)
    for attempt in range(MARGINS.attempts):
        if (worst := worst_in(shares)) <= KEPT / 2 or (attempt and not monitor.has_time()):
            break
        by = np.minimum(shares.clip(max=worst) + KEPT, MARGINS.step)
        by = np.where(shares > 0, by, 0).max(axis=0)
        after = needs(tighter := tighten(state, by))
        is_helped = after.max(axis=1) < np.maximum((shares - by / 4).max(axis=1), KEPT / 2)
        is_futile = ~is_helped & (after.max(axis=1) > MARGINS.step)
        after = np.where(is_futile[:, None], -1, after)
        if not is_helped[shares.max(axis=1) > KEPT / 2].any():
            break
        state, shares = tighter, after
        if worst_in(shares) < least:  # One run may do worse by chance, which the next margin mends.
            best, least = state, worst_in(shares)
    return best


def worst_of(shares: np.ndarray, is_random: bool) -> float:
    """Give the worst excess; or, if chance has a part in them, all but the rarest."""
    return np.quantile(shares, 1 - MARGINS.rare) if is_random else shares.max()


def weighted(system: System, factor: float) -> System:
    return mapped(system, Penalty, lambda penalty: updated(penalty, weight=factor * penalty.weight))


def tightened(system: System, by: Scalar) -> System:
    """Move the penalty inwards from every limit. All nodes share its shifts."""
    return mapped(system, Penalty, lambda penalty: updated(penalty, shifts=penalty.shifts + by))
