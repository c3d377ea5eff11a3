"""The extended Kalman filter, on a reduced step that needs nothing of the model."""

import jax
import jax.numpy as jnp

from ..._base import network
from ..._base.network import Network
from ..._base.tree import Array, pytree, take


@pytree
class Motion:
    """x⁺ = linear (1, x, u) + N(features (1, x, u)) reach. A linear model has no network N."""

    linear: Array  # (steps or 1, size, 1 + size + m)
    features: Array | None  # (steps or 1, count, 1 + size + m)
    network: Network | None
    reach: Array | None  # (size, size)

    def __call__(self, k: Array, x: Array, u: Array) -> Array:
        linear, features = take((self.linear, self.features), jnp.minimum(k, len(self.linear) - 1))
        z = jnp.concatenate([jnp.ones(1), x, u])
        if self.network is None:
            return linear @ z
        assert features is not None and self.reach is not None
        return linear @ z + network.evaluate(self.network, features @ z) @ self.reach


@pytree
class Belief:
    mean: Array  # (size,)
    covariance: Array  # (size, size)


@pytree
class Filter:
    motion: Motion
    process: Array  # (size, size): the covariance that a step adds
    output: Array  # (p, 1 + size): the readings to expect, from (1, x)
    unmodelled: Array  # (p,): the variance that the modes leave in each
    prior: Belief

    def corrected(self, belief: Belief, reading: Array, noise: Array) -> Belief:
        """One sensor after another, which needs no inverse. A non-finite reading is skipped."""

        def correct(belief: Belief, sensor: tuple[Array, Array, Array]) -> tuple[Belief, None]:
            (output, reading, variance), P = sensor, belief.covariance
            row, is_there = output[1:], jnp.isfinite(reading)
            spread = jnp.asarray(P @ row)
            total = row @ spread + variance
            gain = jnp.where(is_there & (total > 0), spread / jnp.where(total > 0, total, 1), 0)
            surprise = jnp.where(is_there, reading, 0) - output[0] - row @ belief.mean
            # Joseph's form, which round-off cannot make indefinite.
            P -= jnp.outer(gain, spread)
            P += jnp.outer(variance * gain - P @ row, gain)
            return Belief(belief.mean + gain * surprise, P), None

        return jax.lax.scan(correct, belief, (self.output, reading, noise**2 + self.unmodelled))[0]

    def advanced(self, belief: Belief, k: Array, u: Array) -> Belief:
        mean, change = jax.linearize(lambda x: self.motion(k, x, u), belief.mean)
        F = jax.vmap(change, out_axes=1)(jnp.eye(len(mean)))
        P = F @ belief.covariance @ F.T + self.process
        return Belief(mean, (P + P.T) / 2)
