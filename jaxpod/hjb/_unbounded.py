"""Minimising over inputs with an infinite bound, which gives the search no scale.

Steps of every size are tried first. The best of them brackets the minimum, and the search for a
bounded input does the rest.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .._base.tree import Array, is_traced, updated
from .._objective.controls import Controls, Interval
from ._search import ControlSearch, Objective, best_of, better, on_interval

_RATIO = 4.0
_SIZES = _RATIO ** np.arange(-25, 26)  # 1e-15 to 1e15, whose square float32 still holds
_STEPS = np.append(0, np.outer(_SIZES, [-1, 1]))  # Ties go to the smallest.
_COORDINATE_SWEEPS = 3


def is_unbounded(controls: Controls) -> bool:
    sides = (controls.lower, controls.upper) if isinstance(controls, Interval) else ()
    return any(not is_traced(side) and np.isinf(side).any() for side in sides)


def on_unbounded(objective: Objective, box: Interval, search: ControlSearch) -> tuple[Array, Array]:
    """The least value and its control, one input after another. NaN if there is no least value."""
    inputs = len(box.lower)

    def along_input(turn: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        i, u = turn % inputs, jnp.asarray(best[1])
        lower, upper = jnp.asarray(box.lower)[i], jnp.asarray(box.upper)[i]

        def line(s: Array) -> Array:
            return objective(u.at[i].set(s[0]))

        def after(step: Array) -> Array:
            value = line(jnp.clip(u[i] + step, lower, upper)[None])
            return jnp.where(jnp.isfinite(value), value, jnp.inf)  # Huge steps may overflow.

        step = jax.lax.stop_gradient(best_of(after, jnp.asarray(_STEPS), search.batch)[1])
        ends = jnp.clip(u[i] + jnp.sort(step * np.array([1 / _RATIO, _RATIO])), lower, upper)
        ends = jnp.where(jnp.isfinite(upper - lower), jnp.stack([lower, upper]), ends)
        value, s = on_interval(line, updated(box, lower=ends[:1], upper=ends[1:]), search, None)
        # The bracket's own candidates may all be worse than the step that found it.
        probe = jnp.clip(u[i] + step, lower, upper)[None]
        value, s = better((value, s), (line(probe), probe))
        runs_away = (abs(step) > _SIZES[-2] * 2) | jnp.isnan(best[0])
        return jnp.where(runs_away, jnp.nan, value), u.at[i].set(s[0])

    start = jnp.zeros((), float), jnp.clip(0.0, box.lower, box.upper)
    turns = 1 if inputs == 1 else inputs * _COORDINATE_SWEEPS
    return jax.lax.fori_loop(0, turns, along_input, start)
