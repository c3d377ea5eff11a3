"""A policy whose controls come from a finite set."""

from typing import Any

from .._base.tree import Array, Index, pytree, updated
from .._objective.controls import Finite, nearest
from .policy import Policy, PolicyWrapper


@pytree
class Rounded(PolicyWrapper):
    """It applies the member that costs least more than the control which it wants."""

    members: Finite

    def wrapped_in(self, kind: type[PolicyWrapper], *fields: Any) -> Policy:
        """Stay outermost, since any later change would leave the set."""
        return updated(self, wrapped=self.wrapped.wrapped_in(kind, *fields))

    def applied(self, k: Index, u: Array) -> Array:
        return nearest(self.members, u, self.riccati_at(k).curvature)

    def __call__(self, k: Index, z: Array) -> Array:
        return self.applied(k, self.wanted(k, z))
