"""What a law is told of the coming set-points and parameters."""

from .._base.tree import Array, numpy_for, pytree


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
