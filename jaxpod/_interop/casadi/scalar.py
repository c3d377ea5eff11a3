"""A graph of scalar operations, as an SX function is, evaluated a vector at a time.

Like operations at the same depth become one, so that a PDE's graph compiles as a small one does.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from ..._base import checks
from ..._base.tree import Array

Flat = Callable[[Array], Array]  # from the nonzeros of all a function's inputs to its outputs'
Place = tuple[int, int]  # of a value: its block, and its index there

OPERATIONS: dict[str, Callable[..., Array]] = {
    "ASSIGN": lambda x: x,
    "LIFT": lambda x, _: x,
    "PRINTME": lambda x, _: x,
    "ADD": jnp.add,
    "SUB": jnp.subtract,
    "MUL": jnp.multiply,
    "DIV": jnp.divide,
    "NEG": jnp.negative,
    "INV": jnp.reciprocal,
    "SQ": jnp.square,
    "TWICE": lambda x: 2 * x,
    "POW": jnp.power,
    "CONSTPOW": jnp.power,
    "LT": jnp.less,
    "LE": jnp.less_equal,
    "EQ": jnp.equal,
    "NE": jnp.not_equal,
    "NOT": jnp.logical_not,
    "AND": jnp.logical_and,
    "OR": jnp.logical_or,
    "IF_ELSE_ZERO": lambda condition, x: jnp.where(condition != 0, x, 0),
    "FABS": jnp.abs,
    "REMAINDER": lambda x, y: x - y * jnp.round(x / y),
    "ERF": special.erf,
    "ERFINV": special.erfinv,
}
_ALIKE = "exp expm1 log log1p sqrt hypot sin cos tan asin acos atan atan2 sinh cosh tanh asinh "
_ALIKE += "acosh atanh floor ceil fmod sign copysign fmin fmax"
OPERATIONS |= {name.upper(): getattr(jnp, name) for name in _ALIKE.split()}
NAMES = {getattr(casadi, name): name[3:] for name in dir(casadi) if name.startswith("OP_")}

_INPUTS, _CONSTANTS = 0, 1  # the first two blocks
_MOST_SLICES = 8  # A few fuse with their neighbours, which a gather does not.


def untranslatable(what: str, remedy: str = "Write the model without it") -> ValueError:
    return ValueError(
        f"as_model cannot translate CasADi's {what}. {remedy}, or step the plant in a Simulator, "
        "for jaxpod.learn."
    )


class Group(NamedTuple):
    """Operations of one kind, none of which needs another. Their results make one block."""

    operation: Callable[..., Array]
    block: int
    operands: list[list[Place]]  # a row for each operation


def from_scalars(function: Any, translated: Callable[[Any], Flat]) -> Flat:
    """Translate an SX function. Those that it calls are `translated`."""
    constants, groups, outputs = _grouped(function, translated)
    largest = abs(constants[np.isfinite(constants)]).max()
    if largest > (precision := jnp.finfo(jnp.result_type(float))).max * precision.eps:
        checks.warn(
            f"The model has the constant {largest:.3g}, and in {precision.dtype} a factor that "
            "offsets it would be lost. Set JAX_ENABLE_X64=1."
        )

    def evaluate(inputs: Array) -> Array:
        blocks = {_INPUTS: inputs, _CONSTANTS: constants}
        for operation, block, operands in groups:
            columns = (_gathered(blocks, places) for places in zip(*operands, strict=True))
            blocks[block] = jnp.asarray(operation(*columns), float)
        return jnp.asarray(_gathered(blocks, outputs))

    return evaluate


def _grouped(
    function: Any, translated: Callable[[Any], Flat]
) -> tuple[np.ndarray, list[Group], list[Place]]:
    firsts = np.cumsum([0, *map(function.nnz_in, range(function.n_in()))])
    constants, depths = [0.0], defaultdict[int, int](int)
    registers: dict[int, Place] = {}
    outputs: dict[tuple, Place] = {}
    groups: dict[tuple, Group] = {}
    for k, node in enumerate(function.instructions_sx().nonzeros()):
        name = NAMES[function.instruction_id(k)]
        sources, results = function.instruction_input(k), function.instruction_output(k)
        if name == "INPUT":
            registers[results[0]] = _INPUTS, int(firsts[sources[0]] + sources[1])
        elif name == "CONST":
            registers[results[0]] = _CONSTANTS, len(constants)
            constants.append(function.instruction_constant(k))
        elif name == "OUTPUT":
            outputs[tuple(results)] = registers[sources[0]]
        else:
            operands = [registers[each] for each in sources]
            callee = casadi.SX(node).which_function() if name == "CALL" else None
            depth = 1 + max(depths[block] for block, _ in operands)
            # Constants stay apart, so that JAX sees that they have no slope.
            kind = depth, name, hash(callee), *(block == _CONSTANTS for block, _ in operands)
            if kind not in groups:
                operation = _operation(name) if callee is None else _mapped(translated(callee))
                groups[kind] = Group(operation, 2 + len(groups), [])
            _, block, rows = groups[kind]
            for index, register in enumerate(results, len(rows) * len(results)):
                registers[register] = block, index
            depths[block] = depth
            rows.append(operands)
    in_order = sorted(groups.values(), key=lambda group: depths[group.block])
    return np.array(constants), in_order, [outputs[each] for each in sorted(outputs)]


def _operation(name: str) -> Callable[..., Array]:
    if name not in OPERATIONS:
        raise untranslatable(f"OP_{name}")
    return OPERATIONS[name]


def _mapped(callee: Flat) -> Callable[..., Array]:
    return lambda *columns: jax.vmap(callee)(jnp.stack(columns, axis=1)).ravel()


def _gathered(blocks: dict[int, Array], places: Sequence[Place]) -> Array:
    numbers, indices = np.array(places, int).reshape(-1, 2).T
    if np.all(numbers == _CONSTANTS):
        return blocks[_CONSTANTS][indices]
    edges = [0, *1 + np.flatnonzero(np.diff(numbers) | (np.diff(indices) - 1)), len(places)]
    if len(edges) <= _MOST_SLICES:
        pairs = itertools.pairwise(edges)
        return jnp.concatenate([blocks[numbers[a]][indices[a] :][: b - a] for a, b in pairs])
    used, rows = np.unique(numbers, return_inverse=True)
    firsts = np.cumsum([0, *(len(blocks[each]) for each in used)])
    return jnp.concatenate([blocks[each] for each in used])[firsts[rows] + indices]
