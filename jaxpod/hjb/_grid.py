"""A uniform grid on [−1, 1]^rank, and multilinear interpolation on it."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from .._base.tree import Array


def grid_points(shape: Sequence[int]) -> Array:
    """The nodes in row-major order, shape (rank, nodes)."""
    axes = [jnp.linspace(-1.0, 1.0, nodes) for nodes in shape]
    return jnp.stack(jnp.meshgrid(*axes, indexing="ij")).reshape(len(shape), -1)


def position(x: Array, nodes: int) -> Array:
    """A coordinate, counted in cells from the first node."""
    return (x + 1) * ((nodes - 1) / 2)


def interpolate(table: Array, x: Array) -> Array:
    """`table` at the point x, and constant beyond its edges.

    `x` indexes the table's leading axes. Any axes that are left come back whole.
    """
    shape = table.shape[: len(x)]
    flat = jnp.reshape(table, (-1, *table.shape[len(x) :]))
    strides = [np.uint32(np.prod(shape[axis + 1 :])) for axis in range(len(shape))]
    first, weights = jnp.uint32(0), []
    for axis, nodes in enumerate(shape):
        place = jnp.clip(position(x[axis], nodes), 0, nodes - 1)
        cell = jnp.minimum(jnp.floor(place), nodes - 2)
        first += cell.astype(jnp.int32).astype(jnp.uint32) * strides[axis]
        weights.append(place - cell)

    def blend(axis: int, offset: np.uint32) -> Array:
        if axis == len(shape):
            return flat.at[first + offset].get(mode="promise_in_bounds")
        low, high = blend(axis + 1, offset), blend(axis + 1, offset + strides[axis])
        return low + weights[axis] * (high - low)

    return blend(0, np.uint32(0))
