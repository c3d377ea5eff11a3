"""If infinite: whether the closed loop is stable at the target, and whether runs come to rest."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...._base.compiling import compiled
from ...._base.devices import on_device
from ...._base.tree import Array
from ...._laws.region import RegionLaw
from ...._problem import Problem, system_of
from ...._reduction.subspace import with_memory
from ...._simulation.resting import Resting
from ...._steady.tangent import round_off
from ...._stepping.adaptive import about
from ...._stepping.expansion import slopes
from ...._systems.system import System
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


def at_rest(problem: Problem, law: RegionLaw) -> tuple[Callable[[np.ndarray], np.ndarray], int]:
    """Linearise the closed loop at the target. Give its step of some rows, and their length."""
    rest = problem._rest
    assert rest is not None
    system = on_device(system_of(problem).with_plant(about(rest.state)))
    duals = with_memory(np.asarray(law.spaces.duals)[0], system.memory)
    gain = np.asarray(law.riccati.gain)[0, :, 1:] @ duals
    point = np.append(system.held(rest.state, rest.control), rest.control)

    def step(rows: np.ndarray) -> np.ndarray:
        return np.asarray(_changes(system, point, np.hstack([rows, -rows @ gain.T])), float)

    return step, gain.shape[1]


@compiled()
def _changes(system: System, point: Array, rows: Array) -> Array:
    def step(both: Array) -> Array:
        return system.step(0, both[: -system.inputs], both[-system.inputs :])[0]

    return slopes(step, point, rows)[1]


def stability(problem: Problem, law: RegionLaw, starts: Array) -> dict[str, Any]:
    """If infinite, find the slowest rate at the target, and the share of starts that settle."""
    if problem._rest is None:
        return {}
    step, size = at_rest(problem, law)
    rate = slowest_rate(step(np.eye(size)), problem)
    run = functools.partial(run_in_batches, problem, law)
    return {"slowest_rate": float(rate), "settled": Resting().share(problem, run(starts), run)}
