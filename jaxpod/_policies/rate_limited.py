"""A policy that keeps a limit on how fast its controls change."""

from .._base.tree import Array, pytree
from .._objective.controls import within_reach
from .policy import PolicyWrapper


@pytree
class RateKeeping(PolicyWrapper):
    """The state ends with the last control."""

    reach: Array  # (m,): the most that each input may change in a step

    def bounds(self, z: Array) -> tuple[Array, Array]:
        return within_reach(self.wrapped.bounds(z), z[-len(self.reach) :], self.reach)
