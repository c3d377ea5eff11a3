"""The guard, which bends a control so that the next state keeps the limits.

Equations are numbered as in docs/method.md.
"""

from typing import Any

import jax
import jax.numpy as jnp

from .._base import network
from .._base.network import Network
from .._base.padding import by_step
from .._base.tree import Array, Index, Scalar, pytree, static, take
from .policy import PolicyWrapper

IDLE = -1e6  # a margin with which a guard does nothing
WEAK = 0.05  # of the power that all inputs have over a limit


@by_step(linear=-3, features=-3)
@pytree
class Predictor:
    """A reduced step that needs no model (9): x⁺ = linear z + N(features z) reach.

    There z = (1, x, u, θ), with θ for any parameters. A linear model needs no network N.
    """

    linear: Array  # (steps or 1, size, len(z))
    features: Array | None  # (steps or 1, count, len(z))
    network: Network | None
    reach: Array | None  # (size, size)

    def __call__(self, k: Index, x: Array, u: Array, parameters: Array) -> Array:
        linear, features = take((self.linear, self.features), jnp.minimum(k, len(self.linear) - 1))
        z = jnp.concatenate([jnp.ones(1), x, u, parameters])
        if self.network is None:
            return linear @ z
        assert features is not None and self.reach is not None
        return linear @ z + network.evaluate(self.network, features @ z) @ self.reach


@pytree
class Guard:
    """It foresees the excesses of the step in which a control arrives, from the state before it."""

    predictor: Predictor  # to the excesses themselves, or to the state from which they follow
    rows: Array  # (limits, 1 + size): from (1, that) to the excess over each, in its own unit
    margin: Scalar  # added to every excess
    softness: Scalar  # 1 / ρ in (10)
    passes: int = static(default=1)  # each of which linearises the predictor afresh

    @property
    def is_idle(self) -> bool:
        return bool(self.margin <= IDLE)

    def excesses(self, k: Index, z: Array, u: Array, parameters: Array) -> Array:
        seen = self.predictor.linear.shape[-1] - 1 - len(u) - len(parameters)
        return self.rows @ jnp.append(1.0, self.predictor(k, z[:seen], u, parameters)) + self.margin

    def corrected(
        self,
        k: Index,
        z: Array,
        parameters: Array,
        u: Array,
        box: tuple[Array, Array],
        H: Array,
        at: Array | None = None,
    ) -> Array:
        """Move the law's control u by damped projections (10), each on the worst limit.

        If the result is known to lie near some control `at`, one pass from there is enough.
        """
        # Between a node that rides a limit and one that does not, a spline may overshoot zero.
        prices = abs(jnp.diagonal(H))

        def projected(_: Any, at: Array) -> Array:
            at = jax.lax.stop_gradient(at)  # The result hardly depends on it.
            level, change = jax.linearize(lambda u: self.excesses(k, z, u, parameters), at)
            slopes = jax.lax.stop_gradient(jax.vmap(change, out_axes=1)(jnp.eye(len(u))))
            levers = slopes / jnp.where(prices > 0, prices, jnp.inf)[None]
            # When the input that serves a limit is at its bound, a far weaker must not stand in.
            softness = self.softness + WEAK * jnp.sum(slopes * levers, axis=1)

            def mend(_: Array, v: Array) -> Array:
                excess = jnp.maximum(level + slopes @ (v - at), 0)
                is_free = jnp.where(slopes > 0, (v > box[0])[None], (v < box[1])[None])
                directions = is_free * levers
                powers = jnp.sum(slopes * directions, axis=1)
                pushes = excess / (powers + softness)
                worst = jnp.argmax(excess * pushes * powers)
                return jnp.clip(v - pushes[worst] * directions[worst], *box)

            return jax.lax.fori_loop(0, sweeps(len(u)), mend, u)

        return jax.lax.fori_loop(0, self.passes, projected, u) if at is None else projected(0, at)


@pytree
class Guarded(PolicyWrapper):
    """A policy whose controls pass a guard."""

    guard: Guard

    @property
    def only_clips(self) -> bool:
        return False

    def admitted(
        self, k: Index, z: Array, wanted: Array, box: Any, near: Array | None = None
    ) -> Array:
        u, H = self.wrapped.admitted(k, z, wanted, box, near), self.riccati_at(k).curvature
        return self.guard.corrected(k, z, self.parameters_at(k), u, (box[0], box[1]), H, near)


def sweeps(inputs: int) -> int:
    return min(4 + 2 * inputs, 16)
