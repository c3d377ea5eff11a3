"""If infinite: whether the closed loop is stable at the target, and whether runs settle."""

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
from ...._simulation.settling import SettlingTest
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
    if problem._equilibrium is not None and problem._equilibrium.neutral is not None:
        nearest = np.argsort(abs(growths))[: copies * len(problem._equilibrium.neutral)]
        growths = np.delete(growths, nearest[abs(growths[nearest]) < 10 * round_off()])
    return float(growths.max(initial=-700) * problem.steps / problem.horizon)


def at_equilibrium(
    problem: Problem, law: RegionLaw
) -> tuple[Callable[[np.ndarray], np.ndarray], int]:
    """Linearise the closed loop at the target. Give its step of some rows, and their length."""
    equilibrium = problem._equilibrium
    assert equilibrium is not None
    system = on_device(system_of(problem).with_plant(about(equilibrium.state)))
    duals = with_memory(np.asarray(law.spaces.duals)[0], system.memory)
    gain = np.asarray(law.riccati.gain)[0, :, 1:] @ duals
    point = np.append(system.held(equilibrium.state, equilibrium.control), equilibrium.control)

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
    if problem._equilibrium is None:
        return {}
    step, size = at_equilibrium(problem, law)
    rate = slowest_rate(step(np.eye(size)), problem)
    run = functools.partial(run_in_batches, problem, law)
    return {"slowest_rate": float(rate), "settled": SettlingTest().share(problem, run(starts), run)}
