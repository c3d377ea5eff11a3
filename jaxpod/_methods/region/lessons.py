"""Lessons: optimised runs, which show the rounds routes that the law has never taken."""

from typing import NamedTuple

import jax
import numpy as np

from ..._base.tree import Array, stacked
from ..._baselines.descent import Stop
from ..._baselines.optimise import Optimiser
from ..._baselines.paths import Path
from ..._objective.controls import bounds
from ..._reduction.subspace import Subspace, encoded_by_step, with_memory
from ..._simulation.ensemble import Ensemble
from .law import Scales
from .nominal import Nominal, turned

LESSONS = 96  # that the rounds hold. Fewer are repeated, so that more compile nothing.
_STOP = Stop(tolerance=1e-3, iterations=15)  # The rounds refine a route once they know of it.


class Lessons(NamedTuple):
    """Runs with the feedback that holds them, stacked."""

    paths: Path
    nodes: Array  # of the spline: whose problem each one solves

    def projected(self, own: Subspace, spaces: Subspace, window: Array) -> "Lessons":
        """Rewrite runs whose gains act on the directions `own` in each step's window's modes."""
        states = encoded_by_step(spaces, window, self.paths.states)
        memory = states.shape[2] - spaces.size
        change = with_memory(own.duals @ spaces.modes.swapaxes(1, 2), memory)
        gains = self.paths.gains @ change[window[:-1]]
        return self._replace(paths=self.paths._replace(states=states, gains=gains))

    def steepness(self, scales: Scales) -> float:
        """Give the usual size of the feedback, from the scaled state to the scaled control."""
        gains = self.paths.gains @ np.linalg.pinv(scales.state[0]).T / scales.control[:, None]
        return float(np.median(np.linalg.norm(gains, axis=-1)))


def optimised(
    runs: Ensemble, nominals: list[Nominal], optimiser: Optimiser
) -> tuple[Ensemble, Lessons]:
    """Optimise from each run, for the nominals' problems in turn."""
    optimiser, better, paths = optimiser.hastened(runs), [], []
    nodes = np.arange(len(runs.states), dtype=np.int32) % len(nominals)
    for row, node in enumerate(nodes):
        own = turned(optimiser, nominals[node].problem)
        ((plan, cost, *_),), _ = own.optimise(runs.members([row]), _STOP)
        better.append(Ensemble(plan.states, plan.controls, np.array([cost])))
        path = plan.replay(*bounds(own.problem._controls))
        paths.append(jax.tree.map(lambda part: np.nan_to_num(part, posinf=0, neginf=0), path))
    return stacked(better), Lessons(stacked(paths), nodes)


def joined(*sets: Lessons) -> Lessons:
    """Put sets of lessons together, and repeat them up to the number that the rounds hold."""

    def join(*parts: Array) -> np.ndarray:
        return np.resize(np.concatenate(parts), (LESSONS, *parts[0].shape[1:]))

    return jax.tree.map(join, *sets)
