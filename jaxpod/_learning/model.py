"""`fit_model`: an ordinary model from logged runs."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from .._base import checks
from .._base.tree import Array, Numbers, SparseMatrix, updated
from .._models.model import Model
from .._reduction.forms import ProjectedFunction
from .coordinates import first_space
from .episode import Episode
from .fit import Fit, fit_step, replay_error
from .objective import fitted_model, motionless, norm_of
from .regression import Data

_HELD_BACK = 5  # one run in so many
_POOR = 0.3  # an error over whole runs, beside the states' own spread
_FAINT = 0.02  # of a control's spread: what must be left of it, beside the state and the others


def fit_model(
    states: Sequence[Float[Array, "times n"] | Numbers] | Float[Array, "*runs times n"],
    controls: Sequence[Float[Array, "steps m"] | Numbers] | Float[Array, "*runs steps m"],
    dt: float,
    weight: Float[Array, "n n"] | Numbers | SparseMatrix | None = None,
) -> Model:
    """A model in discrete time, fitted to logged runs. Its `fit_error` says how well.

    That is measured on a fifth of the runs, before they join the fit. A `TrustWarning` says if it
    is large, or if the controls never varied enough to show what they do.

    Args:
        states: A run, shape (times, n), or several, which may differ in length. A run is cut where
            a row is NaN or masked, and its parts are kept.
        controls: For each run, shape (times − 1, m): those held between its states. A last row, at
            the time of the last state, is ignored.
        dt: The time between two states.
        weight: As in `linear_model`.
    """
    runs = _episodes(states, controls)
    model = motionless(runs[0].states.shape[1], runs[0].controls.shape[1], dt, weight)
    norm = None if weight is None else norm_of(model)

    def fitted(runs: list[Episode]) -> Fit:
        centre = np.mean([each.states.mean(axis=0, dtype=float) for each in runs], axis=0)
        first = first_space(runs, centre, norm)
        return fit_step(runs, first, [np.eye(first.size)])

    known, unseen = _split(runs)
    error, fit = replay_error(fitted(known), unseen, model._inner), fitted(runs)
    _check_excitation(fit, runs)
    if error > _POOR:
        checks.warn(
            f"Over whole runs that it was not fitted to, the model is off by {error:.0%} of the "
            "states' spread. Unless the plant is chaotic or noisy, give more runs, or add to the "
            "state what else the future depends on."
        )
    space, step = fit.space, Partial(_step, fitted_model(fit, dt))
    # As a projection, so that a solve's own projection of it costs no more than its modes.
    lift = np.c_[space.modes.T, space.centre]
    f = ProjectedFunction(step, -space.duals @ space.centre, space.duals.T, lift, is_sampled=True)
    return updated(model, _f=f, _name="fitted", fit_error=np.float64(error))


def _step(small: Model, x: Array, u: Array, t: Array) -> Array:
    """Give the next coordinates, and then a one for the centre."""
    assert small._drift is not None
    after = small._A @ x + small._B @ u + small._drift
    return jnp.append(after if small._f is None else after + small._f(x, u, t), 1)


def _episodes(states: Any, controls: Any) -> list[Episode]:
    """Check the runs, and cut them at their gaps."""
    if _is_one_run(states):
        states, controls = [states], [controls]
    if len(states) != len(controls):
        raise ValueError(
            f"There are {len(states)} runs of states, and {len(controls)} of controls. Pair them."
        )
    runs, widths = [], set()
    for index, parts in enumerate(zip(states, controls, strict=True)):
        y, u = (
            _table(f"Run {index}'s {name}", each)
            for name, each in zip(("states", "controls"), parts, strict=True)
        )
        widths.add((y.shape[1], u.shape[1]))
        if len(u) not in (len(y) - 1, len(y)) or len(widths) > 1:
            raise ValueError(
                f"Run {index} has states of shape {y.shape}, and controls of shape {u.shape}. Give "
                "a row for each time, one control fewer than states, and the same columns in "
                "every run."
            )
        is_known = np.isfinite(y).all(axis=1)
        is_step = is_known[:-1] & is_known[1:] & np.isfinite(u[: len(y) - 1]).all(axis=1)
        for a, b in np.flatnonzero(np.diff(is_step, prepend=False, append=False)).reshape(-1, 2):
            runs.append(Episode(y[a : b + 1], u[a:b], np.zeros((b - a + 1, 0)), b - a))
    if (steps := sum(each.calls for each in runs)) < 4 * _HELD_BACK:
        raise ValueError(
            f"The runs have {steps} whole steps. Give at least {4 * _HELD_BACK}, with a row for "
            "each time."
        )
    return runs


def _is_one_run(states: Any) -> bool:
    """Tell a table from a list of tables, or of one unknown's runs of different lengths."""
    if hasattr(states, "ndim"):
        return states.ndim < 3 and np.asarray(states).dtype.kind != "O"
    checks.instance("states", states, Sequence, "an array, or a list of arrays")
    return bool(len(states)) and np.ndim(states[0]) < 2 and len(set(map(np.shape, states))) == 1


def _table(name: str, value: Any) -> np.ndarray:
    table = np.asarray(checks.with_nan_for_missing(value)[0])
    if table.dtype.kind not in "biuf" or not table.ndim or not table.size:
        raise ValueError(f"{name} must be an array of real numbers, with a row for each time.")
    return table.astype(float).reshape(len(table), -1)


def _split(runs: list[Episode]) -> tuple[list[Episode], list[Episode]]:
    """Hold back every fifth run; or, of fewer, the last fifth of each."""
    if len(runs) >= _HELD_BACK:
        held = range(_HELD_BACK // 2, len(runs), _HELD_BACK)
        return [each for i, each in enumerate(runs) if i not in held], [runs[i] for i in held]
    cuts = [(each, each.calls - each.calls // _HELD_BACK) for each in runs]
    tails = [
        Episode(each.states[cut:], each.controls[cut:], each.readings[cut:], 0)
        for each, cut in cuts
    ]
    return [each.until(cut) for each, cut in cuts], tails


def _check_excitation(fit: Fit, runs: list[Episode]) -> None:
    """Warn if some mixture of the controls is constant, or follows from the state."""
    x, u = np.vstack([each[:-1] for each in fit.paths]), np.vstack([each.controls for each in runs])
    spreads = u.std(axis=0)
    u = (u - u.mean(axis=0)) / np.where(spreads > 1e-9 * abs(u).max(axis=0), spreads, np.inf)
    numbers = np.repeat(np.arange(len(runs)), [len(each.controls) for each in runs])
    data = Data.of(x, u[:, :0], u, numbers)
    left = min(map(data.solved, data.kernels()), key=lambda each: each.error).residuals
    # Where a fit has to extrapolate, its error is no sign of noise.
    left = left[np.argsort(np.linalg.norm(left, axis=1))[: 9 * len(left) // 10]]
    squares, mixtures = np.linalg.eigh(left.T @ left / len(left))
    if squares[0] < _FAINT**2:
        inputs = np.flatnonzero(abs(mixtures[:, 0]) > 0.3)
        checks.warn(
            "The controls never varied enough to show what they do: input "
            f"{', '.join(map(str, inputs))} is constant, or follows from the state or from other "
            "inputs. Log runs with some independent noise on each."
        )
