"""Policy improvement: fitting the law to the Bellman minimisers that its runs have shown.

Equations are numbered as in docs/method.md.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._base import network
from ..._base.network import Fit, Network
from ..._base.tree import Array, Scalar, take
from ..._objective.limits import excesses
from .evaluation import Runs
from .law import Features
from .reduced import Reduced

_FELT = 3  # steps
_SWEEPS = 8  # of projected gradients, which bring several inputs' Newton step within the bounds


class Examples(NamedTuple):
    """States from the runs, a row for each, with the Bellman minimiser there."""

    features: Features
    minimisers: Array  # before they are clipped
    boxes: Array
    weights: Array  # w in (6)


def newton_steps(reduced: Reduced, runs: Runs) -> tuple[Array, Array]:
    """Estimate every step's Bellman minimiser by (5), and what it would save by (7)."""
    scale = reduced.scales.control  # No step is longer than this.

    def at_step(H: Array, *rows: Array) -> tuple[Array, Array]:
        # In units where H has a unit diagonal. An input that has no curvature is not moved.
        is_curved = jnp.diagonal(H) > 0
        units = jax.lax.rsqrt(jnp.where(is_curved, jnp.diagonal(H), 1))
        H = units[:, None] * H * units[None]
        inverse = jnp.linalg.inv(H + 1e-5 * jnp.eye(len(H))) if len(H) > 1 else H
        rate = 1 / jnp.maximum(abs(H).sum(axis=1), 1)

        def at_state(slope: Array, u: Array, box: Array, factor: Array) -> tuple[Array, Array]:
            half, room = is_curved * units * slope / (2 * factor), (box - u[None]) / units[None]

            def sweep(_: Array, move: Array) -> Array:
                return jnp.clip(move - rate * (half + H @ move), *room)

            move = jnp.clip(-inverse @ half, *room)
            move = jax.lax.fori_loop(0, _SWEEPS, sweep, move) if len(H) > 1 else move
            # At a bound the minimiser is put beyond it, as far as the slope pushes.
            wanted = units * (move - half - H @ move)
            wanted *= jax.lax.rsqrt(1 + (wanted / scale) ** 2)
            move *= jax.lax.rsqrt(1 + jnp.mean((units * move / scale) ** 2))
            return u + wanted, -factor * move @ (2 * half + H @ move)

        return jax.vmap(at_state)(*rows)

    rows = runs.slopes, runs.controls, runs.boxes, _stiffening(reduced, runs)
    found = jax.vmap(at_step, (0, 1, 1, 1, 1), 1)(_curvatures(reduced), *rows)
    return jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0), found)


def _curvatures(reduced: Reduced) -> Array:
    """Give H at every step, as a mean over the nodes."""
    curvatures, steps = reduced.riccati.curvature.mean(axis=0), len(reduced.decay)
    return curvatures[:steps] * reduced.decay[:, None, None]


def _stiffening(reduced: Reduced, runs: Runs) -> Array:
    """Give the factor by which H exceeds its mean, at each step of each run.

    A run has its own parameters, and a control feels the limits that the next few states pass.
    """
    prices = jnp.einsum("kii->ki", _curvatures(reduced))
    own = jnp.ones(runs.costs.shape)
    if runs.aims.shape[1] > 1:
        sizes = jnp.einsum("nkii,i->nk", reduced.riccati.curvature, reduced.scales.control**2)
        sizes = jnp.log(sizes / sizes.mean(axis=0, keepdims=True))[:, : len(prices)]
        own *= jnp.exp(runs.aims @ sizes)
    if (penalty := take(reduced.plants, 0).penalty) is None:
        return own
    assert reduced.response is not None and penalty.limits.output is not None
    states = runs.states[:, :, : len(reduced.response)]
    is_active = (
        excesses(penalty.limits, states) / penalty.units[None, None] + penalty.shifts[None] > 0
    )
    slopes = (penalty.limits.output @ reduced.response)[None] / penalty.units[..., None]
    added = penalty.weight * jnp.einsum("rksq,sqi,ki->rk", is_active, slopes**2, 1 / prices)
    ahead = jnp.pad(added[:, 1:], ((0, 0), (0, _FELT)), "edge")
    return own + jax.lax.reduce_window(ahead, 0.0, jax.lax.max, (1, _FELT), (1, 1), "VALID")


def cost_scales(runs: Runs) -> Array:
    """Give each run's cost as the scale of its errors, unless that is next to nothing."""
    scales = jnp.abs(runs.costs).max(axis=1, keepdims=True)
    return scales + 0.01 * scales.mean() + jnp.finfo(scales.dtype).tiny


def shares(runs: Runs, sizes: Array) -> Array:
    """Share out a probability among all steps, by the square roots of their relative sizes."""
    roots = jnp.where(runs.is_used, jnp.sqrt(jnp.abs(sizes) / cost_scales(runs)), 0)
    return roots / (roots.sum() + 1e-30)


def resampled(odds: Array, count: int, uniform: Array) -> tuple[Array, Array]:
    """Draw runs and steps in proportion to `odds`, by systematic resampling."""
    sums = jnp.cumsum(odds.ravel())
    marks = sums[-1] * (jnp.arange(count) + uniform) / count
    return jnp.divmod(jnp.searchsorted(sums, marks).clip(max=odds.size - 1), odds.shape[1])


def examples(
    reduced: Reduced,
    runs: Runs,
    minimisers: Array,
    savings: Array,
    count: int,
    uniform: Array,
    emphasis: Scalar,
) -> Examples:
    """Draw examples, more often where much cost is still to come and where the law is poor."""
    odds = shares(runs, runs.costs) + 2 * shares(runs, savings)
    run, k = resampled(odds, count, uniform)
    sizes = jnp.einsum("kii,i->k", _curvatures(reduced), reduced.scales.control**2)
    weights = sizes[None] * _stiffening(reduced, runs) / cost_scales(runs) / (odds * len(odds))
    weights *= emphasis
    everything = Examples(runs.features, minimisers, runs.boxes, jnp.where(odds > 0, weights, 0))
    return jax.tree.map(lambda part: part[run, k], everything)


def improve(reduced: Reduced, fit: Fit, known: Examples, picks: Array, rate: Scalar) -> Fit:
    """Fit the law to the minimisers, counting each error by what it would cost: (6)."""
    scales = reduced.scales
    H = _curvatures(reduced).mean(axis=0)
    H /= jnp.diagonal(H) @ scales.control**2

    def error(policy: Network, example: Examples) -> Array:
        u, best = scales.control_from(policy, example.features), example.minimisers
        lower, upper = example.boxes
        # Where both lie beyond the same bound, the control is right already.
        is_clipped = (jnp.minimum(u, best) > upper) | (jnp.maximum(u, best) < lower)
        miss = jnp.where(is_clipped, 0, u - best)
        return example.weights * jnp.sum(miss * (H @ miss))

    return network.descend(fit, error, known, picks, rate)
