"""With an infinite horizon: whether runs settle."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.tree import Array
from .._operators import matrices
from .._problem import Problem
from .ensemble import Ensemble


class SettlingTest(NamedTuple):
    """When a run has settled, and how long it is given to."""

    distance: float = 0.01  # of the furthest start: nearer, the Riccati law is all that acts
    horizons: int = 10  # since the horizon is only how long a user wants to look

    def has_had_time(self, rate: float, problem: Problem) -> bool:
        """Tell whether a loop that decays at this rate should long have settled."""
        return rate * self.horizons * float(problem.horizon) < 2 * np.log(self.distance)

    def share(self, problem: Problem, runs: Ensemble, run: Callable[[Array], Ensemble]) -> float:
        """Run on from those runs that are still on their way, and give the share that arrive."""
        states = np.array(runs.states[:, -1])
        before, now = (distances_from_equilibrium(problem, y) for y in (runs.states[:, 0], states))
        near = self.distance * before.max()
        for _ in range(self.horizons - 1):
            # One that a horizon has brought no nearer is on a cycle, or in another steady state.
            if not (is_open := (now > near) & (now < (1 - 1 / self.horizons) * before)).any():
                break
            states[is_open] = run(states[is_open]).states[:, -1]
            before, now = now, distances_from_equilibrium(problem, states)
        return float(np.mean(now <= near))


def distances_from_equilibrium(problem: Problem, states: Array) -> np.ndarray:
    """Measure from the target, apart from the modes that may stay where they are."""
    equilibrium, inner = problem._equilibrium, problem.model._inner
    assert equilibrium is not None
    departures = np.asarray(states - equilibrium.state, float)
    if equilibrium.neutral is not None:
        neutral = np.asarray(equilibrium.neutral)[:, : len(equilibrium.state)]
        weighted = matrices.apply(inner, neutral)
        departures -= departures @ weighted.T @ np.linalg.pinv(neutral @ weighted.T) @ neutral
    return matrices.norms(inner, departures)
