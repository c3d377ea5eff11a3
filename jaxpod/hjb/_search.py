"""Minimising over the controls, with no branch that depends on the state."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.tree import Array, updated
from .._objective.controls import Interval

Objective = Callable[[Array], Array]

_REFINEMENTS = 2
_COORDINATE_SWEEPS = 3
_QUADRATIC_SWEEPS = 8


class ControlSearch(NamedTuple):
    candidates: int  # along each input of an interval
    batch: int  # candidates evaluated at once
    unroll: int = 1  # of a finite set's members, in each pass over the nodes


def best_of(
    objective: Objective, candidates: Array, batch: int, unroll: int = 1
) -> tuple[Array, Array]:
    """The least value over the leading axis of `candidates`, and the candidate that gives it."""
    batch = min(batch, len(candidates))
    filler = jnp.repeat(candidates[:1], -len(candidates) % batch, axis=0)
    groups = jnp.concatenate([candidates, filler]).reshape(-1, batch, *candidates.shape[1:])

    def improve(best: tuple[Array, Array], group: Array) -> tuple[tuple[Array, Array], None]:
        if batch == 1:
            return better(best, (objective(group[0]), group[0])), None
        values = jax.vmap(objective)(group)
        return better(best, (jnp.min(values), group[jnp.argmin(values)])), None

    start: tuple[Array, Array] = jnp.full((), jnp.inf, float), groups[0, 0]
    return jax.lax.scan(improve, start, groups, unroll=unroll)[0]


def better(old: tuple[Array, Array], new: tuple[Array, Array]) -> tuple[Array, Array]:
    wins = new[0] < old[0]
    return jnp.where(wins, new[0], old[0]), jnp.where(wins, new[1], old[1])


def around(box: Interval, centre: Array, reach: Array) -> Interval:
    """At most 2 × `reach` of the box, so that bounds far out do not spread the candidates thin."""
    is_wide = box.upper - box.lower > 2 * reach
    middle = jnp.clip(centre, box.lower + reach, box.upper - reach)
    lower = jnp.where(is_wide, middle - reach, box.lower)
    upper = jnp.where(is_wide, middle + reach, box.upper)
    return updated(box, lower=lower, upper=upper)


def on_interval(
    objective: Objective, box: Interval, search: ControlSearch, guess: Array | None
) -> tuple[Array, Array]:
    """Search along one input after another, so that the work is linear in their number.

    Without a `guess`, each input's whole range is scanned. With one, it is only refined.
    """
    inputs = len(box.lower)
    spacing = (box.upper - box.lower) / (search.candidates - 1)

    def along_input(turn: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen = jnp.arange(inputs) == turn % inputs
        lower, upper, step = (
            jnp.sum(jnp.where(chosen, a, 0)) for a in (box.lower, box.upper, spacing)
        )
        others = best[1]

        def line(s: Array) -> Array:
            return objective(jnp.where(chosen, s, others))

        point: tuple[Array, Array] = best[0], jnp.sum(jnp.where(chosen, others, 0))
        if guess is None:
            scanned = best_of(line, jnp.linspace(lower, upper, search.candidates), search.batch)
            point = better(point, scanned)
            value, s = _refine(line, point, step, lower, upper, _REFINEMENTS)
        else:
            value, s = _refine(line, point, step / 4, lower, upper, 1)
        return value, jnp.where(chosen, s, others)

    if guess is None:
        start: tuple[Array, Array] = (
            jnp.full((), jnp.inf, float),
            jnp.clip(0.0, box.lower, box.upper),
        )
        turns = 1 if inputs == 1 else inputs * _COORDINATE_SWEEPS
    else:
        start, turns = (objective(guess), guess), inputs
    return jax.lax.fori_loop(0, turns, along_input, start)


def _refine(
    line: Objective, best: tuple[Array, Array], step: Array, lower: Array, upper: Array, rounds: int
) -> tuple[Array, Array]:
    """Parabolic steps on ever closer points, each kept only if it is better."""

    def parabolic_step(_: Array, state: tuple[tuple[Array, Array], Array]) -> tuple:
        best, step = state
        value, s = best
        # At a bound, both neighbours lie on the inner side.
        a = jnp.where(s - step < lower, 2.0, -1.0)
        b = jnp.where(s + step > upper, -2.0, 1.0)
        sides = jnp.clip(s + step * jnp.stack([a, b]), lower, upper)
        values = jax.lax.map(line, sides)
        slopes = (values[0] - value) / a, (values[1] - value) / b
        curvature = (slopes[1] - slopes[0]) / (b - a)
        is_convex = curvature > 0
        shift = (a - slopes[0] / jnp.where(is_convex, curvature, 1)) / 2
        vertex = jnp.clip(s + step * jnp.where(is_convex, shift, 0), lower, upper)
        best = better(better(best, (values[0], sides[0])), (values[1], sides[1]))
        return better(best, (line(vertex), vertex)), step / 4

    return jax.lax.fori_loop(0, rounds, parabolic_step, (best, step))[0]


def quadratic_minimiser(slope: Array, curvature: Array, box: Interval) -> Array:
    """Of 2 slope·u + uᵀ curvature u in the box: the free minimiser, then coordinate descent."""
    inputs = len(slope)
    diagonal = jnp.diagonal(curvature)
    scale = jnp.where(diagonal > 0, diagonal, jnp.inf)
    if inputs == 1:
        return jnp.clip(-slope / scale, box.lower, box.upper)
    root = jax.lax.rsqrt(scale)
    scaling = root[:, None] * root[None]
    ridge = 100 * jnp.finfo(slope.dtype).eps
    inverse = jnp.linalg.inv(scaling * curvature + ridge * jnp.eye(inputs)) * scaling

    def descend(turn: Array, u: jax.Array) -> Array:
        i = turn % inputs
        moved = u[i] - (slope[i] + jnp.sum(curvature[i] * u)) / scale[i]
        return u.at[i].set(jnp.clip(moved, box.lower[i], box.upper[i]))

    start = jnp.clip(-inverse @ slope, box.lower, box.upper)
    return jax.lax.fori_loop(0, inputs * _QUADRATIC_SWEEPS, descend, start)
