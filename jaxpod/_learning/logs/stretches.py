"""A log as it is given, checked and cut into stretches that have no gaps."""

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base import checks
from ..._models.field import MOST_LUMPED
from ..._models.history import table
from ..episode import Episode

FEWEST_STEPS = 20
_WILD = 10.0  # times a column's usual range
_MANY_GAPS = 0.2  # of a log's steps


class Stretches(NamedTuple):
    runs: list[Episode]  # whose controls are followed by any disturbances
    inputs: int
    dt: float

    @classmethod
    def of(cls, states: Any, controls: Any, dt: Any, disturbances: Any) -> "Stretches":
        if isinstance(dt, datetime.timedelta | np.timedelta64):
            dt = np.timedelta64(dt) / np.timedelta64(1, "s")
        is_timed = np.ndim(dt[0] if isinstance(dt, Sequence) and len(dt) else dt) > 0
        is_timed = is_timed or isinstance(dt, Sequence)
        given: list[Any] = [states, controls, disturbances, dt if is_timed else None]
        if _is_one_run(states):
            given = [None if each is None else [each] for each in given]
        given = [[None] * len(given[0]) if each is None else each for each in given]
        if len(set(counts := list(map(len, given)))) > 1:
            raise ValueError(
                f"There are {counts[0]} runs of states, and {counts[1]} of controls. Pair them, "
                "and any disturbances and times."
            )
        logs = [_Log.of(index, *each) for index, each in enumerate(zip(*given, strict=True))]
        if len({(x.states.shape[1], x.controls.shape[1], x.inputs) for x in logs}) > 1:
            raise ValueError("The runs differ in their columns. Give the same in every run.")
        step = (
            np.median(np.concatenate([np.diff(each.times) for each in logs] + [[]])) if logs else 1
        )
        runs = [run for each in logs for run in each.cut(step)]
        if (steps := sum(each.calls for each in runs)) < FEWEST_STEPS:
            raise ValueError(
                f"The runs have {steps} whole steps. Give at least {FEWEST_STEPS}, with a row for "
                "each time."
            )
        if (lost := 1 - steps / sum(len(each.times) - 1 for each in logs)) > _MANY_GAPS:
            checks.warn(
                f"{lost:.0%} of the log's steps touch a gap, and are left out. `fit_error` is then "
                "of short stretches, and may be far too small. Fill the gaps, or leave out the "
                "columns that have most."
            )
        inputs = checks.count("The number of inputs", logs[0].inputs, 1, MOST_LUMPED)
        return cls(runs, inputs, float(step) if is_timed else dt)


class _Log(NamedTuple):
    states: np.ndarray
    controls: np.ndarray  # a row fewer
    inputs: int
    times: np.ndarray

    @classmethod
    def of(cls, index: int, states: Any, controls: Any, disturbances: Any, times: Any) -> "_Log":
        y, u = table(f"Run {index}'s states", states), table(f"Run {index}'s controls", controls)
        d = u[:, :0] if disturbances is None else table(f"Run {index}'s disturbances", disturbances)
        if not {len(u), len(d)} <= {len(y) - 1, len(y)}:
            raise ValueError(
                f"Run {index} has states of shape {y.shape}, controls of shape {u.shape} and "
                f"disturbances of shape {d.shape}. Give a row for each time, and one control fewer "
                "than states."
            )
        dates, *others = (
            _dates(getattr(x, "index", None)) for x in (states, controls, disturbances)
        )
        if dates is not None and not all(
            each is None or np.array_equal(each, dates[: len(each)]) for each in others
        ):
            raise ValueError(f"Run {index}'s tables have different dates. Join them first.")
        if times is not None and any(isinstance(each, str) for each in np.ravel(times)[:1]):
            raise ValueError("The times are text. Parse them, as with pandas.to_datetime.")
        dates = dates if times is None else _dates(times)
        times = times if dates is None else (dates - dates[0]) / np.timedelta64(1, "s")
        _check_spikes(index, y)
        times = checks.real("The times", np.arange(len(y)) if times is None else times)
        if times.shape != (len(y),) or (np.diff(times) <= 0).any():
            raise ValueError(f"Run {index} needs a time for each row, each later than the last.")
        return cls(y, np.hstack([u[: len(y) - 1], d[: len(y) - 1]]), u.shape[1], np.asarray(times))

    def cut(self, step: float) -> list[Episode]:
        """Leave out the steps that touch a missing number, or last nearer two steps than one."""
        y, u, is_known = self.states, self.controls, np.isfinite(self.states).all(axis=1)
        is_step = is_known[:-1] & is_known[1:] & np.isfinite(u).all(axis=1)
        is_step &= np.diff(self.times) < 1.5 * step
        edges = np.flatnonzero(np.diff(is_step, prepend=False, append=False)).reshape(-1, 2)
        return [Episode(y[a : b + 1], u[a:b], np.zeros((b - a + 1, 0)), b - a) for a, b in edges]


def _dates(given: Any) -> np.ndarray | None:
    kind = getattr(getattr(given, "dtype", None), "kind", "f")
    return np.asarray(given, f"{kind}8[ns]") if kind in "mM" else None


def _check_spikes(index: int, y: np.ndarray) -> None:
    """Warn of a value far beyond all the usual ones, from which its column returns in one step."""
    places = np.outer([0.05, 0.95], np.isfinite(y).sum(axis=0) - 1).astype(int)
    low, high = np.take_along_axis(np.sort(y, axis=0), places, 0)  # nanquantile is far slower.
    with np.errstate(invalid="ignore"):
        beyond = np.maximum(low - y, y - high) / np.where(high > low, high - low, np.inf)
    is_spike = (beyond[:-1] > _WILD) & (beyond[1:] < 1)
    if len(spikes := np.argwhere(is_spike & (beyond[0] < 1))):
        row, column = spikes[0]
        checks.warn(
            f"Run {index} has {y[row, column]:.6g} in row {row} of column {column}, far beyond its "
            "other values. If that marks a bad reading, make it NaN, or it will spoil the fit."
        )


def _is_one_run(states: Any) -> bool:
    """Tell a table from a list of tables, or of one unknown's runs of different lengths."""
    if hasattr(states, "ndim"):
        return states.ndim < 3 and not (isinstance(states, np.ndarray) and states.dtype.kind == "O")
    checks.instance("states", states, Sequence, "an array, or a list of arrays")
    return bool(len(states)) and np.ndim(states[0]) < 2 and len(set(map(np.shape, states))) == 1


def parted(runs: list[Episode], start: float, stop: float) -> tuple[list[Episode], list[Episode]]:
    """Give the steps outside these shares of the runs, laid end to end, and those within."""
    total, done, outside, within = sum(each.calls for each in runs), 0, [], []
    for run in runs:
        a, b = np.clip(np.rint([start * total - done, stop * total - done]), 0, run.calls).astype(
            int
        )
        outside += [_between(run, 0, a), _between(run, b, run.calls)] if a < b else [run]
        within.append(_between(run, a, b))
        done += run.calls
    return [each for each in outside if each.calls], [each for each in within if each.calls]


def _between(run: Episode, a: int, b: int) -> Episode:
    return Episode(run.states[a : b + 1], run.controls[a:b], run.readings[a : b + 1], b - a)
