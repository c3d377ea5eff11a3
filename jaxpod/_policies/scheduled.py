"""A policy for a range of set-points and parameters."""

import jax
import jax.numpy as jnp

from .._base.tree import Array, Index, pytree, updated
from .._systems.spline import Spline, blended
from .formulas import Riccati, Schedule
from .policy import Policy, PolicyWrapper


@pytree
class GainScheduled(PolicyWrapper):
    """Its Riccati law is interpolated between a spline's nodes, whose weights are its `args`.

    Until it is `at` any, it is the policy that it wraps, which holds the numbers of `point`.
    """

    spline: Spline  # of `Schedule`s
    point: Array
    weights: Array | None = None

    @property
    def riccatis(self) -> Riccati:
        return self.spline.values.riccati

    def schedule(self, k: Index | None = None) -> Schedule:
        """Interpolate every step at `point`; or only step k, which then stands for every step."""
        values = self.spline.values
        if k is not None:
            values = values._replace(riccati=jax.tree.map(lambda x: x[:, None], self._at_nodes(k)))
        return blended(self.spline.weights(self.point[None])[0], values)

    def at(self, args: Array) -> Policy:
        return updated(self, weights=args)

    def riccati_at(self, k: Index) -> Riccati:
        if self.weights is None:
            return self.wrapped.riccati_at(k)
        return blended(self.weights, self._at_nodes(k))

    def parameters_at(self, k: Index) -> Array:
        point = self.point if self.weights is None else self.weights @ self.spline.nodes
        return self.spline.scaled_parameters(point)

    def price(self, k: Index) -> Array:
        """By its logarithm, as the nodes' may differ by orders of magnitude."""
        assert self.weights is not None
        prices = jax.vmap(self.core.scales.price)(self._at_nodes(k).curvature)
        return jnp.exp(self.weights @ jnp.log(prices + 1e-30))

    def _at_nodes(self, k: Index) -> Riccati:
        return jax.tree.map(lambda leaf: leaf[:, jnp.minimum(k, leaf.shape[1] - 1)], self.riccatis)
