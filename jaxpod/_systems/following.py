"""Set-points and parameters that change from step to step."""

from typing import NamedTuple

import jax.numpy as jnp

from .._base.padding import by_step
from .._base.tree import Array, Index, pytree, updated
from .spline import Spline
from .system import System, TimeVarying


@by_step(points=-2)
class Signal(NamedTuple):
    points: Array  # (length, axes): in a spline's coordinates

    def weights(self, spline: Spline, k: Index) -> Array:
        """Give the nodes' weights in step k."""
        return spline.weights_at(jnp.asarray(self.points)[k][None])[0]


@pytree
class Following(TimeVarying):
    """It wraps a `Scheduled` system. A run's `args` are a `Signal`."""

    spline: Spline
    signal: Signal | None = None

    def at(self, args: Signal) -> "Following":
        return updated(self, signal=args)

    def during(self, k: Index) -> System:
        assert self.signal is not None
        return self.wrapped.at(self.signal.weights(self.spline, k))
