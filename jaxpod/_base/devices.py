"""Mapping a function over many points: in chunks of bounded size, and across devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from . import checks
from .tree import Array

_AXIS = "batch"


def flat_mesh(mesh: Mesh | None) -> Mesh | None:
    """The devices of `mesh` along one axis, whatever its own axes are called."""
    if mesh is None:
        return None
    checks.instance("mesh", mesh, Mesh, "a jax.sharding.Mesh")
    return Mesh(mesh.devices.reshape(-1), (_AXIS,))


def replicate(tree: Any, mesh: Mesh | None) -> Any:
    """Put a whole copy of every leaf on each device."""
    if mesh is None:
        return jax.device_put(tree)
    everywhere = NamedSharding(mesh, PartitionSpec())
    return jax.jit(_identity, out_shardings=everywhere)(tree)


def _identity(tree: Any) -> Any:
    return tree


def shard(function: Callable[[Any], Any], batch: Any, mesh: Mesh | None) -> Any:
    """`function(batch)`, with axis 1 of its arguments and results split over the devices."""
    if mesh is None:
        return function(batch)
    size = jax.tree.leaves(batch)[0].shape[1]
    split = PartitionSpec(None, _AXIS)
    padded = jax.tree.map(lambda leaf: _pad(leaf, mesh.size), batch)
    spread = jax.shard_map(function, mesh=mesh, in_specs=(split,), out_specs=split, check_vma=False)
    return jax.tree.map(lambda leaf: leaf[:, :size], spread(padded))


def map_columns(
    function: Callable[[Array], Array], points: Array, chunk: int, mesh: Mesh | None
) -> Array:
    """A scalar `function` of each column of `points`, at most `chunk` at a time on a device."""

    def in_chunks(local: Array) -> Array:
        size = local.shape[1]
        chunks = -(-size // chunk)
        width = -(-size // chunks)

        def fill(index: Array, results: Array) -> Array:
            # The last chunk overlaps the one before it, which spares a padded copy.
            start = jnp.minimum(index * width, size - width)
            part = jax.lax.dynamic_slice_in_dim(local, start, width, axis=1)
            values = jax.vmap(function, in_axes=1)(part)
            return jax.lax.dynamic_update_slice_in_dim(results, values, start, axis=0)

        if chunks == 1:
            return jax.vmap(function, in_axes=1)(local)[None]
        return jax.lax.fori_loop(0, chunks, jax.checkpoint(fill), jnp.zeros_like(local[0]))[None]

    return replicate(shard(in_chunks, points, mesh), mesh)[0] if mesh else in_chunks(points)[0]


def _pad(array: Array, multiple: int) -> Array:
    widths = [(0, 0)] * array.ndim
    widths[1] = (0, -array.shape[1] % multiple)
    return jnp.pad(array, widths, mode="edge")
