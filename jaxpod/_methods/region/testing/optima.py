"""A law's runs on the problem itself, beside the optimiser's from the same starts."""

from typing import NamedTuple

import jax
import numpy as np

from ...._base.tree import Array, stacked
from ...._baselines.gap import Gap
from ...._laws.family import BATCH
from ...._laws.region import RegionLaw
from ...._laws.report import NOTICEABLE
from ...._objective.controls import bounds, relaxed
from ...._operators import matrices
from ...._optimiser.constrained import KEPT
from ...._optimiser.descent import Stop
from ...._optimiser.multistart import Optimum
from ...._optimiser.optimise import Optimiser, runs_of
from ...._optimiser.paths import Path
from ...._problem import Problem
from ...._simulation.ensemble import Ensemble
from ..preparation.projection import Prepared
from ..preparation.snapshots import RUNAWAY
from .runs import run_in_batches, worst_shares
from .trials import run_trials


class Thoroughness(NamedTuple):
    """How far the optimiser goes from the law's own run, and then from any other guesses."""

    nearest: Stop = Stop(tolerance=3e-5, iterations=40)
    others: Stop | None = None


NEAREST, THOROUGH = Thoroughness(), Thoroughness(others=Stop(tolerance=1e-4, iterations=40))
# A poor law's run is far from its optimum. The rounds will refine any better route.
ROUGH = Thoroughness(Stop(tolerance=1e-3, iterations=40), Stop(tolerance=1e-3, iterations=20))


class Comparison(NamedTuple):
    """An entry for each start."""

    costs: np.ndarray  # under the law
    is_lost: np.ndarray  # by the law
    runs: Ensemble  # the optimal ones
    paths: Path  # the same, with the feedback that holds them
    can_be_held: np.ndarray
    is_forced: np.ndarray  # the optimum passes a limit too
    stakes: np.ndarray  # the share by which the optimum nearest the law's run is beaten elsewhere
    has_converged: np.ndarray  # the optimiser

    def gap(self, least_cost: float) -> Gap:
        """Measure how far the law's costs are above the optimal ones.

        Starts that are lost or must pass a limit are left out, since they are reported apart.
        """
        is_fair = ~self.is_lost & ~self.is_forced
        rows = is_fair if is_fair.sum() > 1 else slice(None)
        return Gap.of(self.costs[rows], self.runs.totals[rows], least_cost)

    def unchecked(self, share: float) -> int:
        """Count the starts from which the optimiser gave up, dearer than the law by that share."""
        is_dearer = self.runs.totals > self.costs + share * abs(self.costs)
        return int(np.sum(is_dearer & ~self.has_converged & ~self.is_forced))


def compare(
    prepared: Prepared, optimiser: Optimiser, law: RegionLaw, starts: Array, search: Thoroughness
) -> Comparison:
    """Optimise from the law's runs. A finite set is relaxed for the law as for the optimiser."""
    law, monitor = law.with_controls(relaxed(law.controls)), prepared.spec.monitor
    own = run_in_batches(optimiser.problem, law, starts)
    optima, refined = optimiser.optimise(own, search.nearest, False, monitor)
    stakes = np.zeros(len(starts))
    if search.others is not None:
        others, refined = refined.optimise(runs_of(optima), search.others, True, monitor)
        stakes = np.array(list(map(_stake, optima, others)))
        # Under limits that search begins from a gentle penalty, and may not find its way back.
        optima = [min(pair, key=_rank) for pair in zip(others, optima, strict=True)]
    if refined.problem._partition != optimiser.problem._partition:
        own = run_in_batches(refined.problem, law, starts)

    runs, box = runs_of(optima), bounds(optimiser.problem._controls)
    paths = stacked([each.plan.replay(*box) for each in optima])
    paths = jax.tree.map(lambda part: np.nan_to_num(part, posinf=0, neginf=0), paths)
    is_forced = _pass_a_limit(optimiser.problem, prepared.linear.units, runs)
    return Comparison(
        own.totals,
        is_lost(prepared, own),
        runs,
        paths,
        ~is_lost(prepared, runs),
        is_forced,
        stakes,
        np.array([each.has_converged for each in optima]),
    )


def least_cost(prepared: Prepared, law: RegionLaw) -> float:
    """Give the least that a gap is a share of. Beside disturbed runs, a quiet one costs little.

    It is measured on the problem itself, since the rounds' costs hold any penalty too.
    """
    family = prepared.spec.family
    costs = run_trials(prepared, law, family.held_back[:BATCH], 0).totals
    costs = costs[np.isfinite(costs)] if np.isfinite(costs).any() else np.zeros(1)
    least = np.median(abs(costs)) / 100 if family.disturbance is None else abs(costs.mean())
    return float(least) or 1.0


def _rank(found: Optimum) -> tuple[float, float]:
    return max(found.excess, KEPT) if np.isfinite(found.cost) else np.inf, found.cost


def _stake(nearest: Optimum, best: Optimum) -> float:
    """Give the share by which a descent that had converged is beaten by one in another valley."""
    is_beaten = best.cost + NOTICEABLE * abs(best.cost) < nearest.cost < np.inf
    # While the penalty on a limit is still gentle, a run may slide through it to the other side.
    are_two = is_beaten and not nearest.doubt and (best.has_rivals or nearest.price > 0)
    return (nearest.cost - best.cost) / (abs(best.cost) or abs(nearest.cost)) if are_two else 0.0


def _pass_a_limit(problem: Problem, units: np.ndarray, runs: Ensemble) -> np.ndarray:
    if problem._limits is None:
        return np.zeros(len(runs.states), bool)
    return worst_shares(problem, units, runs).max(axis=1) > KEPT


def is_lost(prepared: Prepared, runs: Ensemble) -> np.ndarray:
    """Tell which runs go far beyond the family's usual reach."""
    inner, paths = prepared.optimiser.problem.model._inner, prepared.snapshots.paths
    apart = matrices.norms(inner, paths - paths[:1])[: len(prepared.linear.nominals)].max()
    with np.errstate(all="ignore"):
        peaks = matrices.norms(inner, runs.states - prepared.linear.nominals[0].path[None]).max(
            axis=1
        )
    return ~(peaks <= RUNAWAY * (prepared.snapshots.reach + apart)) | np.isinf(runs.totals)
