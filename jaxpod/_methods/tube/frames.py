"""From an ensemble to the tube's frames: windows, their bases, and each step's axes."""

import functools
from itertools import pairwise
from typing import NamedTuple

import jax

from ..._operators.matrices import Matrix
from ..._reduction.frames import Frames, whitened_frames
from ..._reduction.pod import Basis, leading_modes
from ..._reduction.windows import halve, times, window_of_each_time
from .ensemble import TubeSnapshots


class Modes(NamedTuple):
    """How many modes a window has, and the share of its singular values that they capture."""

    grown: int = 48  # the most that the default doubles to
    most: int = 160  # The quadratic's fit takes memory as the fourth power.
    enough: float = 0.98  # With less, a wave's law is far from optimal.
    too_little: float = 0.95  # The run may then be right, but not those beside it.


MODES = Modes()


class Framing(NamedTuple):
    frames: Frames
    ends: list[int]
    bases: list[Basis]


def frame(
    snapshots: TubeSnapshots, inner: Matrix, sizes: list[int], threshold: float, windows: int
) -> Framing:
    """With the first of `sizes` modes that is enough. Shorter windows do not help a wave."""
    deviations = snapshots.deviations
    on_device = jax.device_put(deviations)

    @functools.cache
    def basis(size: int, start: int, stop: int) -> Basis:
        return leading_modes(on_device, inner, size, times(start, stop, len(deviations))[:, None])

    for size in sizes:
        captured = lambda *ends, size=size: basis(size, *ends).captured()  # noqa: E731
        ends = halve(captured, len(deviations) - 1, threshold, windows)
        bases = [basis(size, *window) for window in pairwise(ends)]
        if min(each.captured() for each in bases) >= min(MODES.enough, threshold):
            break
    # Padded to the most windows, so that their number is not a shape and recompiles nothing.
    modes = [each.modes for each in bases + bases[-1:] * (windows - len(bases))]
    frames = whitened_frames(*snapshots[:3], modes, window_of_each_time(ends), inner)
    return Framing(frames, ends, bases)
