"""The starts that a law loses or takes beyond a limit, and whether any control does better."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...._base.monitor import Deadline
from ...._base.tree import Array
from ...._laws.family import BATCH, HELD_BACK, validation_count
from ...._laws.region import RegionLaw
from ...._operators import matrices
from ...._optimiser.constrained import KEPT
from ...._simulation.ensemble import Ensemble
from ...._simulation.excess import excesses
from ..preparation.nominal import turned
from ..preparation.projection import Prepared
from ..testing.optima import NEAREST, ROUGH, compare, is_lost
from ..testing.runs import run_in_batches, worst_shares
from ..testing.trials import Trial, trials
from ..training.trainee import Trainee


class Losses(NamedTuple):
    samples: int
    lost: int = 0
    tried: int = 0  # of those, by the optimiser
    holdable: int = 0  # of those


class Excess(NamedTuple):
    """How far the test starts pass the limits, leaving out those that must."""

    worst: np.ndarray | None = None  # (2, outputs): below the lower limits, and above the upper
    forced: int = 0

    @property
    def measures(self) -> dict[str, Any]:
        """The report's fields."""
        if self.worst is None:
            return {}
        return {"excess": float(self.worst.max()), "forced": self.forced}


def furthest_first(prepared: Prepared) -> np.ndarray:
    """List all the user's samples, by their distance from the nominal run's start."""
    family, held = prepared.spec.family, int(prepared.spec.family.held)
    chosen = validation_count(held)
    starts = np.vstack(
        [family.samples, family.held_back[:chosen], prepared.spec.tests[: held - chosen]]
    )
    inner = prepared.optimiser.problem.model._inner
    return starts[np.argsort(-matrices.norms(inner, starts - prepared.linear.nominals[0].path[0]))]


def count_losses(prepared: Prepared, trainee: Trainee, deadline: Deadline) -> Losses:
    """Count the samples that the law loses, and see whether the optimiser holds some.

    If the furthest are held, and the reduced model lost none, the rest are not run.
    """
    problem, law, starts = prepared.optimiser.problem, trainee.law, furthest_first(prepared)

    def lost(starts: Array) -> np.ndarray:
        parts = np.split(starts, range(HELD_BACK, len(starts), HELD_BACK))  # to spare memory
        return np.concatenate(
            [y[is_lost(prepared, run_in_batches(problem, law, y))] for y in parts]
        )

    if not (trainee.training.best.is_lost.any() or len(lost(starts[: 2 * BATCH]))):
        return Losses(len(starts))
    failed, held = lost(starts), []
    spread = np.random.default_rng(0).permutation(failed)[: BATCH // 2]
    for rows in deadline.batches(len(spread), 1, 1):
        held += [*compare(prepared, prepared.optimiser, law, spread[rows], ROUGH).can_be_held]
    return Losses(len(starts), len(failed), len(held), int(sum(held)))


def find_excess(prepared: Prepared, law: RegionLaw, deadline: Deadline) -> Excess:
    """Run all the test starts on the small problem, and see which of them pass a limit."""
    if not prepared.linear.has_limits:
        return Excess()

    def is_forced(trial: Trial, run: Ensemble) -> bool:
        optimiser = turned(prepared.optimiser, trial.problem)
        return compare(prepared, optimiser, trial.law, run.states[:1], NEAREST).is_forced[0]

    tried = [(x, run_in_batches(*x[:3])) for x in trials(prepared, law, prepared.spec.tests, 1)]
    return excess_of(tried, prepared.linear.units, is_forced, deadline)


def worst_first(
    tried: list[tuple[Trial, Ensemble]], units: np.ndarray
) -> list[tuple[float, Trial, Ensemble]]:
    """List each run that did not blow up, by its worst excess in the limits' units."""
    found = []
    for trial, runs in tried:
        runs = runs.members(np.isfinite(runs.totals))
        shares = worst_shares(trial.problem, units, runs).max(axis=1)
        found += [(share, trial, runs.members(row)) for row, share in enumerate(shares)]
    return sorted(found, key=lambda each: -each[0])


def excess_of(
    tried: list[tuple[Trial, Ensemble]],
    units: np.ndarray,
    is_forced: Callable[[Trial, Ensemble], bool],
    deadline: Deadline,
) -> Excess:
    """Ask of each run that passes a limit whether it must. One with no time for that need not."""
    worst, forced = np.zeros(units.shape), 0
    is_open = True  # until one turns out to be the law's own fault
    for share, trial, run in worst_first(tried, units):
        if share > KEPT and (is_open or deadline.left > 0) and is_forced(trial, run):
            forced += 1
        else:
            own = excesses(trial.problem, run.states, run.controls).max(axis=0)
            worst, is_open = np.maximum(worst, own), False
    return Excess(worst, forced)
