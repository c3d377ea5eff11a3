"""With no end: whether the closed loop is stable at the target, and whether runs come to rest."""

import functools
from typing import Any

import numpy as np

from ...._base.tree import Array
from ...._laws.region import RegionLaw
from ...._problem import Problem, system_of
from ...._reduction.subspace import with_memory
from ...._simulation.resting import Resting
from ...._steady.riccati import linearised
from ...._steady.tangent import round_off
from ..testing.runs import run_in_batches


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
    system = system_of(problem)
    step = linearised(system, 0, rest.state, rest.control)
    A, B = np.split(step.motion[1:, 1:], [len(step.motion) - 1], axis=1)
    duals = with_memory(np.asarray(law.spaces.duals)[0], system.memory)
    rate = slowest_rate(A - B @ np.asarray(law.riccati.gain)[0, :, 1:] @ duals, problem)

    run = functools.partial(run_in_batches, problem, law)
    return {"slowest_rate": float(rate), "settled": Resting().share(problem, run(starts), run)}
