"""Whether a log can show what its controls do."""

import numpy as np

from ..._base import checks
from ..._models.history import History
from ..coordinates import units_of
from ..episode import Episode
from ..fit import Fit
from ..regression import Data

_FAINT = 0.02  # of a control's spread: what must be left of it, beside the state and the others
_FED_BACK = 0.3  # likewise: a control with less mostly follows from the state
_SURE = 5.0  # standard errors by which the effect of what is left must then show
_ROUND_OFF = 1e-4  # of a control's spread, as it is logged
_REMEDY = "Log runs with some independent noise on each."


def check_excitation(fit: Fit, runs: list[Episode], history: History) -> None:
    """Warn if some mixture of the controls is constant, or follows from the state."""
    x, u = np.vstack([each[:-1] for each in fit.paths]), np.vstack([each.controls for each in runs])
    (u, d), lags = np.split(u, [history.inputs], axis=1), history.lags
    later = [each[np.minimum(np.arange(1, len(each)) + lags, len(each) - 1)] for each in fit.paths]
    numbers = np.repeat(np.arange(len(runs)), [len(each.controls) for each in runs])

    def unexplained(targets: np.ndarray) -> np.ndarray:
        data = Data.of(x, d, (targets - targets.mean(axis=0)) / units_of(targets), numbers)
        features = [()] if lags else [(each,) for each in data.kernels()]
        return min((data.solved(*each) for each in features), key=lambda x: x.error).residuals

    left = unexplained(u) / _novelties(runs, history)
    # Where kernels have to extrapolate, their error is no sign of noise.
    rows = np.argsort(np.linalg.norm(left, axis=1))[: len(left) if lags else 9 * len(left) // 10]
    squares, mixtures = np.linalg.eigh(left[rows].T @ left[rows] / len(rows))
    own, named = (
        left @ mixtures[:, 0],
        ", ".join(map(str, np.flatnonzero(abs(mixtures[:, 0]) > 0.3))),
    )
    if squares[0] < _FAINT**2:
        checks.warn(
            f"The controls never varied enough to show what they do: input {named} is constant, "
            f"or follows from the state or from other inputs. {_REMEDY}"
        )
    elif own.std() < _FED_BACK:
        effects = unexplained(np.vstack(later)[:, : history.columns if lags else None])[rows]
        if abs(own[rows] @ effects / units_of(effects)).max() < _SURE * np.linalg.norm(own[rows]):
            checks.warn(
                f"Input {named} follows from the state, as under feedback, and the rest of it has "
                f"no clear effect. That may be only noise in its logging, so the fit cannot tell "
                f"what it does. {_REMEDY}"
            )


def _novelties(runs: list[Episode], history: History) -> np.ndarray:
    """Give the share of each input's spread that its own past leaves. Being smooth is no fault."""
    states = np.vstack([each.states[:-1] for each in runs])
    u = np.vstack([each.controls[:, : history.inputs] for each in runs])
    pasts = states[:, (history.lags + 1) * history.columns :]
    shares = []
    for i, own in enumerate(u.T):
        rows = np.c_[np.ones(len(u)), pasts[:, i :: history.inputs]]
        shares.append(np.std(own - rows @ np.linalg.lstsq(rows, own)[0]))
    return np.maximum(shares / units_of(u), _ROUND_OFF)
