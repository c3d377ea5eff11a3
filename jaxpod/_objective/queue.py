"""The controls that were decided before the present step, and which of them acts in it."""

from typing import Any

import numpy as np

from .._base import checks
from .._base.tree import Array, numpy_for, pytree, static

_LONGEST = 100


@pytree
class Queue:
    """Its contents, `previous`, are the last control; or with a delay as many as the longest.

    The oldest comes first.
    """

    before: Array  # (m,): the control before the first step
    delays: tuple[int, ...] = static(default=(0,), kw_only=True)  # for every input, or for each

    @property
    def delay(self) -> int:
        """The longest."""
        return max(self.delays)

    @property
    def memory(self) -> int:
        """How many numbers `previous` holds."""
        return max(self.delay, 1) * self.before.shape[-1]

    def held(self, u: Array) -> Array:
        """Give the contents after u has been held for long: shape (m,), or (delay, m)."""
        return numpy_for(u).tile(u, (self.delay, 1)) if self.delay else u

    def last(self, previous: Array) -> Array:
        return previous.reshape(-1)[-len(self.before) :]

    def after(self, previous: Array, u: Array) -> Array:
        return numpy_for(previous, u).append(previous, u)[len(u) :].reshape(previous.shape)

    def arriving(self, previous: Array, u: Array) -> Array:
        """Give the control that acts in a step for which u is decided."""
        return self.acting(numpy_for(previous, u).append(previous, u).reshape(-1, len(u)), 1)[0]

    def arrived(self, controls: Array) -> Array:
        """Turn the controls that runs decided, shape (..., steps, m), into those that acted."""
        return self.acting(self._preceded(controls), controls.shape[-2])

    def acting(self, decided: Array, steps: int) -> Array:
        """Give the controls that act in the last few steps of these, shape (..., steps, m)."""
        rows = np.arange(-steps, 0)[:, None] + decided.shape[-2] - np.array(self.delays)[None]
        rows = rows.reshape((1,) * (decided.ndim - 2) + rows.shape)
        return numpy_for(decided).take_along_axis(decided, rows, axis=-2)

    def memories(self, controls: Array) -> Array:
        """Give the contents at each time of a run, shape (steps + 1, memory)."""
        decided, times = self._preceded(controls), len(controls) + 1
        lags = range(max(self.delay, 1))
        return numpy_for(decided).hstack([decided[lag : lag + times] for lag in lags])

    def _preceded(self, controls: Array) -> Array:
        xp, (*runs, _, inputs) = numpy_for(self, controls), controls.shape
        first = xp.broadcast_to(self.before, (*runs, max(self.delay, 1), inputs))
        return xp.concatenate([first, controls], axis=-2)


def checked_delay(delay: Any, inputs: int) -> int | tuple[int, ...]:
    """Check one delay for every input, or one for each."""
    if not isinstance(delay, list | tuple) and not np.ndim(delay):
        return checks.count("delay", delay, 0, _LONGEST)
    delays = delay if isinstance(delay, list | tuple) else np.asarray(delay).tolist()
    if len(delays) != inputs:
        raise ValueError(
            f"delay has {len(delays)} entries, but the model has {inputs} input(s). Give one "
            "number for all, or one for each."
        )
    return tuple(checks.count("Each delay", each, 0, _LONGEST) for each in delays)


def as_delays(delay: Any) -> tuple[int, ...]:
    """Give a queue's `delays`: a single one if they are all the same."""
    delays = tuple(np.ravel(delay).tolist())
    return delays[:1] if len(set(delays)) == 1 else delays
