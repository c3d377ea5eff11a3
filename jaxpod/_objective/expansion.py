"""A field of controls, from the coefficients of its POD modes."""

import jax.numpy as jnp

from .._base.tree import Array, pytree
from .controls import within_reach


@pytree
class Expansion:
    """u = clip(centre + coefficients · modes), so that bounds and a rate hold at every node."""

    centre: Array  # (m,)
    modes: Array  # (count, m)
    lower: Array
    upper: Array
    # These three are None unless each field is tied to those before it.
    duals: Array | None = None  # (count, m)
    reach: Array | None = None  # the most that each node may change in a step
    before: Array | None = None  # the field before the first step

    def __call__(self, coefficients: Array, last: Array | None = None) -> Array:
        box = self.lower, self.upper
        if last is not None and self.reach is not None:
            box = within_reach(box, last, self.reach)
        return jnp.clip(self.centre + coefficients @ self.modes, *box)

    def beyond(self, coefficients: Array) -> Array:
        """Give what the bounds clip off."""
        wanted = self.centre + coefficients @ self.modes
        return wanted - jnp.clip(wanted, self.lower, self.upper)

    def unbounded(self) -> "Expansion":
        return Expansion(
            self.centre, self.modes, self.lower - jnp.inf, self.upper + jnp.inf, self.duals
        )

    def encode(self, fields: Array) -> Array:
        """Give the nearest coefficients to each of some fields that follow each other."""
        assert self.duals is not None
        return ((fields.reshape(-1, len(self.centre)) - self.centre[None]) @ self.duals.T).ravel()
