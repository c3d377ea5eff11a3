"""A step that reads the history of a few logged columns, and how long a history to give it."""

from typing import NamedTuple

import numpy as np

from ..._base.tree import updated
from ..._models.history import History
from ..._operators import matrices
from ..._reduction.subspace import Subspace
from ..coordinates import first_space, units_of, with_history
from ..episode import Episode
from ..fit import Fit, Lags, fit_step
from ..regression import Data, regress
from .stretches import FEWEST_STEPS, parted


class Choice(NamedTuple):
    lags: tuple[int, ...] = (1, 2, 3, 4, 6, 8, 12, 16, 24)
    entries: int = 96  # the most in a history
    rows: int = 3  # the fewest steps to fit from, for each of those
    folds: int = 4
    gain: float = 0.8  # of the error: what a history, or a nonlinear part, must bring it down to
    longer: float = 0.95  # likewise, a longer history
    explained: float = 0.02  # of the states' spread: a fit as good as this needs no history


CHOICE = Choice()


class Form(NamedTuple):
    """A kind of fit. With no lags, the coordinates and the features are chosen as `learn` does."""

    history: History
    norm: matrices.Matrix | None
    is_linear: bool = False

    def remembering(self, lags: int) -> "Form":
        return self._replace(history=self.history._replace(lags=lags))

    def extended(self, runs: list[Episode], skipped: int = 0) -> list[Episode]:
        """Follow each row by its history. Rows that lack one, or are `skipped`, are left out."""
        lags, first = self.history.lags, max(self.history.lags, skipped)

        def own(run: Episode) -> Episode:
            rows = with_history(run.states, run.controls[:, : self.history.inputs], lags, lags)
            return Episode(
                rows[first:], run.controls[first:], run.readings[first:], run.calls - first
            )

        return [own(each) for each in runs if each.calls > first]

    def fitted(self, runs: list[Episode]) -> Fit:
        runs = self.extended(runs)
        if not self.history.lags:
            centre = np.mean([each.states.mean(axis=0, dtype=float) for each in runs], axis=0)
            first = first_space(runs, centre, self.norm)
            return fit_step(runs, first, [np.eye(first.size)])
        rows = np.vstack([each.states for each in runs])
        units = np.nan_to_num(units_of(rows), posinf=1)
        space = Subspace(rows.mean(axis=0), np.diag(units), np.diag(1 / units))
        paths = [np.asarray(space.encode(each.states)) for each in runs]
        before, after = np.vstack([x[:-1] for x in paths]), np.vstack([x[1:] for x in paths])
        inputs, folds = np.vstack([each.controls for each in runs]), np.zeros(len(before))
        data = Data.of(before, inputs, after, folds)
        step = regress(data, np.eye(len(units)), self.is_linear)
        # The history only moves along, which the fit has rounded.
        columns, linear = self.history.columns, step.linear.copy()
        linear[:, columns:] = self._shift(space, inputs.shape[1])
        if (own := step.nonlinear) is not None:
            is_column = np.arange(len(units)) < columns
            own = updated(own, weights=own.weights * is_column, beyond=own.beyond * is_column)
        step = step._replace(linear=linear, nonlinear=own)
        return Fit(step, space, Lags(), paths, lambda run: np.asarray(space.encode(run.states)))

    def misses(self, fit: Fit, runs: list[Episode], skipped: int = 0) -> np.ndarray:
        """Predict each run from its start, and give the errors in the logged columns."""
        errors = [x.states[1:] - fit.replayed(x)[1:] for x in self.extended(runs, skipped)]
        return np.vstack(errors or [np.zeros((0, self.history.size))])[:, : self.history.columns]

    def _shift(self, space: Subspace, inputs: int) -> np.ndarray:
        """Give the map from (1, x, u) to the next history, in the coordinates of `space`."""
        columns, acting, lags, _ = self.history
        states = np.vstack([space.centre, space.modes, np.zeros((inputs, space.size))])
        controls = np.eye(len(states), acting, -1 - space.size)
        kept = states[:, : lags * columns], controls, states[:, (lags + 1) * columns : -acting]
        levels = np.outer(np.eye(len(states), 1), space.centre[columns:])
        return (np.hstack(kept) - levels) * np.diagonal(space.duals)[columns:]


def chosen(form: Form, runs: list[Episode], lags: int | None) -> Form:
    """Choose the lags, unless given, and the features, by predicting stretches left out in turn."""

    def is_affordable(count: int) -> bool:
        size = form.remembering(count).history.size
        steps = sum(max(each.calls - count, 0) for each in runs)
        is_kept = 2 * steps > sum(each.calls for each in runs)
        return size <= CHOICE.entries and steps >= max(CHOICE.rows * size, FEWEST_STEPS) and is_kept

    options = [lags] if lags is not None else [x for x in CHOICE.lags if is_affordable(x)]
    if not any(options):
        return form
    units, edges = (
        units_of(np.vstack([x.states for x in runs])),
        np.linspace(0, 1, CHOICE.folds + 1),
    )
    folds = [parted(runs, *edges[i : i + 2]) for i in range(CHOICE.folds)]

    def error(form: Form) -> float:
        misses = [form.misses(form.fitted(known), unseen, options[-1]) for known, unseen in folds]
        with np.errstate(all="ignore"):
            return float(
                np.nan_to_num(np.sqrt(np.mean((np.vstack(misses) / units) ** 2)), nan=np.inf)
            )

    plain = error(form) if lags is None else np.inf
    if plain < CHOICE.explained:
        return form
    best, least = form.remembering(options[0])._replace(is_linear=True), np.inf
    for each in (best.remembering(count) for count in options):
        if (own := error(each)) < CHOICE.longer * least:
            best, least = each, own
    if (own := error(bent := best._replace(is_linear=False))) < CHOICE.gain * least:
        best, least = bent, own
    return best if lags or least < CHOICE.gain * plain else form
