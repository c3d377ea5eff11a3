"""Constraints on the state and its outputs, as a penalty on passing them."""

import jax
import jax.numpy as jnp

from .._base.tree import Array, Index, pytree
from .._objective.limits import Penalty
from .system import LocalModel, Wrapper, efforts


@pytree
class Constrained(Wrapper):
    """Each step is charged for the limits that it has passed at its end."""

    _penalty: Penalty

    @property
    def penalty(self) -> Penalty:
        return self._penalty

    def step(
        self, k: Index, z: Array, u: Array, disturbance: Array | None = None
    ) -> tuple[Array, Array]:
        after, cost = self.wrapped.step(k, z, u, disturbance)
        return after, cost + self.plant.discount_at(k) * self.penalty(*self._end(k, z, u, after))

    def expand(self, k: Index, z: Array, u: Array, directions: Array) -> LocalModel:
        after, slopes, form = self.wrapped.expand(k, z, u, directions)

        def passed(after: Array, acting: Array) -> Array:
            t = self.plant.end_of(k)
            return self.penalty.passed(k, self.observe(after), acting, t).ravel()

        change = jax.linearize(passed, after, self.arriving(z, u))[1]
        rises = jax.vmap(change)(slopes, efforts(self, len(form)))
        weight = self.plant.discount_at(k) * self.penalty.weight
        return LocalModel(after, slopes, form + weight * rises @ rises.T)

    def residuals(self, k: Index, z: Array, u: Array, after: Array) -> Array:
        weight = self.plant.discount_at(k) * self.penalty.weight
        own = jnp.sqrt(weight) * self.penalty.passed(*self._end(k, z, u, after))
        return jnp.append(self.wrapped.residuals(k, z, u, after), own)

    def _end(self, k: Index, z: Array, u: Array, after: Array) -> tuple[Index, Array, Array, Array]:
        return k, self.observe(after), self.arriving(z, u), self.plant.end_of(k)
