"""The report on a regional law, from starts that had no part in making or choosing it."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ...._base.compiling import compiled
from ...._base.padding import filled, padded
from ...._base.tree import Array, updated
from ...._laws.family import BATCH
from ...._laws.loop import Loop
from ...._laws.region import RegionLaw
from ...._laws.report import summarise
from ...._optimiser.paths import uncontrolled
from ...._problem import Problem
from ...._simulation.accuracy import accurate_runs
from ...full_model import FullModel
from ...method import Solved
from ..preparation.projection import Prepared
from ..testing.runs import run_in_batches
from ..training.restart import Routes
from ..training.trainee import Trainee
from .doubts import doubts
from .failures import Excess, count_losses, find_excess
from .full_model import lifted, on_full_model
from .gap import measure_gap
from .sensors import doubts_of_loop, with_sensors
from .stability import stability


def checked(
    prepared: Prepared,
    trainee: Trainee,
    routes: Routes,
    loop: Loop | None,
    full: FullModel | None,
    excess: Excess | None,
) -> Solved:
    """Measure a finished law, and say whether to trust it.

    What every report has comes first. The time that is left goes to more starts. An
    `excess` may have been measured already, on the full model.
    """
    spec, law, deadline = prepared.spec, trainee.law, prepared.spec.monitor.deadline_for_check()
    problem = spec.variants.problem
    measures: dict[str, Any] = _from_initial(problem, law)
    measures |= stability(prepared.optimiser.problem, law, spec.tests[:BATCH])
    losses = count_losses(prepared, trainee, deadline.halfway())
    excess = excess or find_excess(prepared, law, deadline.halfway())
    sensed, of_sensors = with_sensors(prepared, loop, excess) if loop else ({}, [])

    solution = Solved(law, None, [], loop)
    if full is not None:
        solution = lifted(solution, full)
        found = on_full_model(prepared, solution, full, deadline.halfway())
        measures, losses, excess = found.merged(measures, losses, excess)
        sensed |= found.sensed(sensed)
    of_the_gap, routes, of_the_check = measure_gap(prepared, trainee, routes, deadline)
    measures |= of_the_gap | excess.measures

    report = summarise(
        np.array(prepared.windows.ends) * float(problem.horizon) / problem.steps,
        prepared.windows.bases,
        "singular",
        costs=np.array(trainee.costs),
        converged=bool(trainee.training.has_converged),
        reduction_error=trainee.error,
        lost=losses.lost,
        **measures,
    )
    of_the_law = doubts(prepared, trainee, routes, report, losses, excess)
    found_doubts = [*of_the_law, *of_the_check, *of_sensors]
    report = dataclasses.replace(report, **sensed)
    return solution._replace(
        report=report, doubts=[*found_doubts, *doubts_of_loop(trainee, report)]
    )


def _from_initial(problem: Problem, law: RegionLaw) -> dict[str, float]:
    """Measure the report's fields that are of the run from `problem.initial`."""
    start = np.asarray(problem.initial)[None]
    closed = accurate_runs(problem, lambda each: run_in_batches(each, law, start))
    steps, bare = problem.steps, updated(law.with_guard(None), partition=None, family=None)
    states = filled(closed.states[0], steps)
    predicted, outside = jax.device_get(_along(padded(bare, steps), states))
    return {
        "predicted_cost": float(predicted),
        "achieved_cost": float(closed.totals[0]),
        "uncontrolled_cost": float(uncontrolled(problem).totals[0]),
        "outside": float(np.mean(outside[:steps])),
    }


@compiled()
def _along(law: RegionLaw, states: Array) -> tuple[Array, Array]:
    times = law.dt * np.arange(float(len(states)))
    return law.value(states[0], times[0]), jax.vmap(law.is_outside)(states, times)
