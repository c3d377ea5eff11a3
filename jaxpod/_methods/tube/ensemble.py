"""The runs around the optimal one that tell the tube where to lie, and how wide to be."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._objective.controls import Controls, Finite, idle, widths
from ..._optimiser.multistart import Optimum
from ..._optimiser.optimise import Optimiser
from ..._simulation.ensemble import Ensemble

# The first members run with no noise, from y0 and from 1 ± 1.5 × spread times it.
_QUIET = np.array([0.0, 1.5, -1.5])


class TubeSnapshots(NamedTuple):
    """An ensemble about its mean. Members that ran away are put on the mean."""

    centres: np.ndarray  # (steps + 1, n)
    deviations: np.ndarray  # (steps + 1, members, n)
    controls: np.ndarray  # (steps, members, m), with their noise
    typical: float  # the size of a member's cost: a scale even where the optimum is zero
    outer: float  # the mean cost from the two noise-free starts beside y0


@dataclasses.dataclass(frozen=True)
class TubeSampler:
    """Its random numbers are the same each time, so that passes differ only in width."""

    optimiser: Optimiser
    optimum: Optimum
    controls: Controls
    members: int
    directions: np.ndarray  # (count, n), or no rows
    origin: np.ndarray | float
    seed: int
    runaway: float = 100.0  # times the median cost: one such member would set the tube's width
    least_share: float = 0.05  # of the busiest input's effect, as noise on one that is left idle

    def snapshots(self, spread: float, noise: float) -> TubeSnapshots:
        quiet = self._run(spread, np.zeros(1), len(_QUIET))
        runs = self._run(spread, noise * self._span(quiet), self.members)
        costs = runs.totals
        is_sound = self._sound(costs)
        states, controls = (
            np.where(is_sound[:, None, None], part, part[is_sound].mean(axis=0))
            for part in runs[:2]
        )
        centres = states.mean(axis=0)
        typical = abs(np.median(costs[is_sound]))
        deviations = (states - centres).swapaxes(0, 1)
        return TubeSnapshots(
            centres, deviations, controls.swapaxes(0, 1), typical, costs[1:3].mean()
        )

    def _sound(self, costs: np.ndarray) -> np.ndarray:
        """Which members have not run away. The first, which is the optimal run, always counts."""
        typical = np.sort(costs)[len(costs) // 2]
        is_sound = np.isfinite(costs) & (costs <= typical + self.runaway * abs(typical))
        return np.append(True, is_sound[1:])

    def _span(self, quiet: Ensemble) -> np.ndarray:
        """The range of the controls that matter. Bounds that never bind say nothing of it."""
        width = widths(self.controls)
        used = quiet.controls[: len(_QUIET)][np.isfinite(quiet.totals[:3])]
        span = 2 * abs(used - idle(self.controls)).max(axis=(0, 1), initial=0)
        if isinstance(self.controls, Finite) or not span.any():
            return np.where(np.isfinite(width), width, 1.0)
        effects = np.sqrt(abs(np.diagonal(self.optimum.plan.curvatures.mean(axis=0))))
        least = self.least_share * np.max(span * effects) / np.where(effects > 0, effects, np.inf)
        return np.minimum(np.maximum(span, least), width)

    def _run(self, spread: float, deviation: np.ndarray, count: int) -> Ensemble:
        problem, random = self.optimiser.problem, np.random.default_rng(self.seed)

        def normal(*shape: int) -> np.ndarray:
            draws = random.standard_normal((self.members - len(_QUIET), *shape))
            return np.concatenate([np.zeros((len(_QUIET), *shape)), draws - draws.mean(axis=0)])

        amplitudes = normal(1)
        amplitudes[: len(_QUIET), 0] = _QUIET
        departure = np.asarray(problem.initial) - self.origin
        starts = self.origin + departure * (1 + spread * amplitudes)
        starts = starts + normal(len(self.directions)) @ self.directions
        noise = deviation * normal(problem.steps, problem.model.inputs)
        path = self.optimum.plan.path(1.0)
        return self.optimiser.follow(
            starts[:count], [path._replace(noise=each) for each in noise[:count]]
        )
