"""An infinite horizon, as a finite one that ends with the value of all that follows."""

from typing import Any

from .._base.tree import Array, Index, pytree
from .system import Wrapper


@pytree
class Infinite(Wrapper):
    """The terminal cost is the Riccati value about the steady state."""

    _equilibrium: Any  # a `Equilibrium`, which gives that value of the wrapped system's state

    @property
    def equilibrium(self) -> Any:
        return self._equilibrium

    def terminal(self, z: Array) -> Array:
        return self.plant.discount_at(self.plant.length) * self.equilibrium(z)

    def ends_at(self, k: Index) -> bool:
        return False

    def decay(self, k: Index) -> Array:
        return self.plant.discount_at(k)
