"""Arrays by step, padded so that nearby numbers of steps share a program.

The host pads a program's arguments and trims its results. The program loops only over the true
steps, whose number is traced. An array that it merely indexes is right whether it is padded or not.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .tree import Array, Index, numpy_for, take, updated

T = TypeVar("T")

_LONGEST_DOUBLED = 256
_AXES: dict[type, dict[str, int]] = {}


def by_step(**axes: int) -> Callable[[type[T]], type[T]]:
    """Name a pytree's fields that have a row for each step, and that axis, counted from the end.

    A single row stands for every step, and stays single. A static field is the number of rows.
    """

    def register(cls: type[T]) -> type[T]:
        _AXES[cls] = axes
        return cls

    return register


def spare(steps: int) -> int:
    """Count the rows that bring so many steps to a power of two, or to a round number."""
    return -steps % min(2 ** (steps - 1).bit_length(), _LONGEST_DOUBLED)


def padded(tree: T, steps: int) -> T:
    """Repeat the last row of each field that is `by_step`."""
    return _resized(tree, spare(steps))


def trimmed(tree: T, steps: int) -> T:
    """Undo `padded`."""
    return _resized(tree, -spare(steps))


def filled(array: Any, steps: int, axis: int = 0) -> Array:
    """Give a bare array the rows that so many steps have when they are padded."""
    return with_rows(array, steps + spare(steps), axis)


def with_rows(array: Any, count: int, axis: int = 0) -> Array:
    """Cut an array to so many rows, or repeat its last one."""
    xp, rows = numpy_for(array), np.minimum(np.arange(count), np.shape(array)[axis] - 1)
    return xp.take(xp.asarray(array), rows, axis)


def _resized(tree: Any, change: int) -> Any:
    def resized(value: Any, axis: int | None) -> Any:
        if axis is None or value is None:
            return _resized(value, change)
        if isinstance(value, int):
            return value + change
        rows = value.shape[axis]
        return value if rows == 1 else with_rows(value, rows + change, axis)

    def visit(node: Any) -> Any:
        if (axes := _AXES.get(type(node))) is None:
            return node
        fields = node._asdict() if hasattr(node, "_asdict") else vars(node)
        fields = {name: resized(value, axes.get(name)) for name, value in fields.items()}
        return node._replace(**fields) if hasattr(node, "_replace") else updated(node, **fields)

    return jax.tree.map(visit, tree, is_leaf=lambda node: type(node) in _AXES) if change else tree


def scan_to(
    length: Index, step: Callable, carry: Any, inputs: Any, reverse: bool = False
) -> tuple[Any, Any]:
    """Scan the first `length` inputs, which may be traced. The outputs of the rest are zero."""
    step, count = jax.jit(step), len(jax.tree.leaves(inputs)[0])  # Jitted to be traced only once.
    shapes = jax.eval_shape(step, carry, take(inputs, 0))[1]

    def turn(index: Array, state: tuple) -> tuple:
        k = length - 1 - index if reverse else index
        carry, outputs = step(state[0], take(inputs, k))
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=k, axis=0)
        return carry, jax.tree.map(put, state[1], outputs)

    outputs = jax.tree.map(lambda each: jnp.zeros((count, *each.shape), each.dtype), shapes)
    return jax.lax.fori_loop(0, length, turn, (carry, outputs))
