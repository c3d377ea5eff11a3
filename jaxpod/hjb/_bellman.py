"""One step of dynamic programming, at one state: min over u of cost + V(next state)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from .._base.tree import Array, Scalar, small_product
from .._objective.controls import Controls, Finite
from ._grid import Point
from ._line import on_line
from ._search import ControlSearch, around, best_of, on_interval, quadratic_minimiser
from ._value import Value, affine, form


class Stage(NamedTuple):
    """One step of a control problem, in coordinates where the grid covers [−1, 1].

    Give `step`, or `dynamics` and `cost`. Given all three, the matrices provide a first guess.
    """

    step: Callable[[Array, Array], tuple[Array, Array]] | None = None  # (x, u) to (next, cost)
    dynamics: Array | None = None  # (size, 1 + size + m): the next state is this times (1, x, u)
    cost: Array | None = None  # a symmetric matrix: the quadratic form in (1, x, u)
    is_aligned: bool = False  # the one input moves the state along the table's last axis only
    usual: tuple[Array, Array] | None = None  # the control in use, and how far from it to search


def bellman(
    stage: Stage, ahead: Value, controls: Controls, search: ControlSearch, x: Point
) -> tuple[Array, Array]:
    """The value at x and the best control. Coordinates missing from the end of x are zero."""
    size, rank = len(ahead.quadratic) - 1, ahead.table.ndim
    state, control = slice(None, 1 + size), slice(1 + size, None)
    if stage.dynamics is not None:
        assert stage.cost is not None
        # The cost and the quadratic ahead are one form in (1, x, u), the same for every x.
        transition = jnp.concatenate([jnp.eye(1, stage.dynamics.shape[1]), stage.dynamics])
        total = stage.cost + small_product(transition.T, small_product(ahead.quadratic, transition))
        slope = jnp.asarray(affine(total[control], x))
        curvature = total[control, control]

    if stage.step is not None:
        offset: Scalar
        step, whole, offset = stage.step, padded(x, size), 0.0

        def objective(u: Array) -> Array:
            after, cost = step(whole, u)
            return cost + ahead(after)

    else:
        offset = form(total[state, state], x)
        assert stage.dynamics is not None
        foot, gain = affine(stage.dynamics[:rank], x), stage.dynamics[:rank, control]

        def objective(u: Array) -> Array:
            moved = tuple(foot[i] + jnp.sum(gain[i] * u) for i in range(rank))
            bent = small_product(curvature, u)
            return jnp.sum(u * (2 * slope + bent)) + ahead.remainder(moved)

    if isinstance(controls, Finite):
        value, u = best_of(objective, controls.values, search.batch, search.unroll)
    elif stage.is_aligned:
        line = foot, gain[-1, 0], slope[0], curvature[0, 0]
        value, u = on_line(ahead.table, *line, controls, probes=search.candidates // 2)
    else:
        guess = None if stage.dynamics is None else quadratic_minimiser(slope, curvature, controls)
        if stage.usual is not None:
            controls = around(controls, stage.usual[0] if guess is None else guess, stage.usual[1])
        value, u = on_interval(
            objective, controls, search, guess if len(controls.lower) > 1 else None
        )
    return offset + value, u


def feedback(
    stage: Stage, ahead: Value, controls: Controls, candidates: int, x: Array
) -> tuple[Array, Array]:
    """The sweep's own minimisation at a measured state, where more candidates cost little."""
    value, u = bellman(stage, ahead, controls, ControlSearch(2 * candidates - 1, batch=64), x)
    # Comparisons with NaN are false, so the search would pass off its first candidate.
    return value, jnp.where(jnp.isfinite(value), u, jnp.nan)


def padded(x: Point, size: int) -> Array:
    return jnp.pad(jnp.asarray(x), (0, size - len(x)))
