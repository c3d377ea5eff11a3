"""Lifting the numbers out of a jaxpr, which leaves a `Routine` that any others can be given to."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core
import numpy as np

from . import routine
from .routine import Bind, Constants, Operation, Routine, inexact, with_exact

CALLS = {"jit", "closed_call"}
# A rule may call its own function, and so never end. A solve takes up to three derivatives.
_ORDERS = 4
_TOO_DEEP = routine.Refusal(
    NotImplementedError,
    f"jaxpod keeps a function's own derivative rules up to order {_ORDERS}. For a higher "
    "derivative, write it without such rules.",
)


class _Known(NamedTuple):
    """A value that no operation computes. What becomes of it depends on where it is used."""

    value: Any


class Lifter:
    """Turns jaxprs into routines, and gathers the constants that they read."""

    def __init__(self) -> None:
        self.scalars: list[float] = []
        self.arrays: list[Any] = []
        self.places: dict[int, tuple[int, Any]] = {}  # by id, with the array that keeps it taken
        self.rules: dict[tuple, Operation] = {}  # which the two modes of a function share

    @property
    def constants(self) -> Constants:
        return Constants(np.array(self.scalars, float), self.arrays)

    def routine(self, jaxpr: Any, orders: int = _ORDERS) -> Routine:
        """Lift a jaxpr, with so many `orders` of its derivative rules."""
        writer = _Writer(self, len(getattr(jaxpr, "jaxpr", jaxpr).invars), orders)
        results = tuple(map(writer.place, writer.inline(jaxpr, range(writer.count))))
        return Routine(tuple(writer.steps), results)

    def read(self, value: Any) -> Operation:
        """Give the operation that stands for a known value."""
        is_traced, dtype = isinstance(value, jax.core.Tracer), value.dtype
        if not is_traced and not value.shape and jax.dtypes.issubdtype(dtype, np.floating):
            if not np.isfinite(number := float(value)):
                return routine.Literal(np.asarray(value))
            self.scalars.append(number)
            return routine.ReadScalar(len(self.scalars) - 1, dtype)
        if not is_traced and not (
            isinstance(dtype, np.dtype) and (value.shape or inexact([value]))
        ):
            return routine.Literal(value)
        if id(value) not in self.places:
            self.places[id(value)] = len(self.arrays), value
            # A copy, since its owner may change a NumPy array in place.
            self.arrays.append(value if isinstance(value, jax.Array) else np.array(value))
        return routine.ReadArray(self.places[id(value)][0], dtype)

    def operation(self, equation: Any, orders: int, is_held: list[bool]) -> Operation:
        """Lift the programs within an equation. Those of any other kind keep their numbers.

        An operand `is_held` if its gradient has been stopped, or would raise an error.
        """
        name, params = equation.primitive.name, equation.params

        inner = functools.partial(self.routine, orders=orders)

        if name == "scan":
            settings = params["length"], params["reverse"], params["unroll"]
            return routine.Scan(inner(params["jaxpr"]), *scan_counts(equation), *settings)
        if name == "while":
            counts = params["cond_nconsts"], params["body_nconsts"]
            return routine.While(inner(params["cond_jaxpr"]), inner(params["body_jaxpr"]), counts)
        if name == "cond" and not params.get("branches_platforms"):
            return routine.Switch(tuple(map(inner, params["branches"])))
        if name in ("checkpoint", "remat2"):
            return routine.Checkpoint(inner(params["jaxpr"]))
        if name == "custom_linear_solve" and all(params["jaxprs"]):
            counts = tuple(params["const_lengths"])
            if len(equation.outvars) == len(equation.invars) - sum(counts):  # It has no `aux`.
                return routine.LinearSolve(tuple(map(inner, params["jaxprs"])), counts)
        if name in ("custom_jvp_call", "custom_vjp_call") and not orders:
            return routine.CustomJVP(inner(params["call_jaxpr"]), _TOO_DEEP)
        if name == "custom_jvp_call":
            if (key := (params["jvp_jaxpr_fun"], orders)) not in self.rules:
                self.rules[key] = self._custom_jvp(equation, orders)
            return self.rules[key]
        if name == "custom_vjp_call":
            return self._custom_vjp(equation, orders, is_held)
        return Bind(equation.primitive, params)

    def _custom_jvp(self, equation: Any, orders: int) -> Operation:
        call, types = _as_function(equation)

        def rule(operands: list, tangents: list) -> tuple[list, list]:
            results, changes = jax.jvp(call, operands, with_exact(operands, tangents))
            return results, inexact(changes)

        lifted: Operation
        try:
            lifted = self.routine(jax.make_jaxpr(rule)(types, inexact(types)), orders - 1)
        except Exception as error:  # It is the user's code, which may never have to run.
            if len(inexact(types)) > 1:  # It may work where only some of them move.
                return Bind(equation.primitive, equation.params)
            lifted = routine.Refusal(NotImplementedError, str(error))
        return routine.CustomJVP(self.routine(equation.params["call_jaxpr"], 0), lifted)

    def _custom_vjp(self, equation: Any, orders: int, is_held: list[bool]) -> Operation:
        call, types = _as_function(equation)
        own = range(equation.params["num_consts"], len(types))
        moving = tuple(i for i in own if inexact([types[i]]) and not is_held[i])

        def forward(*operands: Any) -> tuple[list, Callable]:
            def of_moving(*values: Any) -> list:
                given = dict(enumerate(operands)) | dict(zip(moving, values, strict=True))
                return call(*given.values())

            return jax.vjp(of_moving, *(operands[i] for i in moving))

        with contextlib.suppress(Exception):  # Likewise.
            there, (results, saved) = jax.make_jaxpr(forward, return_shape=True)(*types)
            back = jax.make_jaxpr(lambda pull, costates: pull(with_exact(results, costates)))
            passes = [self.routine(x, orders - 1) for x in (there, back(saved, inexact(results)))]
            value = self.routine(equation.params["call_jaxpr"], 0)
            return routine.CustomVJP(value, passes[0], passes[1], moving)
        return Bind(equation.primitive, equation.params)


class _Writer:
    """The steps of one routine so far, and how many values they make."""

    def __init__(self, lifter: Lifter, operands: int, orders: int) -> None:
        self.lifter, self.count, self.orders = lifter, operands, orders
        self.steps: list[tuple[Operation, tuple[int, ...]]] = []
        self.held: set[int] = set()

    def inline(self, closed: Any, operands: Sequence[int | _Known]) -> list[int | _Known]:
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.invars, operands, strict=True))
        values.update(zip(jaxpr.constvars, map(_Known, getattr(closed, "consts", ())), strict=True))

        def read(atom: Any) -> int | _Known:
            if isinstance(atom, jax.extend.core.Literal):
                return _Known(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
            return values[atom]

        for equation in jaxpr.eqns:
            results = self.equation(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def equation(self, equation: Any, operands: list[int | _Known]) -> Sequence[int | _Known]:
        name, params = equation.primitive.name, equation.params
        if name in CALLS:
            return self.inline(params.get("jaxpr") or params["call_jaxpr"], operands)
        # So 2, 2.0 and np.float64(2) leave one structure.
        if name == "convert_element_type":
            if equation.invars[0].aval.dtype == (dtype := params["new_dtype"]):
                return operands
            if (number := _real_number(operands[0])) is not None and inexact([np.zeros(0, dtype)]):
                return [_Known(number.astype(dtype))]
        # A whole exponent makes a polynomial, and compiles to products.
        if name == "pow" and (power := _real_number(operands[1])) is not None and power % 1 == 0:
            operands = [operands[0], *self.append(routine.Literal(power), (), 1)]
        places = tuple(map(self.place, operands))
        operation = self.lifter.operation(equation, self.orders, [x in self.held for x in places])
        results = self.append(operation, places, len(equation.outvars))
        if name == "stop_gradient" or isinstance(getattr(operation, "rule", None), routine.Refusal):
            self.held.update(results)
        return results

    def place(self, value: int | _Known) -> int:
        if isinstance(value, _Known):
            (value,) = self.append(self.lifter.read(value.value), (), 1)
        return value

    def append(self, operation: Operation, places: tuple[int, ...], results: int) -> range:
        self.steps.append((operation, places))
        self.count += results
        return range(self.count - results, self.count)


def scan_counts(equation: Any) -> tuple[int, int]:
    """Count a scan's fixed operands, and its carried ones. The scanned ones follow those.

    They are told apart by shape, since the parameters that count them differ between JAX releases.
    """

    def unscanned(outside: Sequence, inside: Sequence) -> int:
        return sum(var.aval.ndim == aval.ndim for var, aval in zip(outside, inside, strict=True))

    body = equation.params["jaxpr"]
    carried = unscanned(equation.outvars, body.out_avals)
    return unscanned(equation.invars, body.in_avals) - carried, carried


def _real_number(operand: int | _Known) -> np.ndarray | None:
    if not isinstance(operand, _Known) or isinstance(operand.value, jax.core.Tracer):
        return None
    is_number = not operand.value.shape and operand.value.dtype.kind in "biuf"
    return np.asarray(operand.value) if is_number else None


def _as_function(equation: Any) -> tuple[Callable[..., list], list[jax.ShapeDtypeStruct]]:
    """Give an equation as a function, and the types of its operands."""
    bind, avals = Bind(equation.primitive, equation.params), [x.aval for x in equation.invars]
    return lambda *at: bind(None, *at), [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in avals]
