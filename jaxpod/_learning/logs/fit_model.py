"""`fit_model`: an ordinary model from logged runs."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jax.tree_util import Partial
from jaxtyping import Float

from ..._base import checks
from ..._base.tree import Array, Numbers, SparseMatrix, updated
from ..._models.history import History
from ..._models.model import Model
from ..._operators import matrices
from ..._reduction.subspace import Subspace
from ..coordinates import units_of
from ..episode import Episode
from ..fit import Fit
from ..objective import fitted_model, norm_of, on_states, without_dynamics
from .excitation import check_excitation
from .lagged import Form, chosen
from .stretches import FEWEST_STEPS, Stretches, parted

_HELD_BACK = 0.2  # of the log: its end
_POOR = 0.3  # an error over whole runs, beside the states' own spread

Logged: TypeAlias = Sequence[Float[Array, "rows _"] | Numbers] | Float[Array, "*runs rows _"]


def fit_model(
    states: Logged,
    controls: Logged,
    dt: float | Float[Array, " times"] | Numbers,
    weight: Float[Array, "n n"] | Numbers | SparseMatrix | None = None,
    lags: int | None = None,
    disturbances: Logged | None = None,
) -> Model:
    """A model in discrete time, fitted to logged runs. Its `fit_error` says how well.

    That is measured on the last fifth of the log, before it joins the fit. A `TrustWarning` says if
    it is large, or if the controls never varied enough to show what they do.

    The model's state begins with the logged columns. Any history of them and of the controls
    follows, and then any disturbances, which it takes to stay as they are. `model.start` makes it.

    Args:
        states: A run, shape (times, n), or several, which may differ in length. Each may be a
            pandas table. A run is cut where a row is NaN or masked, or where an index of dates
            skips one, and its parts are kept.
        controls: For each run, shape (times − 1, m): those held between its states. A last row, at
            the time of the last state, is ignored. Rows are paired by position, and not by an
            index.
        dt: The time between two states. Or the time of each, whose median step is then taken.
            Dates and durations count in seconds.
        weight: As in `linear_model`, for the logged columns. The rest of the state has none.
        lags: How many earlier steps to remember. By default none, unless some predict clearly
            better, as when sensors lag or the columns are not the whole state.
        disturbances: Logged inputs that cannot be set, shaped as `controls`.
    """
    runs, inputs, step = Stretches.of(states, controls, dt, disturbances)
    columns, logged = runs[0].states.shape[1], runs[0].controls.shape[1]
    plain = without_dynamics(columns, inputs, step, weight)
    form = Form(
        History(columns, inputs, 0, logged - inputs), None if weight is None else norm_of(plain)
    )
    known, unseen = parted(runs, 1 - _HELD_BACK, 1)
    if lags is not None:
        _check_lags(checks.count("lags", lags, 0), known, unseen)
    blind, form = (chosen(form, each, lags) for each in (known, runs))
    error, fit = _error(blind, blind.fitted(known), unseen, runs), form.fitted(runs)
    check_excitation(fit, form.extended(runs), form.history)
    if not error <= _POOR:
        checks.warn(
            f"Over whole runs that it was not fitted to, the model is off by {error:.0%} of the "
            "states' spread. Unless the plant is chaotic or noisy, give more runs, or add to the "
            "state or the disturbances what else the future depends on."
        )
    return updated(_model(fit, form.history, plain), fit_error=np.float64(error))


def _check_lags(lags: int, known: list[Episode], unseen: list[Episode]) -> None:
    steps = [sum(max(each.calls - lags, 0) for each in runs) for runs in (known, unseen)]
    if lags and (steps[0] < max(FEWEST_STEPS, 4 * lags) or not steps[1]):
        raise ValueError(f"The log has too few steps in a row for {lags} lags. Give fewer.")


def _error(form: Form, fit: Fit, unseen: list[Episode], runs: list[Episode]) -> float:
    """Measure it in the weight's norm; or, with none, with each column in its own unit."""
    misses, rows = form.misses(fit, unseen), np.vstack([each.states for each in runs])
    norm = form.norm or matrices.Diagonal(units_of(rows) ** -2.0)
    with np.errstate(all="ignore"):
        error, spread = (
            np.mean(matrices.norms(norm, x) ** 2) for x in (misses, rows - rows.mean(0))
        )
        return float(np.nan_to_num(np.sqrt(error / spread), nan=np.inf, posinf=np.inf))


def _model(fit: Fit, history: History, plain: Model) -> Model:
    """Give the fit's step to the `plain` model, widened for any history and disturbances."""
    small: Any = fitted_model(fit, plain.dt)
    space, count = fit.space, history.disturbances
    if history.size > history.columns:
        spare = scipy.sparse.csr_array((history.size - history.columns,) * 2)
        weight = scipy.sparse.block_diag([matrices.to_host(plain._weight), spare], "csr")
        plain = without_dynamics(history.size, history.inputs, small.dt, weight)
    if count:
        B, pushes = np.split(small._B, [history.inputs], axis=1)
        A = np.block([[small._A, pushes], [np.zeros((count, space.size)), np.eye(count)]])
        f, drift = (
            small._f and Partial(_disturbed, small._f, np.zeros(count)),
            np.pad(small._drift, (0, count)),
        )
        small = updated(small, _A=A, _B=np.pad(B, ((0, count), (0, 0))), _f=f, _drift=drift)
        parts = (scipy.linalg.block_diag(x, np.eye(count)) for x in (space.modes, space.duals))
        space = Subspace(np.pad(space.centre, (0, count)), *parts)
    return updated(on_states(small, space, plain), _history=history)


def _disturbed(f: Any, still: Array, z: Array, u: Array, t: Array) -> Array:
    x, d = jnp.split(z, [len(z) - len(still)])
    return jnp.append(f(x, jnp.append(u, d), t), still)
