"""Slopes that stay finite where a function has a kink or masks a singularity.

JAX gives NaN for the slope of `norm(v) * v` at rest, of `sqrt(maximum(h, 0))` below zero, and of
`where(x > 0, log(x), 0)` on its masked side: an infinite factor meets a zero one. Here each such
operation keeps its value, and has the slope zero wherever its own is not finite.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp

from .tree import Array

# Where an operation has a finite value but no finite derivatives.
_CUSPS: dict[str, Callable[..., Array]] = {
    "sqrt": lambda x: x == 0,
    "cbrt": lambda x: x == 0,
    "asin": lambda x: abs(x) == 1,
    "acos": lambda x: abs(x) == 1,
    "atan2": lambda y, x: (x == 0) & (y == 0),
    "pow": lambda x, power: (x == 0) & (power % 1 != 0),
}
# These have no finite value there either, so they matter only if something masks that value.
_POLES = {"div": 1, "log": 0, "log1p": 0, "rsqrt": 0}  # the operand that has the pole
_CALLS = {"jit", "closed_call", "checkpoint", "remat2"}
_LOOPS = {"scan", "while", "cond"}


def with_finite_slopes(closed: Any) -> Any:
    """Rewrite a closed jaxpr. If it needs nothing, return it as it is."""
    return _rewritten(closed, [True] * len(closed.in_avals), _has_masks(closed))


def _rewritten(program: Any, is_varying: Sequence[bool], has_masks: bool) -> Any:
    jaxpr = getattr(program, "jaxpr", program)
    varying = {id(var) for var, is_so in zip(jaxpr.invars, is_varying, strict=True) if is_so}
    equations = []
    for equation in jaxpr.eqns:
        if any(moving := [id(each) in varying for each in equation.invars]):
            varying.update(map(id, equation.outvars))
            equation = _guarded(equation, moving, has_masks)
        equations.append(equation)
    if all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True)):
        return program
    new = jaxpr.replace(eqns=equations)
    return new if program is jaxpr else program.replace(jaxpr=new)


def _guarded(equation: Any, is_varying: list[bool], has_masks: bool) -> Any:
    name, operands = equation.primitive.name, equation.invars
    if name in _CALLS | _LOOPS:

        def inner(part: Any) -> Any:
            if not hasattr(part, "eqns"):
                return part
            count = len(getattr(part, "jaxpr", part).invars)
            return _rewritten(part, is_varying if name in _CALLS else [True] * count, has_masks)

        old = {key: value for key, value in equation.params.items() if _programs(value)}
        new = jax.tree.map(inner, old)
        is_same = all(a is b for a, b in zip(*map(jax.tree.leaves, (old, new)), strict=True))
        return equation if is_same else equation.replace(params=equation.params | new)
    if not all(_is_real(each) for each in operands):
        return equation
    is_pole = has_masks and name in _POLES and is_varying[_POLES[name]]
    if name == "pow" and isinstance(operands[1], jax.extend.core.Literal):
        is_cusp = operands[1].val % 1 != 0
    else:
        is_cusp = name in _CUSPS and (name != "pow" or is_varying[0])
    if not (is_pole or is_cusp):
        return equation

    def operation(*values: Array) -> Array:
        fixed = jax.lax.stop_gradient(values)
        result = equation.primitive.bind(*fixed, **equation.params)
        is_singular = ~jnp.isfinite(result)
        if is_cusp:
            is_singular |= _CUSPS[name](*(jnp.broadcast_to(x, result.shape) for x in fixed))
        safe = (jnp.where(is_singular, 0.5, jnp.broadcast_to(x, result.shape)) for x in values)
        return jax.lax.select(
            is_singular, result, equation.primitive.bind(*safe, **equation.params)
        )

    (call,) = jax.make_jaxpr(jax.jit(operation))(*(each.aval for each in operands)).eqns
    return call.replace(invars=operands, outvars=equation.outvars)


def _has_masks(jaxpr: Any) -> bool:
    return any(
        (equation.primitive.name in ("select_n", "max", "min") and _is_real(equation.outvars[0]))
        or any(_has_masks(each) for value in equation.params.values() for each in _programs(value))
        for equation in jaxpr.eqns
    )


def _programs(parameter: Any) -> list[Any]:
    parts = parameter if isinstance(parameter, tuple) else [parameter]
    return [each for each in parts if hasattr(each, "eqns")]


def _is_real(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)
