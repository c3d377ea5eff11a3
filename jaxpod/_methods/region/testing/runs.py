"""Runs of a regional law on the full model."""

from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from ...._base.padding import filled, padded
from ...._base.tree import Array, concatenated, updated
from ...._laws.family import BATCH
from ...._laws.region import RegionLaw
from ...._policies.scheduled import GainScheduled
from ...._problem import Problem, system_of
from ...._simulation.ensemble import Ensemble, batches, runner
from ...._simulation.excess import excesses
from ...._simulation.simulate import Run
from ...._systems.system import System


def run_in_batches(
    problem: Problem, law: RegionLaw, starts: Array, pushes: Array | None = None
) -> Ensemble:
    """Run the law from any number of starts, in batches of one size so that it compiles once."""
    # Only what a decision needs, so that nothing else can recompile it.
    bare = updated(law, **dict.fromkeys(["critic", "radii", "family", "partition"]))
    if bare.spline is not None and bare.signal is None:
        bare = bare.changed(GainScheduled, spline=updated(bare.spline, values=None))
    steps = problem.steps
    run = runner(system_of(problem), Partial(_act, padded(bare, steps)))
    pushes = None if pushes is None else filled(pushes, steps, 1)
    runs = [
        run(*jax.tree.map(lambda x, r=r: x[r], (starts, pushes)))
        for r in batches(len(starts), BATCH)
    ]
    return concatenated(runs).members(slice(len(starts)))


def _act(
    law: RegionLaw, own: Array | None, system: System, k: Array, z: Array
) -> tuple[Array, Any]:
    u = law(system.measured(z), law.dt * k.astype(float), system.previous(z))
    return u, None if own is None else own[k]


def rerun_under(runs: Ensemble, problem: Problem, law: RegionLaw) -> Ensemble:
    """Repeat the first runs under the trained law, whose routes may not be the Riccati law's."""
    if law.spline is not None:
        return runs
    new = run_in_batches(problem, law, runs.states[: 2 * BATCH, 0])
    parts = zip(new[:3], runs.members(slice(2 * BATCH, None))[:3], strict=True)
    return Ensemble(*map(np.concatenate, parts), runs.disturbance)  # type: ignore[call-arg]


def worst_shares(problem: Problem, units: np.ndarray, runs: Ensemble | Run) -> np.ndarray:
    """Give each step's worst excess in the limits' units: (runs, steps), infinite if it blew up."""
    pairs = zip(runs.states, runs.controls, strict=True)  # One at a time, to spare memory.
    shares = [(excesses(problem, *each) / units).max(axis=(1, 2)) for each in pairs]
    return np.nan_to_num(np.reshape(shares, runs.controls.shape[:2]), nan=np.inf, posinf=np.inf)
