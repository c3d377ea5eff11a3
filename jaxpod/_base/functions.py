"""A user's JAX function at the public edge, where it is checked and staged."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .checks import NOT_TRACEABLE, unmasked
from .differentiation import NOT_DIFFERENTIABLE
from .layout import Misshapen, OfFlat
from .staged import Staged, one_mode_parts, staged
from .tree import Array, assign, is_traced

T = TypeVar("T")

_LEARN = "For a simulator outside JAX, use jaxpod.learn, or jaxpod.fit_model on its logged runs."


def checked_function(
    name: str, given: Callable[..., Any], *shapes: tuple[int, ...], shape: Any
) -> Staged:
    """Stage a function of arguments of `shapes`, which must return a real array of any `shape`."""
    if isinstance(given, Staged) and given.structure.signature.shapes == shapes:
        return given
    try:
        function = staged(functools.partial(_as_array, name, given), *shapes)
    except NOT_TRACEABLE as error:
        raise ValueError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy, with jnp.where in place of "
            "`if`, and with jax.experimental.sparse.BCOO.from_scipy_sparse(D) for a SciPy matrix D."
            f" {_LEARN}"
        ) from error
    except Misshapen as error:
        raise ValueError(f"{name} {error}") from None
    except (TypeError, ValueError, IndexError) as error:
        takes = ", ".join("yut"[: len(shapes)])
        shown = f"{given.layout} and {shapes[1:]}" if isinstance(given, OfFlat) else shapes
        raise ValueError(
            f"{name} must take ({takes}), of shapes {shown}, but fails: {error}"
        ) from error
    result = function.structure.results
    if shape not in (None, result.shape) or jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise ValueError(
            f"{name} must return a real array of shape {'(q,)' if shape is None else shape}, "
            f"not {result.dtype} of shape {result.shape}."
        )
    if function.structure.source is not None:
        # Outside the pytree, so that it is lost if a transformation may have changed the leaves.
        assign(
            function, again=functools.partial(checked_function, name, given, *shapes, shape=shape)
        )
    return function


def as_of_now(tree: T) -> T:
    """Stage again the user's functions in a tree, and give it as it is unless they have changed."""
    old, structure = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, Staged))
    new = [x.again() if isinstance(x, Staged) and hasattr(x, "again") else x for x in old]
    return tree if all(map(_are_same, old, new)) else jax.tree.unflatten(structure, new)


def _are_same(old: Any, new: Any) -> bool:
    return old is new or (
        old.structure == new.structure
        and not is_traced(new)
        and jax.tree.all(jax.tree.map(np.array_equal, old.constants, new.constants))
    )


def check_differentiable(name: str, function: Callable[..., Array], *arguments: Array) -> None:
    """Refuse a function that cannot be differentiated in its first two arguments."""
    *point, t = arguments
    if any(one_mode_parts(function)):  # It was tried when it was staged.
        return

    def both(*point: Array) -> Any:
        value, change = jax.linearize(lambda *at: function(*at, t), *point)
        return jax.jvp(lambda *at: function(*at, t), point, point), jax.linear_transpose(
            change, *point
        )(value)

    try:
        jax.eval_shape(both, *point)
    except NOT_DIFFERENTIABLE as error:
        raise ValueError(
            f"JAX cannot differentiate {name}, forwards or in reverse: {error} {_LEARN}"
        ) from error


def _as_array(name: str, function: Callable[..., Any], *arguments: Array) -> Array:
    return jnp.asarray(unmasked(name, function(*arguments)))
