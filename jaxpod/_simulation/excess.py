"""How far runs, or single states, pass a problem's limits."""

import jax
import numpy as np

from .._base.compiling import compiled
from .._base.padding import filled
from .._base.tree import Array, is_traced
from .._objective.controls import idle
from .._objective.limits import Limits, beyond, outputs
from .._problem import Problem
from .._stepping.plant import end_of


def arrived(problem: Problem, controls: Array) -> Array:
    """Turn the controls that runs decided, shape (..., steps, m), into those that acted."""
    return controls if problem._moves is None else problem._moves.arrived(controls)


def limited_outputs(problem: Problem, states: Array, controls: Array) -> Array:
    """Give what is limited at the end of each step of some runs, shape (..., steps, q)."""
    limits = problem._limits
    assert limits is not None
    if not is_traced(states, limits):
        states = np.asarray(states, float)
    ends = states[..., 1:, :]
    if not callable(limits.output):
        return ends if limits.output is None else ends @ limits.output.T
    times = _ends(problem, ends.shape[-2])
    y, u = (each.reshape(-1, *each.shape[-2:]) for each in (ends, arrived(problem, controls)))
    count = len(times)
    found = _along(limits, *(filled(x, count, -2) for x in (y, u, times[:, None])))
    found = found if is_traced(found) else np.asarray(found, float)
    return found[:, :count].reshape(*ends.shape[:-1], -1)


def excesses(problem: Problem, states: Array, controls: Array) -> Array:
    """Tell by how much runs are below and above the limits after each step: (..., steps, 2, q)."""
    assert problem._limits is not None
    with np.errstate(all="ignore"):
        values = limited_outputs(problem, states, controls)
        return beyond(problem._limits, values, _ends(problem, values.shape[-2]))


def _ends(problem: Problem, count: int) -> Array:
    """Give the times at which so many steps end. After the horizon they begin again."""
    return end_of(np.arange(count) % problem.steps, problem.horizon, problem.steps)


def worst_excess(problem: Problem, states: Array, controls: Array) -> Array:
    """Give the most by which each run passes a limit."""
    return excesses(problem, states, controls).max(axis=(-3, -2, -1), initial=0)


def excesses_at(problem: Problem, states: Array) -> np.ndarray:
    """Give `excesses` for rows of states, with no control, at the ends of the steps in turn."""
    controls = np.tile(idle(problem._controls), (len(states), 1))
    return np.asarray(excesses(problem, np.vstack([states[:1], states]), controls))


def limited_rows(problem: Problem, y: Array) -> Array | None:
    """Give the matrix of the limited outputs, or a function's slopes at y. None is the identity."""
    limits = problem._limits
    if limits is None or not callable(limits.output):
        return limits and limits.output  # type: ignore[return-value]
    u, end = idle(problem._controls), problem.horizon
    return np.nan_to_num(np.asarray(_slopes(limits, y, u, end), float))


@compiled()
def _along(limits: Limits, states: Array, controls: Array, times: Array) -> Array:
    each_step = jax.vmap(outputs, (None, 0, 0, 0))
    return jax.vmap(each_step, (None, 0, 0, None))(limits, states, controls, times[:, 0])


@compiled()
def _slopes(limits: Limits, y: Array, u: Array, t: Array) -> Array:
    return jax.jacrev(outputs, 1)(limits, y, u, t)
