"""Set-points and parameters: the problem is solved at a few nodes, and interpolated between them.

A point is a target followed by the parameters. Either may be absent.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import scipy.linalg

from .._base.tree import Array, Scalar, numpy_for, pytree, static

T = TypeVar("T")

AXES = 8  # the most directions in which the targets may vary, and the most parameters
_THIN = 1e-2  # of the widest direction: one this narrow is only a bend of the others


@pytree
class Spline:
    """A cubic polyharmonic spline through the nodes, exact for what is linear in the point."""

    mean: Array  # (p,)
    units: Array  # (p,): in which the entries of a point are compared
    axes: Array  # (count, p): the principal axes of the nodes in those units, or zero rows
    extent: Scalar  # the largest distance of a node from the mean
    nodes: Array  # (nodes, p)
    solver: Array  # (nodes + 1 + count, nodes): from the spline's terms to the nodes' weights
    values: Any  # what is interpolated, stacked by node
    parameters: int = static(default=0)  # how many of a point's last entries they are

    @property
    def targets(self) -> int:
        """How many of a point's first entries are its target."""
        return self.mean.shape[-1] - self.parameters

    def coordinates(self, points: Array) -> Array:
        """Map points, shape (count, p), into the unit ball of the principal axes."""
        return (points - self.mean[None]) @ self.axes.T / self.extent

    def weights(self, points: Array) -> Array:
        """Give each node's weight at each of the points."""
        return self.weights_at(self.coordinates(points))

    def weights_at(self, points: Array) -> Array:
        """The same, from the points' coordinates."""
        return _terms(numpy_for(self, points), points, self.coordinates(self.nodes)) @ self.solver

    def scaled_parameters(self, point: Array) -> Array:
        """Give θ: the point's parameters, in units that put their range at about ±1."""
        return ((point - self.mean) / self.units)[self.targets :]


class Extent(NamedTuple):
    """The points that a spline serves: in its nodes' span, and within a margin of their range."""

    spline: Spline
    nodes: Array  # their coordinates
    rises: np.ndarray  # (p, bounds): from a point's departure to how far it passes each bound
    bounds: np.ndarray
    spans_all: bool  # The spline then reproduces every point, so only the bounds need checking.
    margin: float = 0.05

    @classmethod
    def of(cls, spline: Spline) -> "Extent":
        first, axes = spline.targets, spline.axes.T / spline.extent
        halves = np.eye(len(axes), spline.parameters, -first) / (2 * spline.units[:, None])
        rises = np.hstack([axes, halves])
        levels = (spline.nodes - spline.mean) @ rises
        # Samples may fill the corners of their ranges, which lie far out along principal axes.
        slack, count = np.zeros(rises.shape[1]), len(spline.axes)
        own = slice(count - spline.parameters, count)
        slack[own] = np.ptp(levels[:, own], axis=0) / 2
        bounds = np.append(levels.max(axis=0) + slack, slack - levels.min(axis=0))
        spans_all = bool(axes.any(axis=0).sum() == len(axes))
        return cls(spline, levels[:, :count], np.hstack([rises, -rises]), bounds, spans_all)

    def holds(self, points: np.ndarray) -> bool:
        spline = self.spline
        levels = (points - spline.mean) @ self.rises
        is_within = bool((levels - self.bounds).max() <= self.margin)
        if self.spans_all or not is_within:
            return is_within
        weights = _terms(np, levels[:, : len(spline.axes)], self.nodes) @ spline.solver
        missed = (((weights @ spline.nodes - points) / spline.units) ** 2).sum(axis=1).max()
        return bool(missed**0.5 / spline.extent <= self.margin)


def _terms(xp: Any, points: Array, nodes: Array) -> Array:
    squares = ((points[:, None] - nodes[None]) ** 2).sum(axis=2)
    return xp.concatenate([squares**1.5, xp.ones((len(points), 1)), points], 1)


def blended(weights: Array, stacked: T) -> T:
    """Interpolate a stack of trees: in NumPy if it can, so that nothing compiles.

    An entry that all of them share stays exact, even if it is infinite.
    """
    xp = numpy_for(weights, stacked)

    def blend(leaf: Array) -> Array:
        leaf = xp.asarray(leaf)
        is_shared = xp.all(leaf == leaf[:1], axis=0, keepdims=True)
        mixture = xp.tensordot(weights, xp.where(is_shared, 0, leaf), 1)
        return xp.where(is_shared[0], leaf[0], mixture)

    return jax.tree.map(blend, stacked)


def between(points: Array, uniforms: Array) -> Array:
    """Draw points on the chords between `points`, from uniform numbers of shape (3, count)."""
    first, second = points[(len(points) * uniforms[:2]).astype(int)]
    return first + uniforms[2, :, None] * (second - first)


def choose_nodes(
    targets: np.ndarray, parameters: np.ndarray, sizes: np.ndarray | None, seed: int
) -> np.ndarray:
    """Cover all pairs of the samples, and what lies between, by taking the farthest each time.

    The first node joins the first of each. `sizes` are as for `through`.
    """
    random = np.random.default_rng(seed)
    parts = [
        np.vstack([each, between(each, random.random((3, 512)))]) for each in (targets, parameters)
    ]
    count = max(map(len, parts))
    candidates = np.hstack([np.resize(each, (count, each.shape[1])) for each in parts])
    units, axes = _chart(candidates, sizes, parameters.shape[1])
    points, varied = candidates / units, np.count_nonzero(axes.any(axis=1))
    chosen, distances = [0], np.full(count, np.inf)
    while len(chosen) < (16 if varied <= 2 else 32) * (1 + bool(parameters.size)):
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return candidates[chosen]


def through(nodes: np.ndarray, sizes: np.ndarray | None, parameters: int) -> Spline:
    """Make a spline through these nodes, as yet with no values.

    The entries of a target are compared in units proportional to `sizes`; or, without those, each
    in its own range.
    """
    mean, (units, axes) = nodes.mean(axis=0), _chart(nodes, sizes, parameters)
    extent = np.linalg.norm((nodes - mean) / units, axis=1).max() if axes.any() else 1.0
    count = len(nodes) + 1 + len(axes)
    chart = mean, units, axes / units, np.float64(extent), nodes
    terms = Spline(*chart, np.eye(count), None).weights(nodes)
    system = np.vstack([terms, np.pad(terms[:, len(nodes) :].T, ((0, 0), (0, 1 + len(axes))))])
    return Spline(*chart, np.linalg.pinv(system, 1e-7)[:, : len(nodes)], None, parameters)


def _chart(points: np.ndarray, sizes: np.ndarray | None, parameters: int) -> tuple[np.ndarray, ...]:
    """Choose the points' units, and find the principal axes of their targets and parameters."""
    levels, units = abs(points).max(axis=0), np.ptp(points, axis=0) / 2
    # An entry that varies only by round-off is a constant.
    is_varied = units > 1e-6 * levels
    units, first = (
        np.where(is_varied, units, np.where(levels > 0, levels, 1)),
        len(units) - parameters,
    )
    if sizes is not None and first:
        spread = np.linalg.norm(np.ptp(points[:, :first], axis=0) / sizes) / 2
        units[:first] = sizes * (spread or np.linalg.norm(levels[:first] / sizes) or 1)
    blocks = np.hsplit((points - points.mean(axis=0)) * is_varied / units, [first])
    axes = [
        _principal_axes(block, count)
        for block, count in zip(blocks, (AXES, parameters), strict=True)
        if block.size
    ]
    return units, scipy.linalg.block_diag(*axes)


def _principal_axes(changes: np.ndarray, count: int) -> np.ndarray:
    _, sizes, axes = np.linalg.svd(changes, full_matrices=False)
    axes = axes[sizes > _THIN * sizes[0]]
    if len(axes) > count:
        raise ValueError(
            f"The targets vary in {len(axes)} directions, and Region takes up to {AXES}. Give "
            "fewer kinds of target, or put the cost on a few outputs."
        )
    return np.pad(axes, ((0, count - len(axes)), (0, 0)))
