"""States of any shape: a pytree of real or complex arrays, as one flat real vector and back."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import checks
from .tree import Array, as_pytree, is_traced, numpy_for, pytree, static


@dataclasses.dataclass(frozen=True)
class Layout:
    """The leaves follow each other in JAX's order, each by rows, real parts before imaginary."""

    paths: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]
    structure: Any = None  # A law only flattens, and so is saved without the user's classes.

    @classmethod
    def of(cls, like: Any) -> "Layout":
        paths, leaves = _leaves(like)
        if not leaves or not all(_array(each).dtype.kind in "iufc" for each in leaves):
            raise ValueError(
                "like must be an example of the state: an array of real or complex numbers, or a "
                f"pytree of such arrays. It holds {[type(each).__name__ for each in leaves]}."
            )
        shapes, is_complex = tuple(map(np.shape, leaves)), tuple(map(np.iscomplexobj, leaves))
        return cls(paths, shapes, is_complex, jax.tree.structure(like))

    @property
    def sizes(self) -> list[int]:
        return [math.prod(s) * (1 + c) for s, c in zip(self.shapes, self.is_complex, strict=True)]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def is_flat(self) -> bool:
        return self.paths == ("",) and self.shapes == ((self.size,),)

    def flat(self, name: str, states: Any) -> Any:
        """Flatten states, keeping any leading axes. What is flat already is left as it is.

        In a single state, one number may stand for an array, or for them all.
        """
        is_number = isinstance(states, numbers.Number) or getattr(states, "ndim", None) == 0
        leaves = [states] * len(self.paths) if is_number else self._matching(states)
        if leaves is not None:
            if all(np.shape(x) in [(), s] for x, s in zip(leaves, self.shapes, strict=True)):
                leaves = list(map(numpy_for(leaves).broadcast_to, leaves, self.shapes))
            first = np.ndim(leaves[0]) - len(self.shapes[0])
            leading = np.shape(leaves[0])[: max(first, 0)]
            fits = [np.shape(each) for each in leaves] == [leading + s for s in self.shapes]
            # Every array would pass for a batch of scalars.
            is_flat = self.paths == ("",) and self.shapes == ((),) and leading[-1:] == (self.size,)
            if fits and not (is_flat and np.isrealobj(leaves[0])):
                return self._joined(name, leaves, leading)
        if is_shaped(states) or (leaves is not None and self.paths != ("",)):
            raise ValueError(f"{name} holds {_described(states)}, but needs {self}.")
        if np.shape(array := checks.real(name, states, True))[-1:] not in [(), (1,), (self.size,)]:
            raise ValueError(
                f"{name} has shape {array.shape}, but needs {self}, or to be flat with shape "
                f"({self.size},). Several states are stacked along a first axis of each array."
            )
        return states

    def spread(self, name: str, values: Any) -> Any:
        """Flatten real numbers that are given for each leaf, or for each entry of one.

        Each stands for both parts of a complex entry. Anything else is left as it is.
        """
        if (leaves := self._matching(values)) is None:
            if is_shaped(values):
                raise ValueError(f"{name} holds {_described(values)}, but needs {self}.")
            return values
        if self.paths == ("",) and np.shape(leaves[0]) != self.shapes[0]:
            return values
        parts, xp = [], numpy_for(leaves)
        for leaf, shape, is_complex in zip(leaves, self.shapes, self.is_complex, strict=True):
            if np.iscomplexobj(leaf):
                raise ValueError(
                    f"{name} must be real. It holds for both parts of a complex entry."
                )
            if (leaf := checks.real(name, leaf, may_be_infinite=True)).shape not in [(), shape]:
                raise ValueError(f"{name} holds {_described(values)}, but needs {self}.")
            parts += [xp.broadcast_to(leaf, shape).ravel()] * (1 + is_complex)
        return xp.concatenate(parts)

    def shaped(self, y: Array) -> Any:
        """Undo `flat`, along the last axis."""
        xp, leaves = np if isinstance(y, np.ndarray) else jnp, []
        parts = xp.split(y, np.cumsum(self.sizes)[:-1], axis=-1)
        for part, shape, is_complex in zip(parts, self.shapes, self.is_complex, strict=True):
            half = part.shape[-1] // 2
            leaf = part[..., :half] + 1j * part[..., half:] if is_complex else part
            leaves.append(leaf.reshape(y.shape[:-1] + shape))
        return self.structure.unflatten(leaves)

    def _matching(self, tree: Any) -> list[Any] | None:
        """Give the leaves if they have these paths. A list of numbers may stand for an array."""
        for is_leaf in None, lambda node: isinstance(node, list):
            paths, leaves = _leaves(tree, is_leaf)
            if paths == self.paths:
                return [_array(each) if isinstance(each, list) else each for each in leaves]
        return None

    def _joined(self, name: str, leaves: list[Any], leading: tuple[int, ...]) -> Array:
        xp, parts = numpy_for(leaves), []
        for path, leaf, is_complex in zip(self.paths, leaves, self.is_complex, strict=True):
            leaf = xp.asarray(checks.unmasked(name, leaf)).reshape(*leading, -1)
            if np.iscomplexobj(leaf) and not is_complex:
                raise ValueError(f"{name}{path} is complex, but is real in `like`.")
            parts += [leaf.real, leaf.imag] if is_complex else [leaf]
        return xp.concatenate(parts, axis=-1)

    def __str__(self) -> str:
        return _listed(self.paths, self.shapes, self.is_complex)


def flattened(layout: Layout | None, name: str, states: Any) -> Any:
    return states if layout is None or states is None else layout.flat(name, states)


def for_a_law(layout: Layout | None) -> Layout | None:
    return layout and dataclasses.replace(layout, structure=None)


def is_shaped(value: Any) -> bool:
    """Tell whether a value is more than real numbers, so that only a layout can flatten it."""
    if type(value) in (list, tuple):
        has_arrays = type(value) is tuple and any(getattr(each, "ndim", 0) for each in value)
        return has_arrays or any(is_shaped(each) for each in value if type(each) is not float)
    is_complex = isinstance(value, complex) or getattr(value, "dtype", "") in ("c8", "c16")
    return is_complex or (value is not None and not jax.tree_util.all_leaves([value]))


class Misshapen(ValueError):
    """A function's result is no state."""


@pytree
class OfFlat:
    """A user's function of a shaped state, as one of the flat vector."""

    function: Callable[..., Any]
    layout: Layout = static()
    returns_state: bool = static(default=False)

    def __call__(self, y: Array, *rest: Any) -> Any:
        value = self.function(self.layout.shaped(y), *rest)
        if not self.returns_state:
            return value
        paths, leaves = _leaves(value)
        if (paths, tuple(map(np.shape, leaves))) != (self.layout.paths, self.layout.shapes):
            raise Misshapen(f"returns {_described(value)}, but `like` is {self.layout}.")
        return jnp.asarray(self.layout._joined("Its result", leaves, ()), float)


@pytree
class OfShaped:
    """The inverse of `OfFlat`."""

    function: Callable[..., Any]
    layout: Layout = static()

    def __call__(self, state: Any, *rest: Any) -> Any:
        return self.function(self.layout.flat("The state", state), *rest)


def of_flat(layout: Layout | None, function: Any, returns_state: bool = False) -> Any:
    """Let a function of the shaped state take the flat one. Anything else is left as it is."""
    if layout is None or not callable(function):
        return function
    return OfFlat(as_pytree(function), layout, returns_state)


def of_shaped(layout: Layout | None, function: Any) -> Any:
    return function if layout is None or not callable(function) else OfShaped(function, layout)


def _leaves(tree: Any, is_leaf: Any = None) -> tuple[tuple[str, ...], list[Any]]:
    pairs = jax.tree_util.tree_flatten_with_path(tree, is_leaf)[0]
    return tuple(jax.tree_util.keystr(path) for path, _ in pairs), [leaf for _, leaf in pairs]


def _array(value: Any) -> Any:
    return jnp.asarray(value) if is_traced(value) else np.asarray(value)


def _described(tree: Any) -> str:
    paths, leaves = _leaves(tree)
    return _listed(paths, tuple(map(np.shape, leaves)), tuple(map(np.iscomplexobj, leaves)))


def _listed(paths: tuple, shapes: tuple, is_complex: tuple, most: int = 6) -> str:
    parts = [
        f"{path + ': ' if path else ''}{'complex' if is_so else 'real'} of shape {shape}"
        for path, shape, is_so in zip(paths, shapes, is_complex, strict=True)
    ]
    return "{" + ", ".join(parts[:most] + ["..."] * (len(parts) > most)) + "}"
