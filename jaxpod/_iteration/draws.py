"""What differs between the runs of an ensemble."""

import enum
from typing import NamedTuple

from .._base.tree import Array
from .._optimiser.paths import Path


class Guide(enum.IntEnum):
    """What decides the controls during a detour."""

    LAW = 0  # as it would at a neighbouring state
    HELD = 1
    INCUMBENT = 2
    DEMONSTRATION = 3


class Detour(NamedTuple):
    """How a run departs from the law, from step `first` up to `last`."""

    first: Array
    last: Array
    guide: Array
    shift: Array  # from the state to that neighbour
    control: Array  # that is held
    demonstration: Array  # the index of the one that is followed
    gain: Array  # the share of the run's cost that it saves

    def covers(self, k: Array) -> Array:
        return (self.first <= k) & (k < self.last)


class Demonstrations(NamedTuple):
    """Optimised runs with the feedback that holds them, which show routes that no law has taken."""

    paths: Path  # stacked
    scenarios: Array  # that each one solves


class Draws(NamedTuple):
    starts: Array  # (runs, size)
    scenarios: Array  # (runs,): rows of the sampler's `args`
    disturbance: Array | None  # (runs, steps, size)
    detour: Detour | None = None
