"""A limit on how fast the controls may change, as bounds that depend on the state."""

from .._base.tree import Array, pytree
from .._objective.controls import within_reach
from .system import Wrapper


@pytree
class RateLimited(Wrapper):
    """It wraps a system whose state ends with the last control."""

    reach: Array  # (m,): the most that each input may change in a step

    def bounds(self, z: Array) -> tuple[Array, Array]:
        return within_reach(self.wrapped.bounds(z), z[-len(self.reach) :], self.reach)
