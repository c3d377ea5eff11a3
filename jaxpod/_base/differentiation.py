"""Both modes of differentiation, for a function that has only one.

A `custom_vjp`, as in diffrax's default, has only reverse mode, and a `while_loop` only forward.
Here the derivative is a linear primitive, which takes one way when it is run and another when it is
transposed. A way that the function lacks goes through its whole Jacobian.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir

from .equinox import with_nan_for_errors, without_checkpoints
from .routine import Constants, Operation
from .tree import Array

NOT_DIFFERENTIABLE = TypeError, ValueError, NotImplementedError


@dataclass(frozen=True, eq=False)
class OneMode:
    """A function of a state and more, which is given once for each mode that it has."""

    forward: Operation | None
    reverse: Operation | None

    def __call__(self, constants: Constants, y: Array, *rest: Array) -> list[Array]:
        # An adaptive solver would spend all its steps on a run that has blown up.
        is_finite = jnp.isfinite(y).all()
        leaves, tree = jax.tree.flatten((constants, jnp.where(is_finite, y, 0), *rest))
        modes = (each and _of_leaves(each, tree) for each in (self.forward, self.reverse))
        return [jnp.where(is_finite, in_both_modes(*modes, *leaves), jnp.nan)]


def modes_of(closed: Any) -> tuple[Any, Any] | None:
    """Give a jaxpr for each mode, of one that lacks a mode or may raise, unless that is futile."""
    if len(closed.out_avals) != 1 or not _names(closed) & {"while", "custom_vjp_call"}:
        return None
    quiet = with_nan_for_errors(closed)
    plain = without_checkpoints(quiet)
    # Checkpoints are there for reverse mode, which takes long to trace.
    has_reverse, has_forward = plain is not quiet or _has_mode(False, quiet), _has_mode(True, plain)
    if not (has_forward or has_reverse) or (has_forward and has_reverse and plain is closed):
        return None
    return plain if has_forward else None, quiet if has_reverse else None


@functools.lru_cache(16)
def _of_leaves(mode: Operation, tree: Any) -> Callable[..., Array]:
    """Jit it, so that JAX remembers each of its transformations."""
    return jax.jit(lambda *leaves: mode(*tree.unflatten(leaves))[0])


def _has_mode(is_forward: bool, closed: Any) -> bool:
    def trial(*inputs: Array) -> Array:
        function, point = _of_moving(
            lambda *at: jax.extend.core.jaxpr_as_fun(closed)(*at)[0], (*range(len(inputs)),), inputs
        )
        if is_forward:
            return jax.jvp(function, (point,), (point,))[1]
        value, pull_back = jax.vjp(function, point)
        return pull_back(value)[0]

    try:  # Forward mode through a `custom_vjp` fails only once it is compiled.
        return "custom_lin" not in _names(jax.make_jaxpr(trial)(*closed.in_avals))
    except NOT_DIFFERENTIABLE:
        return False


def _names(jaxpr: Any) -> set[str]:
    def within(jaxpr: Any) -> Iterator[str]:
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            for part in jax.tree.leaves(list(equation.params.values())):
                yield from within(part) if hasattr(part, "eqns") else ()

    return set(within(jaxpr))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def in_both_modes(forward: Any, reverse: Any, *inputs: Array) -> Array:
    """Evaluate a function that is given once for each mode that it has."""
    return (forward or reverse)(*inputs)


def _derivative(forward: Any, reverse: Any, inputs: tuple, changes: tuple) -> tuple[Array, Array]:
    moving = tuple(i for i, each in enumerate(changes) if not isinstance(each, SymbolicZero))
    value = in_both_modes(forward, reverse, *inputs)
    return value, _linear.bind(
        jnp.concatenate([changes[i].ravel() for i in moving]),
        *inputs,
        apply=functools.partial(_pushed_forward, forward, reverse, moving),
        transposed=functools.partial(_pulled_back, reverse, forward, moving),
        shape=value.shape,
    )


in_both_modes.defjvp(_derivative, symbolic_zeros=True)


def _of_moving(function: Callable, moving: tuple[int, ...], inputs: tuple) -> tuple[Any, Array]:
    """Give the function of one vector, which holds the inputs that move, and that vector."""
    point, unravel = ravel_pytree([inputs[i] for i in moving])

    def of_point(point: jax.Array) -> Array:
        moved = dict(zip(moving, unravel(point), strict=True))
        return function(*(moved.get(i, each) for i, each in enumerate(inputs)))

    return of_point, point


def _pushed_forward(own: Any, other: Any, moving: tuple, inputs: tuple, change: Array) -> Array:
    function, point = _of_moving(own or other, moving, inputs)
    if own is None:
        return jax.jacrev(function)(point) @ change
    return jax.jvp(function, (point,), (change,))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _pulled_back(own: Any, other: Any, moving: tuple, inputs: tuple, costate: Array) -> Array:
    function, point = _of_moving(own or other, moving, inputs)
    if own is None:
        return jnp.tensordot(costate, jax.jacfwd(function)(point), costate.ndim)
    return jax.vjp(function, point)[1](costate)[0]


@_pulled_back.defjvp
def _change_of_pull(own: Any, other: Any, moving: tuple, at: tuple, changes: tuple) -> tuple:
    """Use any forward mode, since a checkpointed loop's reverse pass has no derivative."""
    modes = (None, other) if other else (own, None)
    return jax.jvp(functools.partial(_pulled_back.fun, *modes, moving), at, changes)


def _applied(vector: Array, *inputs: Array, apply: Callable, **_: Any) -> Array:
    return apply(inputs, vector)


def _transposed(costate: Any, vector: Any, *inputs: Array, transposed: Callable, **_: Any) -> list:
    return [transposed(inputs, ad.instantiate_zeros(costate)), *[None] * len(inputs)]


def _batched(operands: list, axes: list, apply: Any, transposed: Any, shape: tuple) -> tuple:
    size = next(each.shape[a] for each, a in zip(operands, axes, strict=True) if a is not None)
    vector, mapped = batching.bdim_at_front(operands[0], axes[0], size), (tuple(axes[1:]), 0)
    ways = {"apply": jax.vmap(apply, mapped), "transposed": jax.vmap(transposed, mapped)}
    return _linear.bind(vector, *operands[1:], **ways, shape=(size, *shape)), 0


def _second_derivative(operands: list, changes: list, **params: Any) -> tuple[Array, Array]:
    changes = list(map(ad.instantiate_zeros, changes))
    return jax.jvp(functools.partial(_applied, **params), list(operands), changes)


_linear = jax.extend.core.Primitive("derivative")
_linear.def_impl(_applied)
_linear.def_abstract_eval(lambda vector, *_, shape, **__: vector.update(shape=shape))
mlir.register_lowering(_linear, mlir.lower_fun(_applied, multiple_results=False))
ad.primitive_transposes[_linear] = _transposed
ad.primitive_jvps[_linear] = _second_derivative
batching.primitive_batchers[_linear] = _batched
