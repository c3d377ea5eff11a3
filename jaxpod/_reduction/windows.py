"""Splitting the horizon into windows, each of which a few modes describe well.

A window is a pair of snapshot indices, both included, so neighbours share a snapshot.
"""

import functools
from collections.abc import Callable
from itertools import pairwise

import numpy as np

Indicator = Callable[[int, int], float]


def halve(captured: Indicator, steps: int, threshold: float, most: float = np.inf) -> list[int]:
    """Halve the least accurate window, rounding down, until all pass or there are `most`."""
    accuracy, ends = functools.cache(captured), [0, steps]
    while len(ends) <= most:
        divisible = [(a, b) for a, b in pairwise(ends) if b - a > 1]
        worst = min(divisible, key=lambda window: accuracy(*window), default=None)
        if worst is None or accuracy(*worst) >= threshold:
            break
        ends = sorted([*ends, sum(worst) // 2])
    return ends


def scan_forward(captured: Indicator, steps: int, threshold: float) -> list[int]:
    """Grow each window until one more snapshot would take it below the threshold."""
    ends = [0]
    for stop in range(2, steps + 1):
        if stop - ends[-1] > 1 and captured(ends[-1], stop) < threshold:
            ends.append(stop - 1)
    return [*ends, steps]


def times(start: int, stop: int, count: int) -> np.ndarray:
    """Mark the snapshots of a window, among `count`, with ones."""
    return ((start <= np.arange(count)) & (np.arange(count) <= stop)).astype(float)


def window_of_each_time(ends: list[int]) -> np.ndarray:
    """Shape (steps + 1,). A shared time belongs to the window that it starts."""
    starts = np.searchsorted(ends, np.arange(ends[-1] + 1), side="right") - 1
    return np.minimum(starts, len(ends) - 2).astype(np.int32)
