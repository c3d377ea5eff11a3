"""A user's JAX function: checked, given finite slopes, and parted from its large constants."""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from .checks import NOT_TRACEABLE, unmasked
from .compiling import precisely
from .differentiation import NOT_DIFFERENTIABLE, OneMode, one_mode_parts, with_both_modes
from .layout import Misshapen, OfFlat
from .slopes import with_finite_slopes
from .tree import Array, as_pytree, is_traced, pytree

_LEARN = "For a simulator outside JAX, use jaxpod.learn, or jaxpod.fit_model on its logged runs."
_LARGE = 2**15  # entries: XLA takes seconds to fold larger constants, in every program anew


@pytree
class Rewritten:
    """A function that is traced at each call, and run with finite slopes and these constants."""

    function: Callable[..., Any]
    constants: list[Array] | None  # stand for the arrays that it closes over

    def __call__(self, *arguments: Any) -> Array:
        traced = _traced(self.function, *arguments)
        constants = traced.consts
        if self.constants is not None and _types(self.constants) == _types(constants):
            constants = self.constants
        jaxpr = with_finite_slopes(traced.jaxpr, len(arguments))
        operands = jax.tree.leaves((self.function, arguments))
        return jax.core.eval_jaxpr(jaxpr, constants, *operands)[0]


def checked_function(
    name: str, given: Callable[..., Any], *shapes: tuple[int, ...], shape: Any
) -> Callable[..., Any]:
    """Check that a function of arguments of `shapes` returns a real array of `shape`, if given.

    The result is a pytree. Any traced numbers that the function closes over become its leaves, or
    they would escape their transformation through a cache of compiled code. So do large arrays.
    """
    given = as_pytree(given)
    arguments = [jax.ShapeDtypeStruct(each, jnp.result_type(float)) for each in shapes]
    try:
        traced = _traced(given, *arguments, name=name)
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
    (result,) = traced.out_avals
    if shape not in (None, result.shape) or jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise ValueError(
            f"{name} must return a real array of shape {'(q,)' if shape is None else shape}, "
            f"not {result.dtype} of shape {result.shape}."
        )
    if isinstance(given, Rewritten | OneMode):
        return given
    finite = with_finite_slopes(traced.jaxpr, len(shapes))
    if completed := with_both_modes(finite, [*map(_plain, traced.consts), *jax.tree.leaves(given)]):
        return completed
    if is_traced(traced.consts):
        return _with_leaves(finite, traced.consts, given)
    if any(np.size(each) > _LARGE for each in traced.consts):
        return Rewritten(given, [_plain(each) for each in traced.consts])
    return given if finite is traced.jaxpr else Rewritten(given, None)


def check_differentiable(name: str, function: Callable[..., Array], *arguments: Array) -> None:
    """Refuse a function that cannot be differentiated in its first two arguments."""
    *point, t = arguments
    if any(one_mode_parts(function)):  # It was tried when it was wrapped.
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


@precisely
def _traced(function: Callable[..., Any], *arguments: Any, name: str = "The result") -> Any:
    return jax.make_jaxpr(lambda f, *args: jnp.asarray(unmasked(name, f(*args))))(
        function, *arguments
    )


def _with_leaves(jaxpr: Any, constants: list[Array], function: Any) -> Callable[..., Array]:
    """Fix a trace, since the function cannot be called once its closure's trace has ended."""

    def evaluate(constants: list[Array], leaves: list[Array], *args: Array) -> Array:
        closed = jax.extend.core.ClosedJaxpr(jaxpr, constants)
        return jax.extend.core.jaxpr_as_fun(closed)(
            *leaves, *(jnp.asarray(a, float) for a in args)
        )[0]

    return jax.tree_util.Partial(evaluate, list(constants), jax.tree.leaves(function))


def _plain(constant: Any) -> Array:
    return constant if isinstance(constant, jax.Array) else np.asarray(constant)


def _types(arrays: list[Array]) -> list[tuple]:
    return [(np.shape(each), jax.typeof(each).dtype) for each in arrays]
