"""A JAX function as a flat list of operations, whose intermediate arrays can be looked at."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.extend.core
import numpy as np

from .._base.checks import NOT_TRACEABLE
from .._base.tree import Array, pytree, static
from .deim import Irreducible

_CALLS = {"jit", "closed_call", "custom_jvp_call", "checkpoint", "remat2"}
_BRANCHING = """
    abs argmax argmin ceil clamp cond floor ge gt le lt max min reduce_max reduce_min rem round sign
    sort while
""".split()  # noqa: SIM905
_ORDERS = 2  # of the derivatives that are ever taken
_MOST_OPERATIONS = 2000  # More take longer to compile, unrolled, than slicing them can save.


class Node(NamedTuple):
    """An array, and the operation that makes it. An argument or a constant has none."""

    shape: tuple[int, ...]
    primitive: Any = None
    params: tuple[tuple[str, Any], ...] = ()
    operands: tuple[int, ...] = ()
    which: int = 0  # of the primitive's results

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def apply(self, *operands: Array) -> Array:
        result = self.primitive.bind(*operands, **dict(self.params))
        return result[self.which] if self.primitive.multiple_results else result


@pytree
class Graph:
    constants: dict[int, Array]  # by node: all that does not depend on the arguments
    nodes: tuple[Node, ...] = static()  # the arguments first, and each node after its operands
    result: int = static()
    has_rules: bool = static()  # whether any part has a derivative rule of its own

    @property
    def has_branches(self) -> bool:
        """Whether its values in one place may say nothing of those in another."""
        return any(node.primitive and node.primitive.name in _BRANCHING for node in self.nodes)

    def __call__(self, *arguments: Array) -> list[Array]:
        """Every node's array."""
        values = list(arguments)
        for index, node in list(enumerate(self.nodes))[len(arguments) :]:
            operands = [values[each] for each in node.operands]
            values.append(node.apply(*operands) if node.primitive else self.constants[index])
        return values


def trace(function: Callable[..., Array], *arguments: Array) -> Graph:
    """With its calls inlined and its loops unrolled."""
    traced = jax.make_jaxpr(lambda *a: function(*a))(*arguments)
    if traced.effects or _unrolled_length(traced) > _MOST_OPERATIONS:
        raise Irreducible("The function has side effects, or is too long to unroll.")
    builder = _Builder([Node(np.shape(each)) for each in arguments], {}, [], _ORDERS)
    (result,) = builder.inline(_unrolled(function, *arguments), range(len(arguments)))
    return Graph(builder.constants, tuple(builder.nodes), result, bool(builder.rules))


def _unrolled(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        with jax.disable_jit():  # A loop of known length then runs in Python.
            return jax.make_jaxpr(lambda *a: function(*a))(*arguments)
    except NOT_TRACEABLE as error:
        raise Irreducible("The function has a loop that cannot be unrolled.") from error


def _unrolled_length(jaxpr: Any) -> int:
    def length(equation: Any) -> int:
        inner = [each for each in equation.params.values() if hasattr(each, "eqns")]
        return sum(map(_unrolled_length, inner)) * equation.params.get("length", 1) or 1

    return sum(map(length, jaxpr.eqns))


class _Builder(NamedTuple):
    nodes: list[Node]
    constants: dict[int, Array]
    rules: list[Any]  # the calls that have a derivative rule
    orders: int  # of the derivatives that must still follow such a rule

    def inline(self, closed: Any, operands: Sequence[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = getattr(closed, "consts", ())
        known = dict(zip(jaxpr.invars, operands, strict=True))
        known.update(zip(jaxpr.constvars, map(self.constant, constants), strict=True))

        def read(atom: Any) -> int:
            if isinstance(atom, jax.extend.core.Literal):
                return self.constant(np.asarray(atom.val, cast(Any, atom.aval).dtype))
            return known[atom]

        for equation in jaxpr.eqns:
            results = self.equation(jaxpr, equation, tuple(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def equation(self, jaxpr: Any, equation: Any, operands: tuple[int, ...]) -> list[int]:
        primitive, params = equation.primitive, equation.params
        is_varying = [each not in self.constants for each in operands]
        if primitive.name == "custom_jvp_call" and self.orders and any(is_varying):
            self.rules.append(equation)
            spelled = _with_rule_spelled_out(jaxpr, equation, is_varying)
            return self._replace(orders=self.orders - 1).inline(spelled, operands)
        if primitive.name in _CALLS:
            return self.inline(params.get("jaxpr") or params["call_jaxpr"], operands)
        shapes = [self.nodes[each].shape for each in operands]
        if primitive.name == "dot_general" and all(len(shape) == 1 for shape in shapes):
            # As a product and a sum, of which only the sum mixes entries, and that linearly.
            types = equation.invars[0].aval, equation.invars[1].aval
            return self.inline(jax.make_jaxpr(_dot)(*types), operands)
        return [
            self.add(Node(result.aval.shape, primitive, tuple(params.items()), operands, which))
            for which, result in enumerate(equation.outvars)
        ]

    def add(self, node: Node) -> int:
        if all(each in self.constants for each in node.operands):
            return self.constant(node.apply(*(self.constants[each] for each in node.operands)))
        self.nodes.append(node)
        return len(self.nodes) - 1

    def constant(self, value: Array) -> int:
        self.constants[len(self.nodes)] = np.asarray(value)
        self.nodes.append(Node(np.shape(value)))
        return len(self.nodes) - 1


def _with_rule_spelled_out(jaxpr: Any, equation: Any, is_varying: list[bool]) -> Any:
    """Plain operations with the value of a `custom_jvp` call, and with its rule's derivatives.

    They add to the value the rule's response to a change that is zero, but has a derivative. Taken
    half way along that change, the response is right to second order.
    """
    call = equation.params["call_jaxpr"]
    inputs, name = call.jaxpr.invars, call.jaxpr.debug_info
    alone = equation.replace(invars=inputs)
    ruled = jaxpr.replace(
        constvars=[], invars=inputs, outvars=alone.outvars, eqns=[alone], debug_info=name
    )
    moving = [
        place
        for place, each in enumerate(inputs)
        if is_varying[place] and jax.dtypes.issubdtype(each.aval.dtype, np.inexact)
    ]

    def spelled(*operands: Array) -> list[Array]:
        fixed = list(jax.lax.stop_gradient(operands))
        values = jax.extend.core.jaxpr_as_fun(call)(*fixed)

        def function(*parts: Array) -> list[Array]:
            given = dict(enumerate(fixed)) | dict(zip(moving, parts, strict=True))
            return jax.core.eval_jaxpr(ruled, [], *given.values())

        changes = [operands[place] - fixed[place] for place in moving]
        middles = [fixed[place] + each / 2 for place, each in zip(moving, changes, strict=True)]
        responses = jax.jvp(function, middles, changes)[1]
        return [
            value if response.dtype == jax.dtypes.float0 else value + response
            for value, response in zip(values, responses, strict=True)
        ]

    return _unrolled(spelled, *(each.aval for each in inputs))


def _dot(first: Array, second: Array) -> Array:
    return (first * second).sum()
