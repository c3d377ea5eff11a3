"""Measuring a regional law on the full model, from starts that it never saw."""

import dataclasses
from concurrent.futures import Future

import numpy as np

from ..._base.tree import Array, unstacked, updated
from ..._baselines.descent import Stop
from ..._baselines.optimise import Optimiser
from ..._objective.controls import relaxed
from ..._problem import Problem
from ..._simulation.ensemble import Ensemble
from ..law import Solution
from ..report import summarise
from .basis import Windows
from .closed_loop import CHECKED, from_initial, run_law, stability
from .doubts import doubts
from .family import Family
from .law import RegionLaw
from .pilot import Pilot, aimed, retargeted
from .rounds import NUDGE, RUNS, History, Rounds
from .targets import between

_NEAREST, _THOROUGH = Stop(tolerance=3e-5, iterations=10), Stop(tolerance=1e-4, iterations=40)
_ROUGH = 0.005  # Where a law is this far from even the nearest optimum, others may lie much lower.


def reduced_runs(rounds: Rounds, law: RegionLaw, starts: Array) -> tuple[np.ndarray, np.ndarray]:
    """The undisturbed costs for the first target, and which runs are lost."""
    x, like = unstacked(law.spaces)[0].encode(starts), rounds.held_back
    stillness = None if like.disturbance is None else 0 * like.disturbance
    calm = like._replace(aims=np.eye(like.aims.shape[1])[[0] * RUNS], disturbance=stillness)
    found = []
    for first in range(0, len(x), RUNS):
        runs = rounds.run(law.policy, calm._replace(starts=np.resize(x[first:], like.starts.shape)))
        found.append((runs.costs[:, 0], runs.is_lost[:, -1]))
    costs, is_lost = (np.concatenate(each)[: len(x)] for each in zip(*found, strict=True))
    return costs, is_lost


def reduction_error(pilot: Pilot, rounds: Rounds, law: RegionLaw, family: Family) -> float:
    """Between the costs of the runs that the reduced model holds. Chaos cannot mislead a median."""
    starts = family.held_back[:CHECKED]
    full = run_law(pilot.optimiser.problem, law, starts).totals
    costs, is_lost = reduced_runs(rounds, law, starts)
    errors = abs(full - costs) / np.hypot(costs, rounds.unit)
    return 0.0 if is_lost.all() else float(np.median(errors[~is_lost]))


def least_costs(optimiser: Optimiser, runs: Ensemble, is_hard: bool) -> np.ndarray:
    """The optima nearest these runs; and where there may be others, those from other guesses."""
    if not is_hard:
        optima = np.array([each.cost for each in optimiser.optimise(runs, _NEAREST, explore=False)])
        if not runs.totals.sum() - optima.sum() > _ROUGH * abs(runs.totals).sum():
            return optima
    return np.array([each.cost for each in optimiser.optimise(runs, _THOROUGH)])


@dataclasses.dataclass(frozen=True)
class Audit:
    """A law, and all that went into it."""

    law: RegionLaw
    valued: Future[RegionLaw]  # the same, once its value is fitted
    pilot: Pilot
    family: Family
    windows: Windows
    rounds: Rounds
    history: History
    error: float

    def solution(self) -> Solution:
        problem, starts = self.pilot.problem, self._starts()
        lost, count = self._lost()
        report = summarise(
            np.array(self.windows.ends) * float(problem.horizon) / problem.steps,
            self.windows.bases,
            "singular",
            costs=np.array(self.history.costs),
            converged=self.history.has_settled,
            reduction_error=self.error,
            lost=lost,
            **self._gaps(starts),
            **stability(self.pilot.optimiser.problem, self.law, starts),
            **from_initial(problem, self.valued.result()),
        )
        found = doubts(problem, report, count, self.family.disturbance is not None)
        return Solution(self.valued.result(), report, list(found))

    def _starts(self) -> Array:
        starts = self.family.held_back[:CHECKED]
        if self.family.held:
            return starts
        # Drawn around very few samples, they may all be one state, even the target itself.
        nudges = self.rounds.nudged(np.zeros((CHECKED, self.law.modes)), NUDGE)
        return starts + nudges @ self.law.spaces.modes[0]

    def _lost(self) -> tuple[int, int]:
        """How many samples, of how many. If the furthest are all held, the rest are not run."""
        family, law = self.family, self.law
        starts = np.concatenate([family.samples, family.held_back[: int(family.held)]])
        x = unstacked(law.spaces)[0].encode(starts) - law.anchors.state[0]
        starts = starts[np.argsort(-np.linalg.norm(x @ law.scales.state[0], axis=1))]
        is_lost = reduced_runs(self.rounds, law, starts[: 2 * RUNS])[1]
        if is_lost.any():
            is_lost = reduced_runs(self.rounds, law, starts)[1]
        return int(is_lost.sum()), len(starts)

    def _gaps(self, starts: Array) -> dict[str, float]:
        """Of the starts that it holds; with targets, half of them at another."""
        pairs = [(self.pilot.problem, self.law)]
        if (atlas := self.pilot.atlas) is not None:
            other = aimed(self.pilot.problem, between(atlas.nodes, 1, self.rounds.random)[0])
            pairs.append((other, self.law.aimed(other._tracking.targets[0])))
        is_held = ~reduced_runs(self.rounds, self.law, starts)[1]
        batches = np.array_split(starts[is_held] if is_held.sum() > 1 else starts, len(pairs))
        found = [self._compared(*pair, batch) for pair, batch in zip(pairs, batches, strict=True)]
        costs, optima = np.hstack(found)
        if np.isinf(costs).any():
            return {"gap": np.inf, "worst_gap": np.inf}
        # Beside what disturbances cost, an undisturbed run may cost next to nothing.
        is_disturbed = self.family.disturbance is not None
        floor = abs(min(self.history.costs)) if is_disturbed else self.rounds.unit / 10
        excess, scales = np.maximum(costs - optima, 0), np.maximum(abs(optima), floor)
        return {"gap": float(excess.sum() / scales.sum()), "worst_gap": float(max(excess / scales))}

    def _compared(self, problem: Problem, law: RegionLaw, starts: Array) -> np.ndarray:
        """The law's costs, and the optima. A finite set is relaxed for both."""
        optimiser = retargeted(self.pilot.optimiser, problem)
        law = updated(law, controls=relaxed(law.controls))
        runs = run_law(optimiser.problem, law, starts)
        optima = least_costs(optimiser, runs, self.history.is_hard)
        # Again, since the optimiser may have refined its partition.
        return np.array([run_law(optimiser.problem, law, starts).totals, optima])
