"""Mapping a function over many points: in chunks of bounded size, and across devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from . import checks
from .tree import Array

_AXIS = "batch"
# A loop that splits evenly over the CPU's threads runs twice as fast as one that does not.
_ROUND = 64


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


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


def shard(function: Callable[[Any], Any], batch: Any, axis: int, mesh: Mesh | None) -> Any:
    """`function(batch)`, with `axis` of its arguments and results split over the devices."""
    if mesh is None:
        return function(batch)

    def pad(leaf: Array) -> Array:
        leaf = jnp.moveaxis(leaf, axis, 0)
        return jnp.pad(leaf, [(0, -len(leaf) % mesh.size)] + [(0, 0)] * (leaf.ndim - 1), "edge")

    def local(part: Any) -> Any:
        results = function(jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, axis), part))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, 0), results)

    size, split = jax.tree.leaves(batch)[0].shape[axis], PartitionSpec(_AXIS)
    spread = jax.shard_map(local, mesh=mesh, in_specs=(split,), out_specs=split, check_vma=False)
    results = spread(jax.tree.map(pad, batch))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf[:size], 0, axis), results)


def map_points(
    function: Callable[[Any], Array], points: Any, chunk: int, mesh: Mesh | None
) -> Array:
    """A scalar `function` along the last axis of `points`, `chunk` at a time on each device."""
    on_all = jax.vmap(function, in_axes=-1)

    def in_chunks(local: Any) -> Array:
        size = jax.tree.leaves(local)[0].shape[-1]
        chunks = -(-size // chunk)
        width = min(-(-size // (chunks * _ROUND)) * _ROUND, size)

        def fill(index: Array, results: Array) -> Array:
            # The last chunk overlaps the one before it, which spares a padded copy.
            start = jnp.minimum(index * width, size - width)
            part = jax.tree.map(lambda p: jax.lax.dynamic_slice_in_dim(p, start, width, -1), local)
            # On a CPU, XLA would fuse the work into the update, which runs on one thread. A branch
            # that is always taken keeps them apart.
            if on_cpu():
                values = jax.lax.cond(index < chunks, on_all, lambda _: jnp.zeros(width), part)
            else:
                values = on_all(part)
            return jax.lax.dynamic_update_slice_in_dim(results, values, start, axis=0)

        if chunks == 1:
            return on_all(local)
        return jax.lax.fori_loop(0, chunks, jax.checkpoint(fill), jnp.zeros(size))

    values = shard(in_chunks, points, -1, mesh)
    return values if mesh is None else replicate(values, mesh)
