"""The backward sweep through time, as one compiled scan."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._base.devices import map_points, on_cpu
from .._base.memory import fits_in_memory
from .._base.tree import Array, Scalar, take
from .._objective.controls import Controls
from .._stepping.plant import step_at
from ._bellman import Stage, bellman, padded
from ._grid import Point
from ._search import ControlSearch
from ._value import FEW_NODES, GridShape, Value, fit, form

MOST_CANDIDATES = 100_000
_FEW_MODES = 24  # Beyond these, the probes of the quadratic are as many as a large grid's nodes.
# Nodes at a time. A CPU wants them in cache; a GPU wants many, and all candidates at once.
_CPU_CHUNK, _GPU_CHUNK = 49_152, 2**19
_UNROLLED_READS = 192  # of the table in one loop: more run no sooner, and take long to compile


def has_large_grid(*arguments: Any) -> bool:
    """Whether a sweep with these arguments is worth the compiler's best, and all cores."""
    (layout,) = (each for each in arguments if isinstance(each, GridShape))
    return math.prod(layout.shape) > FEW_NODES or layout.size > _FEW_MODES


def store(function: Callable[[Point], Array], layout: GridShape) -> Value:
    """A scalar function of one state, as a level of the value function."""
    chunk = _CPU_CHUNK if on_cpu() else _GPU_CHUNK
    return fit(function, layout, functools.partial(map_points, chunk=chunk))


def backward_step(
    stage: Stage, ahead: Value, controls: Controls, candidates: int, layout: GridShape
) -> Value:
    search = ControlSearch(candidates, batch=1 if on_cpu() else candidates)
    if on_cpu() and stage.step is None and has_large_grid(layout):
        search = search._replace(unroll=max(_UNROLLED_READS // 2 ** len(layout.shape), 1))
    return store(lambda x: bellman(stage, ahead, controls, search, x)[0], layout)


def sweep(
    stage_at: Callable[[Array], Stage],
    terminal: Callable[[Array], Array] | Array,
    steps: int,
    controls: Controls,
    candidates: int,
    layout: GridShape,
    restarts: Array | None = None,
) -> tuple[Value, Value]:
    """The value at time zero; and ahead of each step, stacked: entry k is that at time k + 1.

    `terminal` is a function, or a convex form in (1, x). Where `restarts[k]` holds, step k has zero
    value ahead, as if the horizon ended there.
    """

    def retreat(ahead: Value, k: Array) -> tuple[Value, Value]:
        if restarts is not None:
            ahead = jax.tree.map(lambda part: jnp.where(restarts[k], 0, part), ahead)
        return backward_step(stage_at(k), ahead, controls, candidates, layout), ahead

    if callable(terminal):
        final = store(lambda x: terminal(padded(x, layout.size)), layout)
    elif layout.quadratic:
        final = Value(terminal, jnp.zeros(layout.shape))
    else:
        final = store(functools.partial(form, terminal), layout)
    # Checkpointed, so that a gradient stores one table a step and nothing of the search.
    retreat = jax.checkpoint(retreat, prevent_cse=False)
    return jax.lax.scan(retreat, final, jnp.arange(steps), reverse=True)


def value_at(
    t: Scalar, dt: Array, at_step: Callable[[Array], Array], ahead: Value, final: Array
) -> Array:
    """One state's value, linear in time between steps. `final` is that state in the last frame."""
    steps = len(ahead.table)
    k = step_at(t, dt, steps)
    now, later = jax.lax.map(at_step, jnp.stack([k, jnp.minimum(k + 1, steps - 1)]))
    later = jnp.where(k == steps - 1, take(ahead, steps - 1)(final), later)
    return now + jnp.clip(t / dt - k.astype(float), 0, 1) * (later - now)


def check_grid_fits(shape: tuple[int, ...], steps: int, copies: int) -> None:
    nodes = math.prod(map(float, shape))
    fits_in_memory(
        f"A grid of {' × '.join(map(str, shape))} nodes over {steps} steps",
        nodes * (copies * steps + 4),
        "Use fewer nodes, a lower rank or fewer steps.",
    )
    if nodes >= 2**31:
        raise ValueError(f"A grid of {nodes:.3g} nodes is beyond 32-bit indices. Use fewer nodes.")
