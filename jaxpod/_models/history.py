"""The state of a fitted model: the logged columns, their history, and any disturbances."""

from typing import Any, NamedTuple

import numpy as np

from .._base import checks


class History(NamedTuple):
    """After the columns come `lags` earlier rows, as many controls, and then the disturbances.

    The newest of each comes first.
    """

    columns: int
    inputs: int
    lags: int = 0
    disturbances: int = 0

    @property
    def size(self) -> int:
        return self.columns + self.lags * (self.columns + self.inputs) + self.disturbances

    def state(self, states: Any, controls: Any, disturbances: Any) -> np.ndarray:
        """Give the state at the last row of a log."""
        if len(y := table("states", states)) <= self.lags:
            raise ValueError(
                f"The model remembers {self.lags} steps. Give {self.lags + 1} rows, and until you "
                "have them, hold a safe control."
            )
        u = table("controls", controls) if np.size(controls) else np.zeros((0, self.inputs))
        d = np.zeros((len(y), 0)) if disturbances is None else table("disturbances", disturbances)
        widths = self.columns, self.inputs, self.disturbances
        if (y.shape[1], u.shape[1], d.shape[1]) != widths or len(u) not in (len(y) - 1, len(y)):
            raise ValueError(
                f"The states, controls and disturbances have the shapes {y.shape}, {u.shape} and "
                f"{d.shape}, but need {widths} columns, and one control fewer than states."
            )
        recent = y[::-1][: self.lags + 1], u[: len(y) - 1][::-1][: self.lags], d[-1]
        return np.asarray(checks.real("The end of the log", np.concatenate(recent, axis=None)))


def table(name: str, value: object) -> np.ndarray:
    """Read an array or a pandas table with a row for each time. What is missing becomes NaN."""
    checks.fits_densely(name, value)
    rows = np.asarray(checks.with_nan_for_missing(value)[0])
    if rows.dtype.kind not in "biuf" or not rows.ndim or not rows.size:
        raise ValueError(
            f"{name} must be an array of real numbers, with a row for each time. Leave out any "
            "columns of dates or text."
        )
    return rows.astype(float).reshape(len(rows), -1)
