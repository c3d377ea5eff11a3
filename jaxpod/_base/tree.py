"""Frozen dataclasses as pytrees, and small helpers on arrays and trees."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from types import UnionType
from typing import (
    TYPE_CHECKING,
    Any,
    Generic,
    Protocol,
    TypeAlias,
    TypeVar,
    cast,
    dataclass_transform,
)

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

# NumPy on the way in, so that building a problem compiles nothing; JAX arrays or tracers after.
Array: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = Array | float | np.floating
Index: TypeAlias = Array | int | np.integer
# What the public edge turns into an array: a number, or lists or tuples of numbers or arrays.
Numbers: TypeAlias = float | np.floating | np.integer | Sequence["Array | Numbers"]

T = TypeVar("T")

_LARGEST_FUSED = 2048
_core: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
_trace_state = _core.get_opaque_trace_state  # It moved in JAX 0.10.


class SparseMatrix(Protocol):
    """Any of SciPy's sparse arrays and matrices."""

    def tocsr(self) -> Any: ...


class Given(Generic[T]):
    """Annotates a field that is read as `T`, but may also be given as `Numbers`.

    To a type checker it is a descriptor. None is ever made: `__post_init__` does the converting.
    """

    if TYPE_CHECKING:

        def __get__(self, node: object, owner: object = None) -> T: ...
        def __set__(self, node: object, value: T | Numbers | SparseMatrix) -> None: ...


def given(*, default: Any) -> Any:
    """A default that is replaced before the field is read."""
    return dataclasses.field(default=default)


def static(**options: Any) -> Any:
    """A field that belongs to the tree's structure: changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, given, static))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree.

    Unflattening skips `__post_init__`: input is checked once, and JAX may put anything in a leaf.
    """
    dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    fields = dataclasses.fields(cast(Any, cls))
    fixed = [field.name for field in fields if field.metadata.get("static")]
    moving = [field.name for field in fields if field.name not in fixed]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, x) for x in moving], tuple([getattr(node, x) for x in fixed])

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)
        vars(node).update(zip([*moving, *fixed], [*children, *structure], strict=True))
        return node

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def assign(node: object, **values: Any) -> None:
    """Store checked values from the `__post_init__` of a frozen dataclass."""
    vars(node).update(values)


def updated(node: T, **values: Any) -> T:
    """A copy with other fields. Unlike `dataclasses.replace`, it checks no value again."""
    for name in values:
        if isinstance(getattr(type(node), name, None), property):  # It would hide the new value.
            raise AttributeError(f"{name} is a property of {type(node).__name__}, not a field.")
    changed = copy.copy(node)
    vars(changed).update(values)
    return changed


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let a function pass through `jit`. One that is a pytree already keeps its leaves."""
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function


def cached_arrays(most: int | None) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Remember the NumPy arrays that a function returns, and hand out new views of them.

    JAX 0.10 remembers by identity how it converted an array, and so would reuse a float32 copy
    after a switch to float64.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        cached = functools.lru_cache(most)(function)
        return functools.wraps(function)(lambda *key: jax.tree.map(np.ndarray.view, cached(*key)))

    return decorate


def take(tree: T, index: Index) -> T:
    """One entry along the leading axis of every leaf."""
    return jax.tree.map(
        lambda leaf: jax.lax.dynamic_index_in_dim(leaf, index, keepdims=False), tree
    )


def mapped(tree: T, kind: type[Any] | UnionType, change: Callable[[Any], Any]) -> T:
    """Change each node of one kind, wherever it lies in a tree."""

    def is_so(node: Any) -> bool:
        return isinstance(node, kind)

    return jax.tree.map(lambda node: change(node) if is_so(node) else node, tree, is_leaf=is_so)


def stacked(trees: Sequence[T]) -> T:
    """Join trees along a new leading axis."""
    return jax.tree.map(lambda *leaves: numpy_for(leaves).stack(leaves), *trees)


def select(condition: Any, yes: T, no: T) -> T:
    """`jnp.where` on every leaf of two trees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def unstacked(tree: T) -> list[T]:
    count = len(jax.tree.leaves(tree)[0])
    return [jax.tree.map(lambda leaf, index=index: leaf[index], tree) for index in range(count)]


def small_product(matrix: Array, other: Array) -> Array:
    """`matrix @ other`, as a fused loop where a library call would cost more than the sum."""
    if getattr(matrix, "size", np.inf) > _LARGEST_FUSED:  # A sparse one has no size.
        return matrix @ other
    if other.ndim == 1:
        return jnp.sum(matrix * other[None], axis=1)
    return jnp.sum(matrix[:, :, None] * other[None], axis=1)


def numpy_for(*trees: Any) -> Any:
    """`jax.numpy` if it must be, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(*trees) else np


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def concatenated(trees: Sequence[T]) -> T:
    """Join trees of NumPy arrays along their leading axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def is_outermost() -> bool:
    """Tell whether no transformation of JAX is under way."""
    state = _trace_state()
    with jax.core.eval_context():
        return state == _trace_state()
