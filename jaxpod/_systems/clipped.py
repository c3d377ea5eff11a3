"""A field's basis, where each node of the field is clipped to its bounds."""

from .._base.tree import Array, Index, mapped, pytree
from .._objective.expansion import Expansion
from .system import LocalModel, System, Wrapper


@pytree
class Clipped(Wrapper):
    """It wraps a system whose inputs are the coefficients of a field."""

    def expand(self, k: Index, z: Array, u: Array, directions: Array) -> LocalModel:
        """As if no node were clipped. Otherwise a field at its bound would get no feedback."""
        local = unclipped(self.wrapped).expand(k, z, u, directions)
        return local._replace(after=self.wrapped.step(k, z, u)[0])


def unclipped(system: System) -> System:
    return mapped(system, Expansion, Expansion.unbounded)
