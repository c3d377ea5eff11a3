"""A method of a pytree, made as quick to call from Python as a jitted function can be."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .compiling import precisely
from .tree import is_traced

_SMALL = 8192  # entries: to copy a larger leaf out of a pack takes longer than to pass it alone


def bound(method: Callable[..., Any], tree: Any) -> Callable[..., Any]:
    """Fix the first argument of `method` and jit it. Another tree of that shape compiles nothing.

    JAX spends about a microsecond on every array of a call, so the small ones travel as one.
    """
    if is_traced(tree):
        return functools.partial(precisely(method), tree)
    leaves, structure = jax.tree.flatten(tree)
    kind = jax.dtypes.canonicalize_dtype(float)
    is_small = [jax.numpy.result_type(x) == kind and np.size(x) <= _SMALL for x in leaves]
    shapes = tuple(
        np.shape(x) if is_so else None for x, is_so in zip(leaves, is_small, strict=True)
    )
    small = [np.ravel(np.asarray(x)) for x, is_so in zip(leaves, is_small, strict=True) if is_so]
    large = [x for x, is_so in zip(leaves, is_small, strict=True) if not is_so]
    with jax.ensure_compile_time_eval():  # The first call may come from within a trace.
        arrays = jax.device_put((np.concatenate(small, dtype=kind), *large))
    return functools.partial(_unpacking(method, structure, shapes), arrays)


@functools.lru_cache(64)
def _unpacking(method: Callable[..., Any], structure: Any, shapes: tuple) -> Callable[..., Any]:
    """Jit `method` for a tree whose leaves come in a pack, but for those whose shape is None."""

    def call(arrays: tuple, *args: Any) -> Any:
        (pack, *large), leaves, used = arrays, [], 0
        for shape in shapes:
            if shape is None:
                leaves.append(large.pop(0))
            else:
                leaves.append(pack[used : (used := used + math.prod(shape))].reshape(shape))
        return precisely(method)(structure.unflatten(leaves), *args)

    return jax.jit(call)
