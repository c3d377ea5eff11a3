"""A policy whose controls come from a finite set."""

from .._base.tree import Array, Index, pytree
from .._objective.controls import Finite, nearest
from .policy import PolicyWrapper


@pytree
class Rounded(PolicyWrapper):
    """It applies the member that costs least more than the control which it wants."""

    members: Finite

    def applied(self, k: Index, u: Array) -> Array:
        return nearest(self.members, u, self.riccati_at(k).curvature)

    def __call__(self, k: Index, z: Array) -> Array:
        return self.applied(k, self.wanted(k, z))
