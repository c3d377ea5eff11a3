"""Policy improvement, and the value: fitting the networks to what the runs have shown."""

import os
from typing import NamedTuple

import jax
import numpy as np
import jax.numpy as jnp

from ..._base import network
from ..._base.compiling import compiled
from ..._base.network import Fit, Network
from ..._base.tree import Array
from ..._problem.controls import Interval
from .bellman import Reduced, Runs
from .law import Anchor, Scales, View

E = lambda name, default: type(default)(os.environ.get(name, default))


class Lessons(NamedTuple):
    """States from the runs, a row for each, with the Bellman minimiser there."""

    views: View
    better: Array
    prices: Array  # (m, m): an error e in the control counts as eᵀ prices e


def cost_scales(runs: Runs) -> np.ndarray:
    """Shape (runs, 1). Errors count relative to each run's cost, unless that is next to nothing."""
    scales = abs(np.asarray(runs.costs, float)).max(axis=1, keepdims=True)
    return scales + (0.02 * np.median(scales) or 1.0)


def _drawn(shares: np.ndarray, count: int, random: np.random.Generator) -> tuple[tuple, np.ndarray]:
    """Runs and steps in proportion to `shares`, and the weights that undo that."""
    sums = np.cumsum(shares)
    flat = np.searchsorted(sums, sums[-1] * (np.arange(count) + random.random()) / count)
    at = np.unravel_index(flat, shares.shape)
    return at, np.divide(sums[-1] / len(shares), shares[at], np.zeros(count), where=shares[at] > 0)


def lessons(reduced: Reduced, runs: Runs, count: int, random: np.random.Generator) -> Lessons:
    """Drawn more often where much cost is still to come, and where the law is poor."""
    scales = cost_scales(runs)
    parts = (np.where(runs.is_used, np.sqrt(abs(each) / scales), 0) for each in (runs.costs, runs.gains))
    (run, k), weights = _drawn(sum(w * part / (part.sum() or 1) for w, part in zip((1, E("IMP", 2.0)), parts)), count, random)
    curvatures = reduced.anchors.curvature.mean(axis=0)
    prices = curvatures[np.minimum(k, len(curvatures) - 1)] * (weights * reduced.decay[k] / scales[run, 0])[:, None, None]
    return Lessons(*jax.tree.map(lambda part: part[run, k], (runs.views, runs.better)), prices)


@compiled()
def improve(fit: Fit, axes: list, scales: Scales, box: Interval, known: Lessons, rows: Array, rate: Array) -> Fit:
    """Fit the law to the minimisers, by what each error would cost. Each of `rows` is a batch."""

    def error(policy: Network, lesson: Lessons) -> Array:
        wanted, better = scales.wanted(policy, lesson.views), lesson.better
        # Where both lie beyond the same bound, the control is right already.
        is_clipped = (jnp.minimum(wanted, better) > box.upper) | (jnp.maximum(wanted, better) < box.lower)
        miss = jnp.where(is_clipped, 0, wanted - better)
        return jnp.sum(miss[:, None] * lesson.prices * miss[None])

    def loss(policy: Network, rows: Array) -> Array:
        batch = jax.tree.map(lambda part: part[rows], known)
        return jnp.mean(jax.vmap(error, (None, 0))(policy, batch))

    return network.descend(fit, axes, loss, rows, rate)
