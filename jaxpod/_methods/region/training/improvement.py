"""Policy improvement: fitting the law to the Bellman minimisers that its runs have shown.

Equations are numbered as in docs/method.md.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...._base import network
from ...._base.network import FitState, Network
from ...._base.tree import Array, Scalar
from ...._laws.policy import Features
from ...._laws.report import NOTICEABLE
from ..preparation.reduced import Reduced
from .evaluation import Runs


class Curvature(NamedTuple):
    """H in (5): a matrix for each step, times a factor for each run."""

    matrices: Array  # (steps, m, m)
    factors: Array  # (runs, steps)


class Examples(NamedTuple):
    """States from the runs, with the Bellman minimiser there."""

    features: Features
    minimisers: Array  # before they are clipped
    boxes: Array
    weights: Array  # w in (6)

    @classmethod
    def of(
        cls, reduced: Reduced, runs: Runs, minimisers: Array, curvature: Curvature, emphasis: Scalar
    ) -> "Examples":
        """Take every step of every run, and weigh its error by the share of the cost at stake."""
        sizes = jnp.einsum("kii,i->k", curvature.matrices, reduced.scales.control**2)
        weights = emphasis * sizes[None] * curvature.factors / cost_scales(runs)
        return cls(runs.features, minimisers, runs.boxes, weights)

    def drawn(self, runs: Runs, savings: Array, count: int, uniform: Array) -> "Examples":
        """Draw some as rows, more often where much cost is still to come and the law is poor."""
        odds = shares(runs, runs.costs) + 2 * shares(runs, savings)
        run, k = resampled(odds, count, uniform)
        weights = jnp.where(odds > 0, self.weights / (odds * len(odds)), 0)
        rows = jax.tree.map(lambda part: part[run, k], self._replace(weights=weights))
        inputs = network.inputs_for_fit(rows.features.inputs)
        return rows._replace(features=rows.features._replace(inputs=inputs))


def damped_curvature(reduced: Reduced, runs: Runs, damping: Scalar) -> Curvature:
    """Take the Riccati law's curvature, and add the damping, so that the cost need have none.

    At a damping of one, to change every control of a run by its usual size is priced at as much
    as the whole run costs.
    """
    steps, squares = reduced.length.astype(float), reduced.scales.control**2
    own = (
        reduced.riccati.curvature.mean(axis=0)[: len(reduced.decay)] * reduced.decay[:, None, None]
    )
    prices = (
        (damping + jnp.finfo(own.dtype).eps ** 0.5) * cost_scales(runs) / (steps * len(squares))
    )
    prices = prices * reduced.decay[None]
    typical = jnp.exp(jnp.log(prices + 1e-30).mean(axis=0))
    matrices = own + typical[:, None, None] * jnp.diag(1 / squares)[None]
    sizes = jnp.einsum("kii,i->k", own, squares)[None] * _by_node(reduced, runs)
    sizes += len(squares) * prices + _stiffness_ahead(reduced, runs)
    return Curvature(matrices, sizes / jnp.einsum("kii,i->k", matrices, squares)[None])


def _by_node(reduced: Reduced, runs: Runs) -> Scalar:
    """Give the factor by which a run's own set-point and parameters change the curvature."""
    if runs.blends.shape[2] == 1:
        return 1.0
    sizes = jnp.einsum("nkii,i->nk", reduced.riccati.curvature, reduced.scales.control**2) + 1e-30
    sizes = jnp.log(sizes / sizes.mean(axis=0, keepdims=True))[:, : len(reduced.decay)]
    return jnp.exp(jnp.einsum("rkn,nk->rk", runs.blends, sizes))


def _stiffness_ahead(reduced: Reduced, runs: Runs, ahead: int = 3) -> Scalar:
    """Give the greatest `stiffness` of the first few steps that each control acts in."""
    if runs.stiffness is None:
        return 0.0
    first, last = min(reduced.systems.delays), max(reduced.systems.delays)
    found = jnp.pad(runs.stiffness, ((0, 0), (0, ahead + last - 1)))[:, first:]
    window = 1, ahead + last - first
    return jax.lax.reduce_window(found, 0.0, jax.lax.max, window, (1, 1), "VALID")


def newton_steps(
    reduced: Reduced, runs: Runs, curvature: Curvature, sweeps: int = 8
) -> tuple[Array, Array]:
    """Estimate every step's Bellman minimiser by (5), and what it would save by (7).

    So many `sweeps` of projected gradients bring several inputs' step within the bounds.
    """
    scale = reduced.scales.control  # No step is longer than this.

    def at_step(H: Array, *rows: Array) -> tuple[Array, Array]:
        units = jax.lax.rsqrt(jnp.diagonal(H))  # in which H has a unit diagonal
        H = units[:, None] * H * units[None]
        inverse = jnp.linalg.inv(H + 1e-5 * jnp.eye(len(H))) if len(H) > 1 else H
        rate = 1 / jnp.maximum(abs(H).sum(axis=1), 1)

        def at_state(slope: Array, u: Array, box: Array, factor: Array) -> tuple[Array, Array]:
            half, room = units * slope / (2 * factor), (box - u[None]) / units[None]

            def sweep(_: Array, move: Array) -> Array:
                return jnp.clip(move - rate * (half + H @ move), *room)

            move = jnp.clip(-inverse @ half, *room)
            move = jax.lax.fori_loop(0, sweeps, sweep, move) if len(H) > 1 else move
            # At a bound the minimiser is put beyond it, as far as the slope pushes.
            wanted = units * (move - half - H @ move)
            wanted *= jax.lax.rsqrt(1 + (wanted / scale) ** 2)
            move *= jax.lax.rsqrt(1 + jnp.mean((units * move / scale) ** 2))
            return u + wanted, -factor * move @ (2 * half + H @ move)

        return jax.vmap(at_state)(*rows)

    rows = runs.slopes, runs.controls, runs.boxes, curvature.factors
    found = jax.vmap(at_step, (0, 1, 1, 1, 1), 1)(curvature.matrices, *rows)
    return jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0), found)


def guarded_savings(reduced: Reduced, runs: Runs, curvature: Curvature, minimisers: Array) -> Array:
    """Estimate (7) again, for as much of each Newton step as the guard lets through."""

    def at(
        k: Array,
        H: Array,
        z: Array,
        blend: Array,
        u: Array,
        slope: Array,
        box: Array,
        best: Array,
        factor: Array,
    ) -> Array:
        move = reduced.guarded(blend, k, z, best, box, u) - u
        return jnp.maximum(-move @ (slope + factor * H @ move), 0)

    rows = (
        runs.states,
        runs.blends,
        runs.controls,
        runs.slopes,
        runs.boxes,
        minimisers,
        curvature.factors,
    )
    each_run = jax.vmap(jax.vmap(at), (None, None, *[0] * len(rows)))
    return jnp.nan_to_num(
        each_run(jnp.arange(len(reduced.decay)), curvature.matrices, *rows), posinf=0
    )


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


def typical_curvature(reduced: Reduced, curvature: Curvature) -> Array:
    """Give the mean H, at which a change of the controls by their usual size costs one."""
    is_step = np.arange(len(reduced.decay)) < reduced.length
    H = curvature.matrices.sum(axis=0, where=is_step[:, None, None])
    return H / (jnp.diagonal(H) @ reduced.scales.control**2)


def improve(
    fit: FitState, known: Examples, scale: Array, H: Array, picks: Array, rate: Scalar
) -> FitState:
    """Fit the law to the minimisers, counting each error by what it would cost: (6)."""

    def error(policy: Network, example: Examples) -> Array:
        u, best = example.features.control(policy, scale), example.minimisers
        lower, upper = example.boxes
        # Where both lie beyond the same bound, the control is right already.
        is_clipped = (jnp.minimum(u, best) > upper) | (jnp.maximum(u, best) < lower)
        miss = jnp.where(is_clipped, 0, u - best)
        return example.weights * jnp.sum(miss * (H @ miss))

    return network.descend(fit, error, known, picks, rate)
