"""A price on each change of the controls."""

import jax.numpy as jnp

from .._base.tree import Array, Index, pytree
from .._operators.matrices import Matrix, apply
from .system import LocalModel, Wrapper


@pytree
class MoveWeighted(Wrapper):
    """It wraps a system whose state ends with the last control."""

    weight: Matrix  # (m, m): S, for a charge of (u − last)ᵀ S (u − last) a step

    def step(
        self, k: Index, z: Array, u: Array, disturbance: Array | None = None
    ) -> tuple[Array, Array]:
        after, cost = self.wrapped.step(k, z, u, disturbance)
        move = u - z[-len(u) :]
        return after, cost + self.plant.discount_at(k) * move @ (self.weight @ move)

    def expand(self, k: Index, z: Array, u: Array, directions: Array) -> LocalModel:
        local = self.wrapped.expand(k, z, u, directions)
        S = self.plant.discount_at(k) * apply(self.weight, jnp.eye(len(u)))
        added = jnp.pad(jnp.block([[S, -S], [-S, S]]), (len(local.form) - 2 * len(u), 0))
        return local._replace(form=local.form + added)
