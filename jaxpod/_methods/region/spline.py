"""Set-points: the problem is solved at a few nodes, and a spline interpolates between them."""

from typing import Any, TypeVar

import jax
import numpy as np

from ..._base import checks
from ..._base.tree import Array, Scalar, is_traced, numpy_for, pytree

T = TypeVar("T")

AXES = 8  # the most directions in which the targets may vary
_THIN = 1e-2  # of the widest direction: one this narrow is only a bend of the others
_MARGIN = 0.05  # of the samples' extent: a spline holds about this far beyond them


@pytree
class Spline:
    """A cubic polyharmonic spline through the nodes, exact for what is linear in the target."""

    mean: Array  # (p,)
    axes: Array  # (AXES, p): the principal axes of the nodes, or zero rows
    extent: Scalar  # the largest distance of a node from the mean
    nodes: Array  # (count, p)
    solver: Array  # (count + 1 + AXES, count): from the spline's terms to the nodes' weights
    values: Any  # what is interpolated, stacked by node

    def coordinates(self, points: Array) -> Array:
        """Map points, shape (count, p), into the unit ball of the principal axes."""
        return (points - self.mean[None]) @ self.axes.T / self.extent

    def terms(self, points: Array) -> Array:
        xp = numpy_for(self, points)
        points, nodes = self.coordinates(points), self.coordinates(self.nodes)
        squares = xp.sum((points[:, None] - nodes[None]) ** 2, axis=2)
        return xp.concatenate([squares**1.5, xp.ones((len(points), 1)), points], axis=1)

    def weights(self, target: Any) -> Array:
        """Give each node's weight at a user's target, and warn if that is beyond the nodes."""
        target = checks.vector("target", target, len(self.mean))[None]
        if is_traced(self, target):
            return (self.terms(target) @ self.solver)[0]
        spline = jax.device_get(self)
        point, nodes = spline.coordinates(target), spline.coordinates(spline.nodes)
        weights = (spline.terms(target) @ spline.solver)[0]
        beyond = max((point - nodes.max(axis=0)).max(), (nodes.min(axis=0) - point).max())
        if max(beyond, np.linalg.norm(weights @ spline.nodes - target) / spline.extent) > _MARGIN:
            checks.warn(
                "This target lies beyond the samples that the law was solved for, so the law "
                "extrapolates. Add it to Region's `targets`."
            )
        return weights


def blended(weights: Array, stacked: T) -> T:
    """Sum a stack of trees with these weights: in NumPy if it can, so that nothing compiles."""
    xp = numpy_for(weights, stacked)
    return jax.tree.map(lambda leaf: xp.tensordot(weights, xp.asarray(leaf), 1), stacked)


def between(points: Array, uniforms: Array) -> Array:
    """Draw points on the chords between `points`, from uniform numbers of shape (3, count)."""
    first, second = points[(len(points) * uniforms[:2]).astype(int)]
    return first + uniforms[2, :, None] * (second - first)


def choose_nodes(samples: np.ndarray, seed: int) -> np.ndarray:
    """Cover the samples and the chords between them, farthest first, from the first sample on."""
    axes = np.count_nonzero(_principal_axes(samples).any(axis=1))
    chords = between(samples, np.random.default_rng(seed).random((3, 512)))
    candidates = np.concatenate([samples, chords])
    chosen, distances = [0], np.full(len(candidates), np.inf)
    while len(chosen) < (16 if axes <= 2 else 32):
        latest = np.linalg.norm(candidates - candidates[chosen[-1]], axis=1)
        distances = np.minimum(distances, latest)
        chosen.append(int(distances.argmax()))
    return candidates[chosen]


def through(nodes: Array, values: Any = None) -> Spline:
    """Make the spline that takes these values at these nodes."""
    mean = nodes.mean(axis=0)
    extent = np.linalg.norm(nodes - mean, axis=1).max() or np.linalg.norm(mean) or 1.0
    chart = mean, _principal_axes(nodes), np.float64(extent), nodes
    terms = Spline(*chart, np.zeros(0), None).terms(nodes)
    system = np.vstack([terms, np.pad(terms[:, len(nodes) :].T, ((0, 0), (0, 1 + AXES)))])
    return Spline(*chart, np.linalg.pinv(system, 1e-7)[:, : len(nodes)], values)


def _principal_axes(samples: Array) -> np.ndarray:
    _, sizes, axes = np.linalg.svd(samples - samples.mean(axis=0), full_matrices=False)
    axes = axes[sizes > _THIN * sizes[0]]
    if len(axes) > AXES:
        raise ValueError(
            f"The targets vary in {len(axes)} directions, and Region takes up to {AXES}. Give "
            "fewer kinds of target, or put the cost on a few outputs."
        )
    return np.pad(axes, ((0, AXES - len(axes)), (0, 0)))
