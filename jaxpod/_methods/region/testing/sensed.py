"""Runs of a loop on the full model, from test starts."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ...._base.compiling import compiled
from ...._base.padding import filled, padded, trimmed
from ...._base.tree import Array, concatenated, updated
from ...._laws.loop import Loop, run_loop
from ...._problem import system_of
from ...._simulation.simulate import Run, completed
from ...._stepping.panelwise import Panelwise
from ...._systems.system import System, has_heavy_model
from ..preparation.projection import Prepared
from .runs import worst_shares
from .trials import trials


class Sensed(NamedTuple):
    runs: Run
    errors: Array  # of the last estimate of each θ
    shares: Any  # the runs' `worst_shares`, if there are limits


def run_with_sensors(loop: Loop, prepared: Prepared, starts: Array, stream: int) -> Sensed:
    """Run with noise and any disturbances. The loop is told only the parameters that it must be."""
    found = []
    for index, (problem, law, batch, pushes) in enumerate(
        trials(prepared, loop._law, starts, stream)
    ):
        count = law.spline.targets if law.spline else 0
        aimed = loop.aim(np.asarray(law.point)[:count]) if count else loop
        if (is_told := loop._filter.is_told).any():
            aimed = aimed.at(np.where(is_told, np.asarray(law.point)[count:], np.nan))
        if law.signal is not None:
            aimed = loop._following(*np.split(law.signal, [count], axis=1))
        seeds = np.arange(len(batch)) + len(batch) * index + 1000 * stream
        run, parameters = runs_of_loop(system_of(problem), aimed, batch, pushes, seeds)
        shares = problem._limits and worst_shares(problem, prepared.linear.units, run)
        found.append(Sensed(completed(problem, run), parameters - law.parameters[None], shares))
    return concatenated(found)


def runs_of_loop(
    system: System, loop: Loop, starts: Array, pushes: Array | None, seeds: Array
) -> tuple[Run, Array]:
    """Run from each start. Also returns the last estimate of any parameters."""
    steps = system.steps
    pushes = None if pushes is None else filled(pushes, steps, 1)
    loop = updated(loop, _law=updated(loop._law, partition=None))  # which no run reads
    system = system.with_plant(Panelwise.of)
    found = _runs_of_loop(*padded((system, loop), steps), starts, pushes, seeds)
    return trimmed(jax.device_get(found), steps)


@compiled(is_hot=has_heavy_model)
def _runs_of_loop(
    system: System, loop: Loop, starts: Array, pushes: Array | None, seeds: Array
) -> tuple[Run, Array]:
    def one(start: Array, push: Array | None, seed: Array) -> tuple[Run, Array]:
        run, memory = run_loop(system, loop, start, push, seed)
        return run, loop._filter.parts(memory.estimate)[1]

    return jax.vmap(one)(starts, pushes, seeds)
