"""The degree of a JAX function as a polynomial, read from its operations.

Samples cannot show that a function is a polynomial: a penalty or a pulse may lie beyond them all.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core
import numpy as np

from .._base.lifting import scan_counts
from .._base.tree import Array

_CALLS = {"jit", "closed_call", "checkpoint", "remat2"}
_SUMS = """
    add add_any broadcast_in_dim complex concatenate conj copy cumsum device_put fft imag neg pad
    real reduce_sum reduce_window_sum reshape rev slice split squeeze stack sub tile transpose
    unstack
""".split()  # noqa: SIM905
# Linear in these operands together, if the others are constant.
_LINEAR = {
    **dict.fromkeys(_SUMS, slice(None)),
    **dict.fromkeys(["div", "dynamic_slice", "gather", "convert_element_type"], slice(1)),
    **dict.fromkeys(["bcoo_todense", "bcsr_todense", "bcoo_transpose"], slice(1)),
    **dict.fromkeys(["scatter", "scatter-add", "scatter-sub"], slice(0, 3, 2)),
    "dynamic_update_slice": slice(2),
    "select_n": slice(1, None),
    "triangular_solve": slice(1, 2),
    "tridiagonal_solve": slice(3, 4),
}
# Linear in each operand. A sparse matrix's indices are integers, and so constant or of no degree.
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}
_MOST = 64  # Any higher degree counts as none, so that a long loop is soon judged.


def degree(function: Callable[..., Array], arguments: Sequence, degrees: Sequence[float]) -> float:
    """An upper bound, given each argument's own. It is infinite for what may be no polynomial.

    So it is for a function with a derivative rule of its own, which a polynomial's would replace.
    """
    traced = jax.make_jaxpr(lambda *a: function(*a))(*arguments)
    return _of_jaxpr(traced, list(degrees))[0]


def _of_jaxpr(closed: Any, degrees: list[float]) -> list[float]:
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.invars, degrees, strict=True))

    def read(atom: Any) -> float:
        return 0 if isinstance(atom, jax.extend.core.Literal) else known.get(atom, 0)

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if equation.effects:  # Through a reference, anything may come to depend on anything.
            return [math.inf] * len(jaxpr.outvars)
        if not any(operands):
            continue
        found = np.broadcast_to(_of_equation(equation, operands), len(equation.outvars))
        for result, each in zip(equation.outvars, found, strict=True):
            is_number = jax.dtypes.issubdtype(result.aval.dtype, np.inexact)
            known[result] = each if not each or (is_number and each <= _MOST) else math.inf
    return list(map(read, jaxpr.outvars))


def _of_equation(equation: Any, operands: list[float]) -> float | list[float]:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return _of_jaxpr(params.get("jaxpr") or params["call_jaxpr"], operands)
    if name in _PRODUCTS:
        return sum(operands)
    if name in ("square", "integer_pow", "pow"):
        power = _exponent(equation)
        return power * operands[0] if power >= 1 and power % 1 == 0 else math.inf
    if name == "scan":
        return _of_scan(equation, operands)
    if name == "cond" and not operands[0]:
        return np.max([_of_jaxpr(each, operands[1:]) for each in params["branches"]], axis=0)
    linear = _LINEAR.get(name, slice(0))
    if name == "custom_linear_solve":
        linear = slice(sum(params["const_lengths"]), None)
    others = list(operands)
    del others[linear]
    return math.inf if any(others) else max(operands)


def _exponent(equation: Any) -> float:
    """Zero if it is not written out."""
    if equation.primitive.name != "pow":
        return equation.params.get("y", 2)
    power = equation.invars[1]
    return float(power.val) if isinstance(power, jax.extend.core.Literal) else 0


def _of_scan(equation: Any, operands: list[float]) -> list[float]:
    """Iterate on the carry's degrees."""
    body, (first, count) = equation.params["jaxpr"], scan_counts(equation)
    carried = operands[first : first + count]
    while True:
        operands[first : first + count] = carried
        results = _of_jaxpr(body, operands)
        if (later := list(map(max, carried, results))) == carried:
            return carried + results[count:]
        carried = later
