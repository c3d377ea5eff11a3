"""A policy for a range of set-points and parameters."""

import jax
import jax.numpy as jnp

from .._base.tree import Array, Index, pytree, updated
from .._systems.spline import Spline, blended
from .formulas import Riccati
from .policy import Policy, PolicyWrapper


@pytree
class GainScheduled(PolicyWrapper):
    """Its Riccati law is interpolated between a spline's nodes, whose weights are its `args`."""

    spline: Spline  # of Riccati laws
    weights: Array | None = None

    @property
    def riccatis(self) -> Riccati:
        return self.spline.values

    def at(self, args: Array) -> Policy:
        return updated(self, weights=args)

    def riccati_at(self, k: Index) -> Riccati:
        assert self.weights is not None
        return blended(self.weights, self._at_nodes(k))

    def parameters_at(self, k: Index) -> Array:
        assert self.weights is not None
        return self.spline.scaled_parameters(self.weights @ self.spline.nodes)

    def price(self, k: Index) -> Array:
        """By its logarithm, as the nodes' may differ by orders of magnitude."""
        assert self.weights is not None
        prices = jax.vmap(self.scales.price)(self._at_nodes(k).curvature)
        return jnp.exp(self.weights @ jnp.log(prices + 1e-30))

    def _at_nodes(self, k: Index) -> Riccati:
        return jax.tree.map(lambda leaf: leaf[:, jnp.minimum(k, leaf.shape[1] - 1)], self.riccatis)
