"""Two rewrites of a jaxpr that uses Equinox, as diffrax does. Any other jaxpr is returned as it is.

Its operations are known by their names and files, so that Equinox is no dependency.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun

from .tree import Array


def without_checkpoints(jaxpr: Any) -> Any:
    """Turn checkpointed loops back into plain ones, which have forward mode."""

    def plain(equation: Any) -> Any:
        body = equation.params.get("call_jaxpr")
        if equation.primitive.name != "custom_vjp_call" or not _is_checkpointed_loop(body):
            return equation
        return _calling(jaxpr_as_fun(body), equation)

    return _rewritten(jaxpr, plain)


def with_nan_for_errors(jaxpr: Any) -> Any:
    """Give NaN where `error_if` would raise, so that one run that blows up cannot end a solve."""

    def quiet(equation: Any) -> Any:
        if equation.params.get("name") != "branched_error_if_impl":
            return equation
        closed = equation.params["jaxpr"]
        body, names = closed.jaxpr, [each.primitive.name for each in closed.eqns]
        if "unvmap_any" not in names:
            return equation
        # The test is taken from before it is shared among the members of a batch.
        (failed,) = body.eqns[names.index("unvmap_any")].invars
        unchecked = _rewritten(body.replace(outvars=[failed, *body.outvars]), _passed)

        def evaluate(*operands: Array) -> list[Array]:
            has_failed, *results = jax.core.eval_jaxpr(unchecked, closed.consts, *operands)
            return [
                jnp.where(has_failed.any(), jnp.nan, x) if x.dtype.kind in "fc" else x
                for x in map(jnp.asarray, results)
            ]

        return _calling(evaluate, equation)

    return _rewritten(jaxpr, quiet)


def _passed(equation: Any) -> Any:
    """Take the branch in which a check passes, in its derivative too."""
    if equation.primitive.name == "cond":
        return _calling(lambda _, *at: jaxpr_as_fun(equation.params["branches"][0])(*at), equation)
    if equation.primitive.name == "custom_jvp_call":
        return _calling(jaxpr_as_fun(equation.params["call_jaxpr"]), equation)
    return equation


def _is_checkpointed_loop(program: Any) -> bool:
    bodies = (each.params["body_jaxpr"] for each in program.eqns if each.primitive.name == "while")
    files = (Path(each.jaxpr.debug_info.func_filename or "") for each in bodies)
    return any(each.match("equinox/*/*/checkpointed.py") for each in files)


def _calling(function: Callable[..., Any], equation: Any) -> Any:
    """Give an equation in which `function` takes this one's place."""
    inputs = (each.aval for each in equation.invars)
    body = jax.make_jaxpr(function)(*inputs)
    call = jax.extend.core.primitives.closed_call_p
    return equation.replace(primitive=call, params={"call_jaxpr": body}, effects=body.effects)


def _rewritten(program: Any, change: Callable[[Any], Any]) -> Any:
    """Apply a change to every equation, from the innermost out."""
    jaxpr = getattr(program, "jaxpr", program)

    def changed(equation: Any) -> Any:
        old, structure = jax.tree.flatten(equation.params)
        new = [_rewritten(each, change) if hasattr(each, "eqns") else each for each in old]
        if any(a is not b for a, b in zip(old, new, strict=True)):
            equation = equation.replace(params=jax.tree.unflatten(structure, new))
        return change(equation)

    equations = list(map(changed, jaxpr.eqns))
    if all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True)):
        return program
    new = jaxpr.replace(eqns=equations)
    return new if program is jaxpr else program.replace(jaxpr=new)
