"""A uniform grid on [−1, 1]^rank, and multilinear interpolation on it."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .._base.tree import Array

# A vector, or a tuple of scalars. Under `vmap` a tuple keeps each coordinate contiguous, which
# makes the sweep three times faster; a vector compiles sooner.
Point: TypeAlias = Array | tuple[Array, ...]

_ONE_ENTRY = jax.lax.GatherDimensionNumbers((), (0,), (0,))


def grid_points(shape: Sequence[int]) -> tuple[Array, ...]:
    """Each coordinate of the nodes, in row-major order."""
    axes = [np.linspace(-1.0, 1.0, nodes) for nodes in shape]
    return tuple(axis.reshape(-1) for axis in jnp.meshgrid(*axes, indexing="ij"))


def position(x: Array, nodes: int) -> Array:
    """A coordinate, counted in cells from the first node."""
    return (x + 1) * ((nodes - 1) / 2)


def interpolate(table: Array, x: Point, index: Array = 0, shift: int = 0) -> Array:
    """`table` at the point x, and constant beyond its edges.

    If x is one coordinate short, the last axis is read at `index + shift`.
    """
    flat, shape = table.reshape(-1), table.shape
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(x))]
    first, weights = jnp.int32(0), []
    for axis, stride in enumerate(strides):
        place = clip(position(x[axis], shape[axis]), 0, shape[axis] - 1)
        cell = jnp.floor(clip(place, 0, shape[axis] - 2))
        first += cell.astype(jnp.int32) * stride
        weights.append(place - cell)
    first, length = (first + index)[None], len(flat) - sum(strides) - shift

    def blend(axis: int, offset: int) -> Array:
        if axis < len(x):
            low, high = blend(axis + 1, offset), blend(axis + 1, offset + strides[axis])
            return low + weights[axis] * (high - low)
        # Each corner reads a shifted view at one shared index, so that XLA bounds that index once.
        view = jax.lax.slice_in_dim(flat, offset, offset + length)
        return jax.lax.gather(view, first, _ONE_ENTRY, (1,), mode="promise_in_bounds")

    return blend(0, shift)


def clip(x: Array, lower: Array, upper: Array) -> Array:
    """Cheaper than `jnp.clip`, which carries NaN along. Here NaN becomes `lower`."""
    x = jnp.where(x > lower, x, lower)
    return jnp.where(x < upper, x, upper)
