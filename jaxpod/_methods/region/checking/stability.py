"""With no end: whether the closed loop is stable at the target, and whether runs come to rest."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...._base.tree import Array
from ...._laws.region import RegionLaw
from ...._operators import matrices
from ...._problem import Problem, discretise
from ...._reduction.subspace import with_memory
from ...._simulation.ensemble import Ensemble
from ...._steady.riccati import for_whole_state, linearised
from ...._steady.tangent import round_off
from ...._stepping.augmented import augmented
from ..runs import run_in_batches


class Resting(NamedTuple):
    """When a run has come to rest, and how long it is given to."""

    distance: float = 0.01  # of the furthest start: nearer, the Riccati law is all that acts
    horizons: int = 10  # since the horizon is only how long a user wants to look

    def has_had_time(self, rate: float, problem: Problem) -> bool:
        """Tell whether a loop that decays at this rate should long have come to rest."""
        return rate * self.horizons * float(problem.horizon) < 2 * np.log(self.distance)

    def share(self, problem: Problem, runs: Ensemble, run: Callable[[Array], Ensemble]) -> float:
        """Run on from those runs that are still on their way, and give the share that arrive."""
        states = np.array(runs.states[:, -1])
        before, now = (distances_from_rest(problem, y) for y in (runs.states[:, 0], states))
        near = self.distance * before.max()
        for _ in range(self.horizons - 1):
            # One that a horizon has brought no nearer is on a cycle, or in another steady state.
            if not (is_open := (now > near) & (now < (1 - 1 / self.horizons) * before)).any():
                break
            states[is_open] = run(states[is_open]).states[:, -1]
            before, now = now, distances_from_rest(problem, states)
        return float(np.mean(now <= near))


def slowest_rate(closed: np.ndarray, problem: Problem, copies: int = 1) -> float:
    """Give the growth rate of a closed loop's step, but for the modes that it may leave alone.

    A loop that estimates those has several `copies` of each.
    """
    return slowest_of(np.linalg.eigvals(closed), problem, copies)


def slowest_of(poles: np.ndarray, problem: Problem, copies: int = 1) -> float:
    growths = np.log(abs(poles) + 1e-300)
    if problem._rest is not None and problem._rest.neutral is not None:
        nearest = np.argsort(abs(growths))[: copies * len(problem._rest.neutral)]
        growths = np.delete(growths, nearest[abs(growths[nearest]) < 10 * round_off()])
    return float(growths.max(initial=-700) * problem.steps / problem.horizon)


def stability(problem: Problem, law: RegionLaw, starts: Array) -> dict[str, Any]:
    """With no end, find the slowest rate at the target, and the share of starts that settle."""
    if (rest := problem._rest) is None:
        return {}
    plant = discretise(problem)
    step = for_whole_state(linearised(plant, 0, rest.state, rest.control), plant)
    A, B = np.split(step.motion[1:, 1:], [len(step.motion) - 1], axis=1)
    duals = with_memory(np.asarray(law.spaces.duals)[0], augmented(plant).memory)
    rate = slowest_rate(A - B @ np.asarray(law.riccati.gain)[0, :, 1:] @ duals, problem)

    run = functools.partial(run_in_batches, problem, law)
    return {"slowest_rate": float(rate), "settled": Resting().share(problem, run(starts), run)}


def distances_from_rest(problem: Problem, states: Array) -> np.ndarray:
    """Measure from the target, apart from the modes that may stay where they are."""
    rest, inner = problem._rest, problem.model._inner
    assert rest is not None
    departures = np.asarray(states - rest.state, float)
    if rest.neutral is not None:
        neutral = np.asarray(rest.neutral)[:, : len(rest.state)]
        weighted = matrices.apply(inner, neutral)
        departures -= departures @ weighted.T @ np.linalg.pinv(neutral @ weighted.T) @ neutral
    return matrices.norms(inner, departures)
