"""A few entries of a function's value, from a few of its argument's: the sample mesh of any code.

The wanted entries are followed back through the function's operations. One that works entry by
entry needs the same entries, and one that moves entries needs those that it moves. A linear one,
such as a sum, a dense product or a Fourier transform, is interpolated from snapshots.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._base.tree import Array, pytree, static
from .deim import Irreducible, interpolation, real_parts
from .graph import Graph, Node

_SMALL = 128  # entries: the fewest that an interpolation takes, so such an array is kept whole

_ENTRYWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type copy cos cosh div eq erf erfc exp exp2 expm1 floor ge gt imag integer_pow
    is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow real rem round rsqrt
    select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor
""".split()  # noqa: SIM905
_LINEAR = """
    bcoo_dot_general bcsr_dot_general conv_general_dilated cumsum custom_linear_solve dot_general
    fft reduce_sum reduce_window_sum scatter-add triangular_solve tridiagonal_solve
""".split()  # noqa: SIM905
# Those that only move entries, and which of their operands they take them from.
_MOVING = {
    **dict.fromkeys(["broadcast_in_dim", "reshape", "rev", "squeeze", "tile"], slice(1)),
    **dict.fromkeys(
        ["dynamic_slice", "gather", "slice", "split", "transpose", "unstack"], slice(1)
    ),
    **dict.fromkeys(["concatenate", "pad", "stack"], slice(None)),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
}

Snapshots = Callable[[tuple[int, ...]], list[np.ndarray]]  # of some nodes: (samples, size) each


@pytree
class Sliced:
    """A straight program on flat arrays. Each step appends one to the list of the arguments."""

    steps: list[Callable[..., Array]]
    reads: tuple[tuple[int, ...], ...] = static()  # for each step, places in that list

    def __call__(self, *arguments: Array) -> Array:
        values: list[Array] = [jnp.ravel(each) for each in arguments]
        for step, places in zip(self.steps, self.reads, strict=True):
            values.append(step(*(values[place] for place in places)))
        return values[-1]


class _Plan(NamedTuple):
    """How a node's wanted entries are made, and from which entries of which nodes."""

    step: Callable[..., Array]
    needs: list[tuple[int, np.ndarray]]


def sliced(
    graph: Graph, arguments: int, entries: np.ndarray, snapshots: Snapshots
) -> tuple[Sliced, np.ndarray]:
    """A function for the result's `entries`, and the entries that it takes of the first argument.

    The other arguments it takes whole.
    """
    requests = defaultdict(list, {graph.result: [entries.ravel()]})
    held: dict[int, np.ndarray] = {}
    plans: dict[int, _Plan] = {}
    for index in range(len(graph.nodes) - 1, arguments - 1, -1):
        if index in requests and index not in graph.constants:
            held[index] = _union(requests[index])
            plans[index] = _plan(graph, index, held[index], snapshots)
            for operand, needed in plans[index].needs:
                requests[operand].append(needed)
    held |= {index: np.arange(graph.nodes[index].size) for index in range(1, arguments)}
    held[0] = _union(requests[0] or [np.zeros(0, int)])
    plans[len(graph.nodes)] = _Plan(
        Partial(_shaped, 0 * entries), [(graph.result, entries.ravel())]
    )
    return _program(graph, arguments, plans, held), held[0]


def _union(requests: list[np.ndarray]) -> np.ndarray:
    """Equal requests are left as they are, so that a pointwise function gathers nothing."""
    is_one = all(np.array_equal(each, requests[0]) for each in requests)
    return requests[0] if is_one else np.unique(np.concatenate(requests))


def _plan(graph: Graph, index: int, entries: np.ndarray, snapshots: Snapshots) -> _Plan:
    node = graph.nodes[index]
    operands = [graph.nodes[each] for each in node.operands]
    varying = [each for each in node.operands if each not in graph.constants]
    if node.primitive.name in _ENTRYWISE:
        needs = [np.broadcast_to(_numbered(each), node.shape).flat[entries] for each in operands]
        return _Plan(_Entrywise(node), list(zip(node.operands, needs, strict=True)))
    moved = node.operands[_MOVING.get(node.primitive.name, slice(0))]
    if set(varying) <= set(moved):
        return _moved(graph, node, entries)
    if max(graph.nodes[each].size for each in [index, *varying]) <= _SMALL:
        needs = [np.arange(each.size) for each in operands]
        step = _Whole(entries, node, tuple(each.shape for each in operands))
        return _Plan(step, list(zip(node.operands, needs, strict=True)))
    if node.primitive.name not in _LINEAR:
        raise Irreducible(f"No few entries give the result of {node.primitive.name}.")
    *sources, targets = snapshots((*varying, index))
    needs, matrix = interpolation(list(sources), targets[:, entries])
    return _Plan(Partial(_interpolate, matrix), list(zip(varying, needs, strict=True)))


def _moved(graph: Graph, node: Node, entries: np.ndarray) -> _Plan:
    """The operation is run on the entries' numbers, to see where each comes from."""
    places = range(len(node.operands))[_MOVING[node.primitive.name]]
    sources = [node.operands[place] for place in places]
    starts = np.cumsum([0, *(graph.nodes[each].size for each in sources)])
    operands = [graph.constants.get(each, np.zeros(0)) for each in node.operands]

    def moved(first: int) -> np.ndarray:
        for place, source, start in zip(places, sources, starts, strict=False):
            operands[place] = first + start + _numbered(graph.nodes[source]).astype(float)
        return np.asarray(node.apply(*operands)).ravel()[entries]

    # A value that fills a gap does not change with the numbering.
    if not ((origins := moved(0)) + 1 == moved(1)).all():
        raise Irreducible(f"{node.primitive.name} reads beyond its array.")
    origins = origins.astype(int)
    owners = np.searchsorted(starts, origins, side="right") - 1
    needs = [(each, origins[owners == i] - starts[i]) for i, each in enumerate(sources)]
    if len(sources) == 1:
        return _Plan(Partial(jnp.asarray), needs)
    return _Plan(Partial(_pick, np.argsort(np.argsort(owners, kind="stable"))), needs)


def _numbered(node: Node) -> np.ndarray:
    return np.arange(node.size).reshape(node.shape)


def _program(
    graph: Graph, arguments: int, plans: dict[int, _Plan], held: dict[int, np.ndarray]
) -> Sliced:
    steps: list[Callable[..., Array]] = []
    reads: list[tuple[int, ...]] = []
    places = {index: index for index in range(arguments)}

    def emit(step: Callable[..., Array], *operands: int) -> int:
        steps.append(step)
        reads.append(operands)
        return arguments + len(steps) - 1

    def fetch(index: int, needed: np.ndarray) -> int:
        if index in graph.constants:
            return emit(Partial(jnp.asarray, np.ravel(graph.constants[index])[needed]))
        if np.array_equal(needed, held[index]):
            return places[index]
        order = np.argsort(held[index])
        return emit(
            Partial(_pick, order[np.searchsorted(held[index][order], needed)]), places[index]
        )

    for index, plan in sorted(plans.items()):
        places[index] = emit(plan.step, *(fetch(*need) for need in plan.needs))
    return Sliced(steps, tuple(reads))


@pytree
class _Entrywise:
    node: Node = static()

    def __call__(self, *operands: Array) -> Array:
        return self.node.apply(*operands)


@pytree
class _Whole:
    entries: Array
    node: Node = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    def __call__(self, *operands: Array) -> Array:
        return _pick(
            self.entries, self.node.apply(*map(jnp.reshape, operands, self.shapes)).ravel()
        )


def _pick(places: Array, *parts: Array) -> Array:
    return jnp.concatenate(parts).at[places].get(mode="promise_in_bounds")


def _interpolate(matrix: Array, *parts: Array) -> Array:
    return matrix @ jnp.concatenate([real_parts(each) for each in parts])


def _shaped(like: Array, values: Array) -> Array:
    return values.reshape(like.shape)
