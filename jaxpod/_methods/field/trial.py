"""Trying a field's law on the full model, beside the optimum over all of its inputs."""

from typing import NamedTuple

import numpy as np

from ..._base.monitor import Monitor
from ..._base.tree import Array, concatenated, updated
from ..._baselines.gap import Gap
from ..._laws.family import BATCH
from ..._laws.region import RegionLaw
from ..._objective.controls import idle
from ..._optimiser.constrained import KEPT
from ..._optimiser.field import FieldOptimum, optimise_fields
from ..._optimiser.paths import LANES
from ..._simulation.closed_loop import run_law
from ..._simulation.ensemble import Ensemble
from ..region.checking.failures import Excess, excess_of, worst_first
from ..region.limits.margins import widen
from ..region.specification.variants import Variants
from ..region.testing.runs import worst_shares
from ..region.testing.trials import Trial
from .snapshots import Sampling, Scenario, scenarios


class Compared(NamedTuple):
    """A law's runs, and the optima from the same starts."""

    runs: Ensemble
    optima: FieldOptimum

    @classmethod
    def of(cls, tried: list[tuple[Trial, Ensemble]]) -> "Compared":
        return concatenated([cls(runs, _optima(trial, runs)) for trial, runs in tried])

    @property
    def gap(self) -> Gap:
        return Gap.of(self.runs.totals, np.asarray(self.optima.cost, float), 1e-300)


def tried(law: RegionLaw, each: list[Scenario]) -> list[tuple[Trial, Ensemble]]:
    trials = [Trial(x.problem, updated(law, signal=x.signal), x.starts, None) for x in each]
    return [(trial, run_law(*trial[:3], checked=False)) for trial in trials]


def _optima(trial: Trial, runs: Ensemble) -> FieldOptimum:
    guesses = np.where(np.isfinite(runs.controls), runs.controls, idle(trial.problem._controls))
    return optimise_fields(trial.problem, runs.states[:, 0], guesses, Sampling().for_gap)


class LimitsTrial(NamedTuple):
    """What the modes leave out of the limited outputs shows only on the full model."""

    variants: Variants
    units: np.ndarray
    seed: int
    monitor: Monitor

    def margin(self, law: RegionLaw, starts: Array) -> float:
        """Find what must be added to the guard's."""
        each = self._scenarios(starts, 0)

        def measure(margin: float) -> np.ndarray:
            found = tried(law.with_margin(margin), each)
            return np.vstack([worst_shares(x.problem, self.units, runs) for x, runs in found])

        return widen(0.0, measure, lambda margin, by: margin + by.max(), False, self.monitor)

    def lessons(self, law: RegionLaw, starts: Array) -> list[FieldOptimum]:
        """Find optimal runs that keep the limits, from starts where the law passes them."""
        worst = worst_first(tried(law, self._scenarios(starts, 0)), self.units)
        passing = [each[1:] for each in worst if each[0] > KEPT]
        # The very worst may be beyond any control.
        some = passing[:: 1 + (len(passing) - 1) // (2 * LANES)] if passing else []
        found = (_optima(trial, run.members(None)) for trial, run in some)
        return [each for each in found if np.ravel(each.excess)[0] <= KEPT]

    def excess(self, law: RegionLaw, starts: Array) -> Excess:
        def is_forced(trial: Trial, run: Ensemble) -> bool:
            return bool(np.ravel(_optima(trial, run.members(None)).excess)[0] > KEPT)

        found, deadline = tried(law, self._scenarios(starts, 9)), self.monitor.deadline_for_check()
        return excess_of(found, self.units, is_forced, deadline.halfway())

    def _scenarios(self, starts: Array, stream: int) -> list[Scenario]:
        return scenarios(self.variants, starts, BATCH, self.seed, stream)
