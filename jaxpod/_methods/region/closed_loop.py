"""Runs of a regional law on the full model."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from ..._base.compiling import compiled
from ..._base.tree import Array, updated
from ..._baselines.paths import uncontrolled
from ..._problem import Problem, discretise
from ..._simulation.accuracy import accurate_runs
from ..._simulation.ensemble import Ensemble, run_ensemble
from ..._steady.riccati import linearised
from .law import RegionLaw
from .pilot import Pilot

CHECKED = 16  # held-back starts that are run on the full model, and optimised
AT_REST = 0.01  # of the furthest start: nearer than this, the Riccati law is all that acts
HORIZONS = 10  # to come to rest in, since the horizon is only how long a user wants to look


def run_law(problem: Problem, law: RegionLaw, starts: Array) -> Ensemble:
    batch = np.resize(starts, (CHECKED, starts.shape[1]))
    # Only what a decision needs, so that nothing else can recompile it.
    policy = Partial(_act, updated(law, critic=None, radii=None, family=None, atlas=None))
    return run_ensemble(discretise(problem), policy, batch).members(slice(len(starts)))


def _act(law: RegionLaw, own: None, k: Array, y: Array) -> tuple[Array, None]:
    return law(y, law.dt * k.astype(float)), None


def with_runs_of(law: RegionLaw, pilot: Pilot) -> Pilot:
    """With the first runs under the trained law, whose routes may differ from the Riccati law's."""
    if pilot.atlas is not None:
        return pilot
    runs = pilot.runs.members(np.arange(len(pilot.runs.states)))
    for rows in slice(CHECKED), slice(CHECKED, 2 * CHECKED):
        new = run_law(pilot.optimiser.problem, law, runs.states[rows, 0])
        for part, trained in zip(runs[:3], new[:3], strict=True):
            part[rows] = trained
    return pilot._replace(runs=runs)


def from_initial(problem: Problem, law: RegionLaw) -> dict[str, float]:
    """The report's fields on the run from `problem.initial`."""
    start = np.asarray(problem.initial)[None]
    closed = accurate_runs(problem, lambda each: run_law(each, law, start))
    predicted, outside = jax.device_get(_along(law, closed.states[0, :-1]))
    return {
        "predicted_cost": float(predicted),
        "achieved_cost": float(closed.totals[0]),
        "uncontrolled_cost": float(uncontrolled(problem).totals[0]),
        "outside": float(np.mean(outside)),
    }


@compiled()
def _along(law: RegionLaw, states: Array) -> tuple[Array, Array]:
    times = law.dt * np.arange(float(len(states)))
    return law.value(states[0], times[0]), jax.vmap(law.is_outside)(states, times)


def stability(problem: Problem, law: RegionLaw, starts: Array) -> dict[str, Any]:
    """With no end: the slowest rate at the target, and the share of `starts` that settle there."""
    if (rest := problem._rest) is None:
        return {}
    plant = discretise(problem)
    step = linearised(plant, 0, rest.state, rest.control)
    A, B = np.split(step.motion[1:, 1:], [len(rest.state)], axis=1)
    closed = A - B @ np.asarray(law.anchors.gain)[0, :, 1:] @ np.asarray(law.spaces.duals)[0]
    rate = np.log(max(abs(np.linalg.eigvals(closed)).max(), 1e-300)) / float(plant.dt)
    settled = settled_share(lambda y: run_law(problem, law, y).states[:, -1], starts, rest.state)
    return {"slowest_rate": float(rate), "settled": settled}


def settled_share(run_to_end: Callable[[Array], Array], states: Array, rest: Array) -> float:
    near = AT_REST * np.linalg.norm(states - rest, axis=1).max()
    for _ in range(HORIZONS):
        states = run_to_end(states)
        with np.errstate(all="ignore"):
            has_settled = np.linalg.norm(states - rest, axis=1) <= near
        if has_settled.all():
            break
    return float(has_settled.mean())
