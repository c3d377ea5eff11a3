"""A field of controls, from the coefficients of its POD modes."""

import jax.numpy as jnp

from .._base.tree import Array, pytree


@pytree
class Expansion:
    """u = clip(centre + coefficients · modes), so that the bounds hold at every node."""

    centre: Array  # (m,)
    modes: Array  # (count, m)
    lower: Array
    upper: Array

    def __call__(self, coefficients: Array) -> Array:
        return jnp.clip(self.centre + coefficients @ self.modes, self.lower, self.upper)
