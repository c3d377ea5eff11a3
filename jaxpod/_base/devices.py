"""Mapping a function over many points: in chunks of bounded size, and across devices."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from . import checks
from .tree import Array, is_outermost, is_traced

T = TypeVar("T")

MESH: contextvars.ContextVar[Mesh | None] = contextvars.ContextVar("mesh", default=None)

_AS_ACCELERATOR = contextvars.ContextVar("as_accelerator", default=False)
_AXIS = "batch"
# A loop that splits evenly over the CPU's threads runs twice as fast as one that does not.
_ROUND = 64


def on_cpu() -> bool:
    """Choose between the two paths: a CPU's, and the one that batches for an accelerator.

    Every difference between them asks here: the sparse solver, the batches and the ensemble.
    """
    return jax.default_backend() == "cpu" and not _AS_ACCELERATOR.get()


@contextlib.contextmanager
def as_accelerator() -> Iterator[None]:
    """Take an accelerator's path on any device. A model keeps the path that it was built on."""
    token = _AS_ACCELERATOR.set(True)
    try:
        yield
    finally:
        _AS_ACCELERATOR.reset(token)


@contextlib.contextmanager
def using(mesh: Mesh | None) -> Iterator[None]:
    """Let `shard` split work over `mesh`, or over the one that `jax.set_mesh` has set."""
    if mesh is not None:
        checks.instance("mesh", mesh, Mesh, "a jax.sharding.Mesh")
    with contextlib.ExitStack() as stack:
        if not jax.sharding.get_abstract_mesh().empty:
            if is_outermost():
                mesh = jax.sharding.get_mesh() if mesh is None else mesh
                # The user's axes may be explicit, which would type every array of ours by them.
                # Before JAX 0.10, None does not stand for this empty mesh.
                stack.enter_context(jax.set_mesh(Mesh(np.empty((), object), ())))
            else:  # A transformation has fixed the devices already.
                mesh = None
        flat = None if mesh is None else Mesh(mesh.devices.reshape(-1), (_AXIS,))
        stack.callback(MESH.reset, MESH.set(flat))
        yield


def on_device(tree: T) -> T:
    """Move the host's arrays. `device_put` alone refuses one that spans several processes."""
    leaves, structure = jax.tree.flatten(tree)
    moved = iter(jax.device_put([each for each in leaves if not isinstance(each, jax.Array)]))
    leaves = [each if isinstance(each, jax.Array) else next(moved) for each in leaves]
    return jax.tree.unflatten(structure, leaves)


def released(tree: T) -> T:
    """A result on the device that is tied to no mesh, so that it can be used under any."""
    if is_traced(tree):
        return tree
    return jax.device_put(tree if MESH.get() is None else jax.device_get(tree))


def shard(function: Callable[[Any], Any], batch: Any, axis: int) -> Any:
    """`function(batch)`, with `axis` split over the devices. Each gets the whole result."""
    if (mesh := MESH.get()) is None:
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
    results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf[:size], 0, axis), results)


def map_points(function: Callable[[Any], Array], points: Any, chunk: int) -> Array:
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

    return shard(in_chunks, points, -1)
