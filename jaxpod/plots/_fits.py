"""A fitted model beside its log."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._learning.logs.stretches import Stretches
from .._models.model import Model
from ._axes import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 6


def prediction(
    model: Model, states: Any, controls: Any, disturbances: Any = None, ax: Axes | None = None
) -> Axes:
    """A log, and what a model from `fit_model` predicts of it from its start and its inputs alone.

    The log is given as to `fit_model`. Its stretches are drawn end to end, and each is predicted
    afresh. Of many columns, six are drawn.
    """
    checks.instance("model", model, Model, "a Model from fit_model")
    if (history := model._history) is None or model.dt is None:
        raise ValueError("This model was not fitted to a log. Give one from fit_model.")
    runs, inputs, _ = Stretches.of(states, controls, model.dt, disturbances)
    ax, lags, done = axes_or_new(ax), history.lags, 0
    shown = np.unique(np.linspace(0, history.columns - 1, _MOST_LINES).astype(int))
    for run in (each for each in runs if each.calls > lags):
        u, d = np.split(run.controls[: lags + 1], [inputs], axis=1)
        start = history.state(run.states[: lags + 1], u, d if d.size else None)
        predicted = _predicted(model, start, run.controls[lags:])
        times = float(model.dt) * (done + np.arange(run.calls + 1))
        for colour, column in enumerate(shown):
            ax.plot(times, run.states[:, column], ".", color=f"C{colour}", markersize=3, alpha=0.5)
            ax.plot(times[lags + 1 :], predicted[:, column], color=f"C{colour}")
        done += run.calls + 1
    ax.legend(ax.lines[:2], ["logged", "predicted"], fontsize="small")
    ax.set(xlabel="time", ylabel="logged columns")
    return ax


@jax.jit
def _predicted(model: Model, start: Any, logged: Any) -> jax.Array:
    def step(y: Any, row: jax.Array) -> tuple[Any, Any]:
        assert model._f is not None
        u, d = jnp.split(row, [model.inputs])
        y = model._f(jnp.append(y[: len(y) - len(d)], d), u, jnp.zeros(()))
        return y, y

    return jax.lax.scan(step, start, logged)[1]
