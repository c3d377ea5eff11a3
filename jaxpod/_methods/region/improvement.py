"""Policy improvement: fitting the law to the Bellman minimisers that the runs have shown."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base import network
from ..._base.compiling import compiled
from ..._base.network import Axes, Fit, Network
from ..._base.tree import Array
from ..._objective.controls import Interval
from .evaluation import Reduced, Runs
from .law import Scales, View


class Examples(NamedTuple):
    """States from the runs, a row for each, with the Bellman minimiser there."""

    views: View
    better: Array
    prices: Array  # (m, m): an error e in the control counts as eᵀ prices e


def cost_scales(runs: Runs) -> np.ndarray:
    """Shape (runs, 1). Errors count relative to each run's cost, unless that is next to nothing."""
    scales = abs(np.asarray(runs.costs, float)).max(axis=1, keepdims=True)
    return scales + (0.02 * np.median(scales) or 1.0)


def shares(runs: Runs, sizes: Array) -> np.ndarray:
    """For each step of each run, the square root of its relative size. They sum to one."""
    roots = np.where(runs.is_used, np.sqrt(abs(sizes) / cost_scales(runs)), 0)
    return roots / (roots.sum() or 1)


def drawn(shares: np.ndarray, count: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Runs and steps, in proportion to `shares`."""
    sums = np.cumsum(shares)
    flat = np.searchsorted(sums, sums[-1] * (np.arange(count) + random.random()) / count)
    return np.divmod(flat, shares.shape[1])


def examples(reduced: Reduced, runs: Runs, count: int, random: np.random.Generator) -> Examples:
    """Drawn more often where much cost is still to come, and where the law is poor."""
    likelihoods = shares(runs, runs.costs) + 2 * shares(runs, runs.gains)
    run, k = drawn(likelihoods, count, random)
    odds = likelihoods[run, k] * cost_scales(runs)[run, 0] * len(likelihoods)
    weights = np.divide(reduced.decay[k], odds, np.zeros(count), where=odds > 0)
    curvatures = np.mean(reduced.anchors.curvature, axis=0)
    prices = curvatures[np.minimum(k, len(curvatures) - 1)] * weights[:, None, None]
    views, better = jax.tree.map(lambda part: part[run, k], (runs.views, runs.better))
    return Examples(views, better, prices)


@compiled(is_hot=lambda fit, *_: fit.width > network.WIDTH)
def improve(
    fit: Fit, axes: Axes, known: Examples, rows: Array, rate: Array, scales: Scales, box: Interval
) -> Fit:
    """Fit the law to the minimisers, by what each error would cost."""

    def error(policy: Network, example: Examples) -> Array:
        wanted, better = scales.wanted(policy, example.views), example.better
        # Where both lie beyond the same bound, the control is right already.
        is_clipped = (jnp.minimum(wanted, better) > box.upper) | (
            jnp.maximum(wanted, better) < box.lower
        )
        miss = jnp.where(is_clipped, 0, wanted - better)
        return jnp.sum(miss[:, None] * example.prices * miss[None])

    return network.descend(fit, axes, error, known, rows, rate)
