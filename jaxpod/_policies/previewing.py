"""What a law is told of the coming set-points and parameters."""

import jax

from .._base.tree import Array, Index, numpy_for, pytree, updated
from .._systems.following import Signal
from .formulas import Riccati, Schedule
from .policy import Policy, PolicyWrapper
from .scheduled import GainScheduled


@pytree
class Preview:
    """The networks read how each of the next few points differs from the present one."""

    lens: Array  # (the spline's axes, count): to the directions that vary, in their usual changes
    changes: Array  # (ahead, p): of the coming points

    @property
    def ahead(self) -> int:
        return self.changes.shape[-2]

    @property
    def size(self) -> int:
        """How many of the networks' inputs it takes."""
        return self.ahead * self.lens.shape[-1]

    def told(self, context: Array, changes: Array) -> Array:
        """End a context, or a stack of them, with these changes of the spline's coordinates."""
        xp, kept = numpy_for(context, changes, self), context.shape[-1] - self.size
        coming = xp.broadcast_to((changes @ self.lens).ravel(), (*context.shape[:-1], self.size))
        return xp.concatenate([context[..., :kept], coming], axis=-1)


@pytree
class Previewing(PolicyWrapper):
    """Its `args` are a `Signal`, which it reads ahead. Until then it expects its own `changes`."""

    wrapped: GainScheduled
    preview: Preview
    signal: Signal | None = None

    def taking(self, schedule: Schedule) -> Policy:
        spline, (riccati, box) = self.wrapped.spline, schedule
        changes = self.preview.changes @ spline.axes.T / spline.extent
        told = updated(riccati, context=self.preview.told(riccati.context, changes))
        return super().taking(Schedule(told, box))

    def at(self, args: Signal) -> Policy:
        return updated(self, signal=args)

    def riccati_at(self, k: Index) -> Riccati:
        riccati = self._during(k).riccati_at(k)
        if self.signal is None:
            return riccati
        window = jax.lax.dynamic_slice_in_dim(self.signal.points, k, self.preview.ahead + 1)
        return updated(riccati, context=self.preview.told(riccati.context, window[1:] - window[:1]))

    def parameters_at(self, k: Index) -> Array:
        return self._during(k).parameters_at(k)

    def price(self, k: Index) -> Array:
        return self._during(k).price(k)

    def _during(self, k: Index) -> Policy:
        if self.signal is None:
            return self.wrapped
        return self.wrapped.at(self.signal.weights(self.wrapped.spline, k))
