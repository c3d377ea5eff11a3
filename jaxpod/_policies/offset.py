"""A policy that cancels what the plant is believed to add to its inputs."""

from typing import Any

import jax.numpy as jnp

from .._base.tree import Array, Index, pytree, static
from .formulas import Features, Riccati
from .policy import PolicyWrapper


@pytree
class Cancelling(PolicyWrapper):
    """The policy that it wraps decides the sum, and sees the previous controls as sums too."""

    offset: Array  # (m,)
    remembered: int = static()  # how many controls the state ends with

    def features(self, k: Index, z: Array, riccati: Riccati) -> Features:
        features = self.wrapped.features(k, self._as_felt(z), riccati)
        return features._replace(linear=features.linear - self.offset)

    def admitted(
        self, k: Index, z: Array, wanted: Array, box: Any, near: Array | None = None
    ) -> Array:
        felt = [side + self.offset for side in box]
        total = self.wrapped.admitted(k, self._as_felt(z), wanted + self.offset, felt)
        return jnp.clip(total - self.offset, *box)

    def _as_felt(self, z: Array) -> Array:
        added = jnp.tile(self.offset, self.remembered)
        return z + jnp.pad(added, (len(z) - len(added), 0))
