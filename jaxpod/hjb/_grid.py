"""A uniform grid on [−1, 1]^rank, and multilinear interpolation on it."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp

from .._base.tree import Array, Index, Scalar

# A vector, or a tuple of scalars. Under `vmap` a tuple keeps each coordinate contiguous, which
# makes the sweep three times faster; a vector compiles sooner.
Point: TypeAlias = Array | tuple[Array, ...]

_ONE_ENTRY = jax.lax.GatherDimensionNumbers((), (0,), (0,))


def node(index: Array, shape: Sequence[int]) -> tuple[Array, ...]:
    """The coordinates of a node, numbered in row-major order. No list of nodes is ever stored."""
    rest, coordinates = index.astype(jnp.uint32), []
    for nodes in reversed(shape):
        rest, place = jnp.divmod(rest, nodes)
        coordinates.append(place.astype(jnp.int32).astype(float) * (2 / (nodes - 1)) - 1)
    return tuple(reversed(coordinates))


def position(x: Array, nodes: int) -> Array:
    """A coordinate, counted in cells from the first node."""
    return (x + 1) * ((nodes - 1) / 2)


def interpolate(table: Array, x: Point, last: Scalar = 0.0, nearest: bool = False) -> Array:
    """`table` at the point x, or at its `nearest` node, and constant beyond the edges.

    If x is one coordinate short, the last axis is read at node `last`, a whole float.
    """
    flat, shape, kind = table.reshape(-1), table.shape, jnp.finfo(table.dtype)
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(x))]
    # One conversion to an integer is cheapest, but float32 counts only to eight million.
    is_exact = table.size < 2**kind.nmant
    first: Array
    first, weights = jnp.zeros((), table.dtype if is_exact else jnp.int32), []
    for axis, stride in enumerate(strides):
        short_of_last = (shape[axis] - 1) * (1 - float(kind.eps))
        place = clip(position(x[axis], shape[axis]), 0, short_of_last)
        cell = jnp.floor(place + 0.5 if nearest else place)
        first += (cell if is_exact else _as_index(cell)) * stride
        weights.append(place - cell)
    first = (_as_index(first) if is_exact else first) + _as_index(jnp.asarray(last, table.dtype))
    if nearest:
        return _entry(flat, first)
    length = len(flat) - sum(strides)

    def blend(axis: int, offset: int) -> Array:
        if axis < len(x):
            low, high = blend(axis + 1, offset), blend(axis + 1, offset + strides[axis])
            return low + weights[axis] * (high - low)
        # Each corner reads a shifted view at one shared index, so that XLA bounds that index once.
        return _entry(jax.lax.slice_in_dim(flat, offset, offset + length), first)

    return blend(0, 0)


def _entry(vector: Array, index: Array) -> Array:
    return jax.lax.gather(vector, index[None], _ONE_ENTRY, (1,), mode="promise_in_bounds")


def _as_index(whole: Array) -> Array:
    """A small whole number, from floating point to int32.

    `astype` guards against overflow with branches, which keep a CPU from vectorising the sweep.
    Adding a large power of two instead leaves the number in the lowest bits.
    """
    kind = jnp.finfo(whole.dtype)
    bits = jax.lax.bitcast_convert_type(whole + 2.0**kind.nmant, f"int{kind.bits}")
    return (bits & (2**kind.nmant - 1)).astype(jnp.int32)


def clip(x: Array, lower: Index, upper: Scalar) -> Array:
    """Cheaper than `jnp.clip`, which carries NaN along. Here NaN becomes `lower`."""
    x = jnp.where(x > lower, x, lower)
    return jnp.where(x < upper, x, upper)
