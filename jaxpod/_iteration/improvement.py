"""Policy improvement: fitting the law to the Bellman minimisers that its runs have shown.

Equations are numbered as in docs/method.md.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.network import FitState, Network, descend, inputs_for_fit
from .._base.tree import Array, Scalar
from .._laws.report import NOTICEABLE
from .._policies.formulas import Features
from .closed_loop import ClosedLoop
from .evaluation import Runs


class Curvature(NamedTuple):
    """H in (5): a matrix for each step, whose rows and columns each run multiplies by factors."""

    matrices: Array  # (steps, m, m)
    factors: Array  # (runs, steps, m)


class Examples(NamedTuple):
    """States from the runs, with the Bellman minimiser there."""

    features: Features
    minimisers: Array  # before they are clipped
    boxes: Array
    weights: Array  # (m,): the roots of w in (6)

    @classmethod
    def of(
        cls,
        closed: ClosedLoop,
        runs: Runs,
        minimisers: Array,
        curvature: Curvature,
        emphasis: Scalar,
    ) -> "Examples":
        """Take every step of every run, and weigh its error by the share of the cost at stake."""
        sizes = jax.vmap(closed.policy.core.scales.price)(curvature.matrices)
        weights = (
            jnp.sqrt(emphasis * sizes[None] / cost_scales(runs))[..., None] * curvature.factors
        )
        return cls(runs.features, minimisers, runs.boxes, weights)

    def drawn(self, runs: Runs, savings: Array, count: int, uniform: Array) -> "Examples":
        """Draw some as rows, more often where much cost is still to come and the law is poor."""
        odds = shares(runs, runs.costs) + 2 * shares(runs, savings)
        run, k = resampled(odds, count, uniform)
        weights = self.weights * jnp.where(odds > 0, jax.lax.rsqrt(odds * len(odds)), 0)[..., None]
        rows = jax.tree.map(lambda part: part[run, k], self._replace(weights=weights))
        inputs = inputs_for_fit(rows.features.inputs)
        return rows._replace(features=rows.features._replace(inputs=inputs))


def damped_curvature(closed: ClosedLoop, runs: Runs, damping: Scalar) -> Curvature:
    """Take the Riccati law's curvature, and add the damping, so that the cost need have none.

    At a damping of one, to change every control of a run by its usual size is priced at as much
    as the whole run costs.
    """
    scales, decay = closed.policy.core.scales, closed.system.decay(closed.steps)
    own = closed.policy.riccatis.curvature.mean(axis=0)[: len(decay)] * decay[:, None, None]
    damping += jnp.finfo(own.dtype).eps ** 0.5
    added = damping * cost_scales(runs) / closed.length.astype(float) * decay[None]
    typical = jnp.exp(jnp.log(added / len(scales.control) + 1e-30).mean(axis=0))
    matrices = own + typical[:, None, None] * jnp.diag(scales.control**-2)[None]
    shares = (runs.prices + added) / jax.vmap(scales.price)(matrices)[None]
    stiffness = runs.stiffness / jnp.diagonal(matrices, axis1=1, axis2=2)[None]
    return Curvature(matrices, jnp.sqrt(shares[..., None] + stiffness))


def newton_steps(
    closed: ClosedLoop, runs: Runs, curvature: Curvature, sweeps: int = 8
) -> tuple[Array, Array]:
    """Estimate every step's Bellman minimiser by (5), and what it would save by (7).

    So many `sweeps` of projected gradients bring several inputs' step within the bounds.
    """
    scale = closed.policy.core.scales.control  # No step is longer than this.

    def at_step(H: Array, *rows: Array) -> tuple[Array, Array]:
        roots = jax.lax.rsqrt(jnp.diagonal(H))
        H = roots[:, None] * H * roots[None]
        inverse = jnp.linalg.inv(H + 1e-5 * jnp.eye(len(H))) if len(H) > 1 else H
        rate = 1 / jnp.maximum(abs(H).sum(axis=1), 1)

        def at_state(slope: Array, u: Array, box: Array, factors: Array) -> tuple[Array, Array]:
            units = roots / factors  # in which the curvature has a unit diagonal
            half, room = units * slope / 2, (box - u[None]) / units[None]

            def sweep(_: Array, move: Array) -> Array:
                return jnp.clip(move - rate * (half + H @ move), *room)

            move = jnp.clip(-inverse @ half, *room)
            move = jax.lax.fori_loop(0, sweeps, sweep, move) if len(H) > 1 else move
            # At a bound the minimiser is put beyond it, as far as the slope pushes.
            wanted = units * (move - half - H @ move)
            wanted *= jax.lax.rsqrt(1 + (wanted / scale) ** 2)
            move *= jax.lax.rsqrt(1 + jnp.mean((units * move / scale) ** 2))
            return u + wanted, -move @ (2 * half + H @ move)

        return jax.vmap(at_state)(*rows)

    rows = runs.slopes, runs.controls, runs.boxes, curvature.factors
    found = jax.vmap(at_step, (0, 1, 1, 1, 1), 1)(curvature.matrices, *rows)
    return jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0), found)


def admitted_savings(
    closed: ClosedLoop, scenarios: Array, runs: Runs, curvature: Curvature, minimisers: Array
) -> Array:
    """Estimate (7) again, for as much of each Newton step as the policy admits."""

    def along(scenario: Array, run: Runs, minimisers: Array, factors: Array) -> Array:
        policy = closed.policy.at(closed.sampler.args_of(scenario))

        def saving(k: Array, at: Runs, best: Array, H: Array) -> Array:
            move = policy.admitted(k, at.states, best, at.boxes, at.controls) - at.controls
            return jnp.maximum(-move @ (at.slopes + H @ move), 0)

        matrices = factors[:, :, None] * curvature.matrices * factors[:, None]
        return jax.vmap(saving)(closed.steps, run, minimisers, matrices)

    return jnp.nan_to_num(jax.vmap(along)(scenarios, runs, minimisers, curvature.factors), posinf=0)


def cost_scales(runs: Runs) -> Array:
    """Give each run's cost as the scale of its errors, unless that is next to nothing."""
    scales = jnp.abs(runs.costs).max(axis=1, keepdims=True)
    return scales + NOTICEABLE * scales.mean() + jnp.finfo(scales.dtype).tiny


def shares(runs: Runs, sizes: Array) -> Array:
    """Share out a probability among all steps, by the square roots of their relative sizes."""
    roots = jnp.where(runs.is_used, jnp.sqrt(jnp.abs(sizes) / cost_scales(runs)), 0)
    return roots / (roots.sum() + 1e-30)


def resampled(odds: Array, count: int, uniform: Array) -> tuple[Array, Array]:
    """Draw runs and steps in proportion to `odds`, by systematic resampling."""
    sums = jnp.cumsum(odds.ravel())
    marks = sums[-1] * (jnp.arange(count) + uniform) / count
    return jnp.divmod(jnp.searchsorted(sums, marks).clip(max=odds.size - 1), odds.shape[1])


def typical_curvature(closed: ClosedLoop, curvature: Curvature) -> Array:
    """Give the mean H, at which a change of the controls by their usual size costs one."""
    is_step = closed.steps < closed.length
    H = curvature.matrices.sum(axis=0, where=is_step[:, None, None])
    return H / closed.policy.core.scales.price(H)


def improve(
    fit: FitState, known: Examples, scale: Array, H: Array, picks: Array, rate: Scalar
) -> FitState:
    """Fit the law to the minimisers, counting each error by what it would cost: (6)."""

    def error(network: Network, example: Examples) -> Array:
        u, best = example.features.control(network, scale), example.minimisers
        lower, upper = example.boxes
        # Where both lie beyond the same bound, the control is right already.
        is_clipped = (jnp.minimum(u, best) > upper) | (jnp.maximum(u, best) < lower)
        miss = jnp.where(is_clipped, 0, example.weights * (u - best))
        return jnp.sum(miss * (H @ miss))

    return descend(fit, error, known, picks, rate)
