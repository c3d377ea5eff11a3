"""Runs of a regional law on the full model."""

from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from ..._base.compiling import compiled
from ..._base.tree import Array, updated
from ..._baselines.paths import uncontrolled
from ..._operators import matrices
from ..._problem import Problem, discretise
from ..._simulation.accuracy import accurate_runs
from ..._simulation.ensemble import Ensemble, run_ensemble
from ..._steady.riccati import linearised
from .law import RegionLaw

CHECKED = 16  # runs in a batch
AT_REST = 0.01  # of the furthest start: nearer than this, the Riccati law is all that acts
HORIZONS = 10  # to come to rest in, since the horizon is only how long a user wants to look


def run_law(problem: Problem, law: RegionLaw, starts: Array) -> Ensemble:
    """Run the law from up to `CHECKED` starts, with one compilation for any number of them."""
    batch = np.resize(starts, (CHECKED, starts.shape[1]))
    # Only what a decision needs, so that nothing else can recompile it.
    bare = updated(law, **dict.fromkeys(["critic", "radii", "family", "spline", "partition"]))
    return run_ensemble(discretise(problem), Partial(_act, bare), batch).members(slice(len(starts)))


def _act(law: RegionLaw, own: None, k: Array, y: Array) -> tuple[Array, None]:
    return law(y, law.dt * k.astype(float)), None


def renewed(runs: Ensemble, problem: Problem, law: RegionLaw) -> Ensemble:
    """Repeat the first runs under the trained law, whose routes may not be the Riccati law's."""
    if law.spline is not None:
        return runs
    new = [run_law(problem, law, runs.states[i : i + CHECKED, 0])[:3] for i in (0, CHECKED)]
    parts = zip(*new, runs.members(slice(2 * CHECKED, None))[:3], strict=True)
    return Ensemble(*map(np.concatenate, parts), runs.disturbance)  # type: ignore[call-arg]


def from_initial(problem: Problem, law: RegionLaw) -> dict[str, float]:
    """Measure the report's fields that are of the run from `problem.initial`."""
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
    """With no end, find the slowest rate at the target, and the share of starts that settle."""
    if (rest := problem._rest) is None:
        return {}
    plant = discretise(problem)
    step = linearised(plant, 0, rest.state, rest.control)
    A, B = np.split(step.motion[1:, 1:], [len(rest.state)], axis=1)
    closed = A - B @ np.asarray(law.riccati.gain)[0, :, 1:] @ np.asarray(law.spaces.duals)[0]
    rate = np.log(max(abs(np.linalg.eigvals(closed)).max(), 1e-300)) / float(plant.dt)
    near = AT_REST * matrices.norms(plant.inner, starts - rest.state).max()
    for _ in range(HORIZONS):
        starts = run_law(problem, law, starts).states[:, -1]
        if (has_settled := matrices.norms(plant.inner, starts - rest.state) <= near).all():
            break
    return {"slowest_rate": float(rate), "settled": float(has_settled.mean())}
