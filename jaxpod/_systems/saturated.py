"""A field's basis, where each field is tied to those before it."""

from typing import Any

import jax
import jax.numpy as jnp

from .._base.tree import Array, Index, pytree
from .._objective.expansion import Expansion
from .system import LocalModel, Wrapper


@pytree
class Saturation:
    """What becomes of a field's coefficients once every node has kept its bounds and its rate."""

    field: Expansion
    # The charge for asking for more than that. Without one, no slope would call them back.
    weight: Array

    def kept(self, last: Array, coefficients: Array) -> Array:
        return self.field.encode(self.field(coefficients, self.field(last)))


@pytree
class Saturated(Wrapper):
    """It wraps a system whose state ends with the last coefficients that were kept."""

    saturation: Saturation

    def memories(self, controls: Array) -> Array:
        def advance(last: Any, u: Array) -> tuple[Any, Array]:
            return (self.saturation.kept(last, u),) * 2

        first = self.start(self.plant.initial)[-self.inputs :]
        return self.wrapped.memories(jax.lax.scan(advance, jnp.asarray(first), controls)[1])

    def step(
        self, k: Index, z: Array, u: Array, disturbance: Array | None = None
    ) -> tuple[Array, Array]:
        kept = self.saturation.kept(z[-len(u) :], u)
        after, cost = self.wrapped.step(k, z, kept, disturbance)
        charge = (u - kept) @ self.saturation.weight @ (u - kept)
        return after, cost + self.plant.discount_at(k) * charge

    def expand(self, k: Index, z: Array, u: Array, directions: Array) -> LocalModel:
        """As if nothing were refused, so that a Riccati law still knows what each mode can do."""
        return self.wrapped.expand(k, z, self.saturation.kept(z[-len(u) :], u), directions)
