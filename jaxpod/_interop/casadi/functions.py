"""Any CasADi function as one of JAX.

Most expand to scalar operations. A graph of matrices that does not is translated node by node.
"""

import functools
from collections.abc import Callable
from typing import Any

import casadi
import jax
import jax.numpy as jnp
import numpy as np

from ..._base.tree import Array
from .roots import root_of
from .scalar import NAMES, Flat, from_scalars, untranslatable
from .tables import linear_table, spline_table

Node = Callable[..., Array]  # from the nonzeros of each operand to those of all the results


def translated(function: Any) -> Flat:
    """Give a function from the nonzeros of all the inputs to those of all the outputs."""
    kind = function.class_name()
    if function.has_free():
        raise ValueError(
            f"The CasADi function {function.name()} has the free variables "
            f"{', '.join(function.get_free())}. Make them inputs, or give them values."
        )
    if kind == "SXFunction":
        return from_scalars(function, translated)
    if kind == "LinearInterpolant":
        return linear_table(function)
    if kind == "BSplineInterpolant":
        return spline_table(function)
    if kind in ("Newton", "FastNewton", "KinsolInterface"):
        return _rootfinder(function)
    if kind == "Map":
        return _map(function)
    if kind == "MXFunction":
        return _expanded(function) or _from_nodes(function)
    if kind == "Switch" and (found := _expanded(function)):
        return found
    remedy = "Give as_model the equations themselves"
    raise untranslatable(f"function {function.name()}, of the class {kind}", remedy)


def _expanded(function: Any) -> Flat | None:
    try:
        scalars = function.expand()
    except RuntimeError:
        return None
    return from_scalars(scalars, translated)


def _rootfinder(function: Any) -> Flat:
    """The first input is the guess, and the first output the root."""
    oracle, size = translated(function.oracle()), function.nnz_in(0)

    def evaluate(inputs: Array) -> Array:
        root = root_of(lambda z: oracle(jnp.append(z, inputs[size:]))[:size], inputs[:size])
        return jnp.append(root, oracle(jnp.append(root, inputs[size:]))[size:])

    return evaluate


def _map(function: Any) -> Flat:
    inner, count = function.info()["f"], function.info()["n"]
    ins = np.cumsum([count * inner.nnz_in(i) for i in range(inner.n_in())])[:-1]
    outs = np.cumsum([inner.nnz_out(i) for i in range(inner.n_out())])[:-1]
    mapped = jax.vmap(translated(inner))

    def evaluate(inputs: Array) -> Array:
        rows = jnp.hstack([each.reshape(count, -1) for each in jnp.split(inputs, ins)])
        return jnp.concatenate(jnp.split(mapped(rows), outs, axis=1), axis=None)

    return evaluate


def _from_nodes(function: Any) -> Flat:
    firsts = np.cumsum([0, *map(function.nnz_in, range(function.n_in()))])
    nodes = list(map(function.instruction_MX, range(function.n_instructions())))
    names = [NAMES[each.op()] for each in nodes]
    steps = {k: _node(nodes[k]) for k, name in enumerate(names) if name not in ("INPUT", "OUTPUT")}

    def evaluate(inputs: Array) -> Array:
        registers: dict[int, Array] = {-1: jnp.zeros(0)}
        outputs = {}
        for k, (node, name) in enumerate(zip(nodes, names, strict=True)):
            sources, results = function.instruction_input(k), function.instruction_output(k)
            if name == "INPUT":
                first = firsts[node.info()["ind"]] + node.info()["offset"]
                registers[results[0]] = inputs[first : first + node.nnz()]
            elif name == "OUTPUT":
                outputs[node.info()["ind"], node.info()["offset"]] = registers[sources[0]]
            else:
                found = steps[k](*(registers[each] for each in sources))
                sizes = [each.nnz() for each in _results(node)]
                parts = zip(results, jnp.split(found, np.cumsum(sizes)[:-1]), strict=True)
                registers |= {register: part for register, part in parts if register >= 0}
        return jnp.concatenate([outputs[each] for each in sorted(outputs)])

    return evaluate


def _results(node: Any) -> list[Any]:
    return list(map(node.get_output, range(node.n_out()))) if node.has_output() else [node]


def _node(node: Any) -> Node:
    name = NAMES[node.op()]
    if name == "SOLVE":
        return functools.partial(_solved, node)
    if name == "LOGSUMEXP":
        return lambda x: jax.nn.logsumexp(_dense(x, node.dep(0))).reshape(1)
    if name == "LOW":
        return lambda grid, x: jnp.sum(x[:, None] >= grid[None, 1:-1], axis=1, dtype=float)
    if name == "GETNONZEROS_PARAM" and node.n_dep() == 2 and node.nnz() == node.dep(1).nnz():
        return lambda x, at: jnp.where((at > -1) & (at < len(x)), x[at.astype(int)], jnp.nan)
    flat = translated(node.which_function()) if name == "CALL" else _alone(node, name)
    return lambda *operands: flat(jnp.concatenate([jnp.zeros(0), *operands]))


def _alone(node: Any, name: str) -> Flat:
    symbols = [casadi.MX.sym("x", node.dep(i).sparsity()) for i in range(node.n_dep())]
    function = casadi.Function(name.lower() + "_node", symbols, node.eval_mx(symbols))
    if name == "BSPLINE":
        return spline_table(function)
    if (found := _expanded(function)) is None:
        raise untranslatable(f"OP_{name}")
    return found


def _solved(node: Any, right: Array, matrix: Array) -> Array:
    A = _dense(matrix, node.dep(1))
    found = jnp.linalg.solve(A.T if node.info()["tr"] else A, _dense(right, node.dep(0)))
    return found[tuple(map(np.array, node.sparsity().get_triplet()))]


def _dense(nonzeros: Array, like: Any) -> Array:
    return (
        jnp.zeros(like.shape).at[tuple(map(np.array, like.sparsity().get_triplet()))].set(nonzeros)
    )
