"""Runs of a regional law on the full model."""

from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from ..._base.compiling import compiled
from ..._base.devices import on_device
from ..._base.tree import Array, updated
from ..._baselines.paths import uncontrolled
from ..._operators import matrices
from ..._problem import Problem, discretise
from ..._reduction.subspace import with_memory
from ..._simulation.accuracy import accurate_runs
from ..._simulation.ensemble import Ensemble, run_ensemble
from ..._steady.riccati import linearised, with_moves
from ..._steady.tangent import round_off
from .law import RegionLaw

CHECKED = 16  # runs in a batch
AT_REST = 0.01  # of the furthest start: nearer than this, the Riccati law is all that acts
HORIZONS = 10  # to come to rest in, since the horizon is only how long a user wants to look


def run_law(
    problem: Problem, law: RegionLaw, starts: Array, pushes: Array | None = None
) -> Ensemble:
    """Run the law from any number of starts, in batches of one size so that it compiles once."""
    # Only what a decision needs, so that nothing else can recompile it.
    bare = updated(law, **dict.fromkeys(["critic", "radii", "family", "partition"]))
    bare = updated(bare, spline=bare.spline and updated(bare.spline, values=None))
    plant, policy = on_device((discretise(problem), Partial(_act, bare)))
    runs = [
        run_ensemble(plant, policy, *jax.tree.map(lambda x, r=r: x[r], (starts, pushes)))
        for r in batches(len(starts), CHECKED)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(starts)], *runs)


def batches(count: int, size: int) -> np.ndarray:
    """Share out so many indices into rows of one size. The last row is filled up with repeats."""
    return np.resize(np.arange(count), (-(-count // size), size))


def _act(
    law: RegionLaw, own: Array | None, k: Array, y: Array, previous: Array
) -> tuple[Array, Any]:
    return law(y, law.dt * k.astype(float), previous), None if own is None else own[k]


def renewed(runs: Ensemble, problem: Problem, law: RegionLaw) -> Ensemble:
    """Repeat the first runs under the trained law, whose routes may not be the Riccati law's."""
    if law.spline is not None:
        return runs
    new = run_law(problem, law, runs.states[: 2 * CHECKED, 0])
    parts = zip(new[:3], runs.members(slice(2 * CHECKED, None))[:3], strict=True)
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
    step = with_moves(linearised(plant, 0, rest.state, rest.control), plant)
    A, B = np.split(step.motion[1:, 1:], [len(step.motion) - 1], axis=1)
    duals = with_memory(np.asarray(law.spaces.duals)[0], plant.memory)
    rate = slowest_rate(A - B @ np.asarray(law.riccati.gain)[0, :, 1:] @ duals, problem)

    near = AT_REST * distances_from_rest(problem, starts).max()
    for _ in range(HORIZONS):
        starts = run_law(problem, law, starts).states[:, -1]
        if (has_settled := distances_from_rest(problem, starts) <= near).all():
            break
    return {"slowest_rate": float(rate), "settled": float(has_settled.mean())}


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
