"""The step of a simulator, and its readings, fitted to its runs in a few coordinates."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._laws.family import square_root
from .._operators import matrices
from .._reduction.subspace import Subspace
from .coordinates import TRUNCATION, balanced, units_of, with_history
from .episode import Episode
from .regression import Data, Regression, regress


class Lags(NamedTuple):
    """How many earlier states and controls the fit remembers."""

    states: int = 0
    inputs: int = 0


class LagRule(NamedTuple):
    """When the present state does not tell the next, and earlier ones should be remembered."""

    lags: tuple[int, ...] = (2, 4, 8)
    entries: int = 64  # the most in a history
    unexplained: float = 0.03  # of a step's change: a smaller error is the fit's own
    gain: float = 0.8  # of the error: what a longer memory must bring it down to


class Fit(NamedTuple):
    """x⁺ ≈ step(x, u), where y ≈ space.decode(x). With lags, y alone only estimates x."""

    step: Regression
    space: Subspace
    lags: Lags
    paths: list[np.ndarray]  # x, along each run
    encode: Callable[[Episode], np.ndarray]

    @property
    def noise(self) -> np.ndarray:
        """Rows that mix to the covariance of a step's error, in the later half of the runs.

        Those are the most like the next law's. The first are wilder, and are fitted worse.
        """
        later = self.step.residuals[len(self.step.residuals) // 2 :]
        return square_root(later / len(later) ** 0.5)

    def at(self, parameters: np.ndarray) -> "Fit":
        return self._replace(step=self.step.at(parameters))

    def replayed(self, run: Episode) -> np.ndarray:
        """Predict a whole run from its controls, and from as many first states as it remembers."""
        path, step = (
            list(self.encode(run)[: 1 + self.lags.states, None]),
            self.step.at(run.parameters),
        )
        with np.errstate(all="ignore"):
            for k, u in list(enumerate(run.controls))[len(path) - 1 :]:
                path.append(step(np.hstack([path[-1], u[None]]), k))
            return np.asarray(self.space.decode(np.vstack(path)))


def fit_step(
    runs: Sequence[Episode],
    first: Subspace,
    forms: list[np.ndarray],
    options: Sequence[Lags] = (Lags(),),
    least: int = 0,
    is_timed: bool = False,
) -> Fit:
    """Fit on at least so many modes, with the shortest memory among the `options` that will do.

    The `forms` say what matters, in the coordinates of the `first` space. If it `is_timed`, all the
    runs began at time zero, and the plant may depend on the time.
    """
    now = [np.asarray(first.encode(each.states)) for each in runs]
    controls = [each.controls for each in runs]
    inputs, numbers = np.vstack(controls), np.repeat(np.arange(len(runs)), list(map(len, controls)))
    parameters = np.array([each.parameters for each in runs])[numbers]
    # A remembered control is given the size of a state.
    spreads = (
        2 * units_of(inputs) * len(inputs.T) ** 0.5 / np.linalg.norm(np.vstack(now).std(axis=0))
    )
    steps = np.concatenate([np.arange(len(each)) for each in controls]) if is_timed else None

    def history(now: np.ndarray, controls: np.ndarray, lags: Lags) -> np.ndarray:
        return with_history(now, (controls - inputs.mean(axis=0)) / spreads, *lags)

    def attempt(lags: Lags, most: int = TRUNCATION.nonlinear) -> tuple[float, Fit]:
        rows = [history(*each, lags) for each in zip(now, controls, strict=True)]
        inner = balanced(rows, controls, forms, least, most)
        paths = [np.asarray(inner.encode(each)) for each in rows]
        before, after = np.vstack([x[:-1] for x in paths]), np.vstack([x[1:] for x in paths])
        shown = np.asarray(inner.modes)[:, : first.size]
        data = Data.of(before, np.hstack([inputs, parameters]), after, numbers)
        step = regress(
            data._replace(parameters=parameters.shape[1]),
            modes := shown @ first.modes,
            most > TRUNCATION.nonlinear,
            steps,
        )
        changes = np.linalg.norm((after - before) @ shown, axis=1)
        error = np.linalg.norm(step.residuals @ shown, axis=1).mean() / (changes.mean() or 1)
        estimate = np.asarray(inner.duals)
        if lags != Lags():
            estimate = np.linalg.lstsq(np.vstack(now), np.vstack(paths), 1e-4)[0].T

        def encode(run: Episode) -> np.ndarray:
            own = history(np.asarray(first.encode(run.states)), run.controls, lags)
            return np.asarray(inner.encode(own))

        space = Subspace(first.centre, modes, estimate @ first.duals)
        return error, Fit(step, space, lags, paths, encode)

    error, best = attempt(options[0])
    for lags in options[1:] if error > LagRule().unexplained else ():
        smaller, other = attempt(lags)
        if not smaller < LagRule().gain * error:
            break
        error, best = smaller, other
    if best.step.nonlinear is None and best.space.size == TRUNCATION.nonlinear:
        return attempt(best.lags, TRUNCATION.sizes[-1])[1]
    return best


def lags_to_try(size: int, inputs: int, has_sensors: bool) -> list[Lags]:
    """A few numbers may be only readings. Behind sensors, any state may lack its last control."""
    history = LagRule()
    fitting = [lag for lag in history.lags if size + lag * (size + inputs) <= history.entries]
    return [Lags(), *([Lags(lag, lag) for lag in fitting] or [Lags(0, 1)] * has_sensors)]


class Readings(NamedTuple):
    """reading ≈ level + C x, of the state `delay` steps ago."""

    level: np.ndarray
    C: np.ndarray
    noise: np.ndarray
    delay: int

    def showing(self, outputs: np.ndarray, x: np.ndarray, near: float = 0.05) -> "Readings":
        """Make a mixture of the readings exactly these outputs, if at the states x it nearly is."""
        x = x - x.mean(axis=0)
        mixture = np.linalg.lstsq(x @ self.C.T / (self.noise + 1e-300), x @ outputs.T, 1e-9)[0].T
        missed = outputs - mixture / (self.noise + 1e-300) @ self.C
        if ((x @ missed.T).std(axis=0) > near * (x @ outputs.T).std(axis=0)).any():
            return self
        return self._replace(C=self.C + self.noise[:, None] * np.linalg.pinv(mixture) @ missed)


def fit_readings(
    paths: list[np.ndarray], readings: list[np.ndarray], repeats: int, delays: int = 3
) -> Readings:
    """Fit what the sensors read, at the best of so many delays, each of `repeats` steps."""
    skipped = repeats * min(delays - 1, max(map(len, paths)) // (4 * repeats))
    seen = np.vstack([each[skipped:] for each in readings]).astype(float)
    is_known, spreads = np.isfinite(seen), np.nanstd(seen, axis=0)

    def at(delay: int) -> Readings:
        x = np.vstack([each[skipped - delay * repeats :][: len(each[skipped:])] for each in paths])
        x = np.c_[np.ones(len(x)), x]
        fits = [
            np.linalg.lstsq(x[rows], each[rows], 1e-6)[0]
            for each, rows in zip(seen.T, is_known.T, strict=True)
        ]
        noise = np.nanstd(seen - x @ np.transpose(fits), axis=0)
        level, C = np.split(np.array(fits), [1], axis=1)
        return Readings(
            level[:, 0], C, np.maximum(np.nan_to_num(noise), 1e-4 * np.nan_to_num(spreads)), delay
        )

    def badness(each: Readings) -> float:
        return np.log(each.noise + 1e-300).mean() + 0.01 * each.delay

    return min(map(at, range(skipped // repeats + 1)), key=badness)


def replay_error(fit: Fit, runs: Sequence[Episode], inner: matrices.Matrix) -> float:
    """Replay whole runs on the fit, and give its r.m.s. error over the states' own spread."""
    mean = np.mean([each.states.mean(axis=0, dtype=float) for each in runs], axis=0)
    pairs = [(each.states - fit.replayed(each), each.states - mean) for each in runs]
    errors, spreads = np.sum(
        [[np.sum(matrices.norms(inner, x) ** 2) for x in pair] for pair in pairs], axis=0
    )
    return float(np.nan_to_num((errors / (spreads or 1)) ** 0.5, nan=np.inf, posinf=np.inf))
