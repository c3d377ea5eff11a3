"""Judging the tube method's passes: which is best, and when to stop."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from .ensemble import Ensemble

_SLOW = 0.1  # a change of cost below this is no longer the approach to the optimum
_PATIENCE = 2
_LOPSIDED = 1.0  # the judges' mean cost exceeds the middle one's by this share of it


class Outcome(NamedTuple):
    """How a law did on the full model."""

    score: float  # the mean cost of the noise-free runs
    achieved: float
    predicted: float
    outside: float
    typical: float  # the size of the noisy runs' costs: a scale even where the optimum is zero

    @classmethod
    def of(cls, trial: Ensemble) -> Self:
        costs = np.asarray(trial.costs, float)
        typical = np.nan_to_num(abs(np.median(costs)), posinf=0)
        achieved, predicted, outside = map(float, (costs[0], trial.predicted, trial.outside))
        return cls(trial.score, achieved, predicted, outside, float(typical))

    @property
    def trace(self) -> float:
        """A cost too small to tell from zero."""
        return 1e-5 * self.typical

    @property
    def is_too_wide(self) -> bool:
        """The spread of the initial state dominates the cost, and hides the run that matters."""
        is_off = abs(self.predicted - self.achieved) > max(0.01 * abs(self.achieved), self.trace)
        return is_off and self.score - self.achieved > _LOPSIDED * abs(self.achieved)


@dataclasses.dataclass(frozen=True)
class Tally:
    tolerance: float
    outcomes: tuple[Outcome, ...] = ()
    best: Outcome | None = None
    stalls: int = 0  # passes in a row that gained nothing, with the tube at its narrowest

    def add(self, outcome: Outcome, is_eligible: bool, is_narrowest: bool) -> Self:
        best = self.best
        gains = best is None or best.score - outcome.score > self.tolerance * _scale(outcome)
        wins = is_eligible and (best is None or outcome[:2] < best[:2])
        return dataclasses.replace(
            self,
            outcomes=(*self.outcomes, outcome),
            best=outcome if wins else best,
            stalls=self.stalls + 1 if is_narrowest and not gains else 0,
        )

    @property
    def has_settled(self) -> bool:
        is_still = self._changed_within(self.tolerance) and self._is_resolved
        return is_still or self.stalls >= _PATIENCE

    @property
    def needs_narrowing(self) -> bool:
        """The cost has all but stopped falling, yet the value function does not predict it."""
        return self._changed_within(_SLOW) and not self._is_resolved

    @property
    def _is_resolved(self) -> bool:
        last = self.outcomes[-1]
        return abs(last.predicted - last.achieved) <= 4 * self.tolerance * _scale(last)

    def _changed_within(self, share: float) -> bool:
        if len(self.outcomes) < 2:
            return False
        before, last = self.outcomes[-2:]
        return np.isfinite(last.score) and abs(last.score - before.score) <= share * _scale(last)


def _scale(outcome: Outcome) -> float:
    return max(abs(outcome.score), 0.05 * outcome.typical)
