"""Judging a regional law on the full model, from starts that it never saw."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from ..._base.compiling import compiled
from ..._base.tree import Array, updated
from ..._baselines.descent import Stop
from ..._baselines.optimise import Optimiser
from ..._baselines.paths import hold
from ..._problem.accuracy import accurately
from ..._problem.controls import Finite, idle, relaxed
from ..._problem.ensemble import Ensemble, run_ensemble
from ..._problem.problem import Problem, discretise
from ..._problem.riccati import linearised
from ..report import Report
from .bellman import Draws, evaluate
from .law import RegionLaw
from .nominal import retargeted
from .rounds import RUNS, Rounds

JUDGED = 16  # held-back starts that are run on the full model, and optimised
_STOP = Stop(tolerance=2e-5, iterations=15)
_LARGE = 0.02  # a gap, or an error of the reduced model, that deserves a warning
_LARGE_IF_DISTURBED = 0.1  # such a law is cautious, and so not optimal for undisturbed runs
_AT_REST, _HORIZONS = 0.01, 10  # a run has settled within this share of its start, in so long


def run_law(problem: Problem, law: RegionLaw, starts: np.ndarray) -> Ensemble:
    batch = np.resize(starts, (JUDGED, starts.shape[1]))
    # Only what a decision needs, so that the value's network recompiles nothing.
    law = updated(law, critic=None, radii=None, family=None, atlas=None)
    return run_ensemble(discretise(problem), Partial(_act, law), batch).members(slice(len(starts)))


def _act(law: RegionLaw, own: None, k: Array, y: Array) -> tuple[Array, None]:
    return law(y, law.dt * k.astype(float)), None


def reduced_runs(rounds: Rounds, law: RegionLaw, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The undisturbed costs for the first target, and which runs are lost."""
    x = (starts - law.spaces.centre[0]) @ law.spaces.duals[0].T
    like, found = rounds.judges, []
    aims = np.eye(like.aims.shape[1])[[0] * RUNS]
    calm = None if like.disturbance is None else 0 * like.disturbance
    for first in range(0, len(x), RUNS):
        runs = evaluate(rounds.reduced, law.policy, Draws(np.resize(x[first : first + RUNS], like.starts.shape), aims, calm, like.length))
        found.append((np.asarray(runs.costs)[:, 0], np.asarray(runs.is_lost)[:, -1]))
    costs, is_lost = (np.concatenate(each)[: len(x)] for each in zip(*found, strict=True))
    return costs, is_lost


def reduction_error(rounds: Rounds, law: RegionLaw, problem: Problem, starts: np.ndarray) -> float:
    """Between the costs of the runs that both models hold. A median is not misled by chaos."""
    full, (costs, is_lost) = run_law(problem, law, starts).totals, reduced_runs(rounds, law, starts)
    if is_lost.all():
        return 0.0
    errors = abs(full - costs) / np.hypot(costs, rounds.unit or 0.1 * np.median(abs(costs)) or 1.0)
    return float(np.median(errors[~is_lost]))


def gaps(
    pairs: list[tuple[Problem, RegionLaw]], starts: np.ndarray, optimiser: Optimiser, floor: float
) -> dict[str, float]:
    """Over the starts, shared among the problems. A finite set is judged by its relaxed law."""
    costs, optima = [], []
    for (problem, law), batch in zip(pairs, np.array_split(starts, len(pairs)), strict=True):
        judge, law = retargeted(optimiser, problem), updated(law, controls=relaxed(law.controls))
        partition, runs = judge.problem._partition, run_law(judge.problem, law, batch)
        optima += [each.cost for each in judge.optimise(runs, _STOP, explore=False)]
        if judge.problem._partition != partition:
            runs = run_law(judge.problem, law, batch)
        costs += list(runs.totals)
    costs, optima = np.array(costs), np.minimum(optima, costs)
    if not np.isfinite(optima).any():
        return {"gap": np.inf, "worst_gap": np.inf}
    costs, optima = costs[np.isfinite(optima)], optima[np.isfinite(optima)]
    scales = np.maximum(abs(optima), max(floor, 1e-300))
    return {"gap": float(np.sum(costs - optima) / scales.sum()), "worst_gap": float(np.max((costs - optima) / scales))}


def from_initial(problem: Problem, law: RegionLaw) -> dict[str, float]:
    start = np.asarray(problem.initial)[None]
    closed = accurately(problem, lambda each: (run_law(each, law, start),) * 2)[0]
    free = accurately(problem, lambda each: (hold(each, start, idle(problem._controls)),) * 2)[0]
    predicted, outside = _along(law, closed.states[0, :-1])
    return {
        "predicted_cost": float(predicted),
        "achieved_cost": float(closed.totals[0]),
        "uncontrolled_cost": float(free.totals[0]),
        "outside": float(np.mean(outside)),
    }


@compiled()
def _along(law: RegionLaw, states: Array) -> tuple[Array, Array]:
    times = law.dt * np.arange(float(len(states)))
    return law.value(states[0], times[0]), jax.vmap(law.is_outside)(states, times)


def stability(problem: Problem, law: RegionLaw, starts: np.ndarray) -> dict[str, Any]:
    """With no end: the slowest rate at the target, and the share of `starts` that settle there."""
    rest, plant = problem._rest, discretise(problem)
    assert rest is not None
    size = len(rest.state)
    A, B = np.split(linearised(plant, 0, rest.state, rest.control).motion[1:, 1:], [size], axis=1)
    closed = A - B @ np.asarray(law.anchors.gain)[0, :, 1:] @ np.asarray(law.spaces.duals)[0]
    rate = np.log(max(abs(np.linalg.eigvals(closed)).max(), 1e-300)) / float(plant.dt)
    states, near = starts, _AT_REST * np.linalg.norm(starts - rest.state, axis=1).max()
    for _ in range(_HORIZONS):
        states = run_law(problem, law, states).states[:, -1]
        with np.errstate(all="ignore"):
            has_settled = np.linalg.norm(states - rest.state, axis=1) <= near
        if has_settled.all():
            break
    return {"slowest_rate": float(rate), "settled": float(has_settled.mean())}


def doubts(problem: Problem, report: Report, count: int, is_disturbed: bool) -> Iterator[str]:
    assert report.gap is not None and report.reduction_error is not None
    if report.lost:
        yield (
            f"The law does not hold {report.lost} of the {count} starts: their runs grow without "
            "bound. It still serves the rest. Widen the bounds, or leave those starts out."
        )
    if report.gap > (_LARGE_IF_DISTURBED if is_disturbed else _LARGE):
        yield (
            f"From held-back starts the law costs {report.gap:.1%} more than optimised runs. Give "
            "more samples, a narrower family, or more `rounds`."
        )
    if report.reduction_error > _LARGE:
        yield (
            f"The reduced model misjudges the cost by {report.reduction_error:.1%}. Raise Region's "
            "`modes`, or give smoother starts."
        )
    if not report.converged:
        yield "The held-back starts were still gaining at the last round. Raise Region's `rounds`."
    if report.slowest_rate is not None and report.settled is not None:
        decay = report.slowest_rate * _HORIZONS * float(problem.horizon)
        if report.slowest_rate >= 0:
            yield (
                f"On the full model the closed loop is unstable at the target, with the rate "
                f"{report.slowest_rate:.3g}. Raise Region's `modes`, or lower the discount."
            )
        elif report.settled < 1 and decay < 2 * np.log(_AT_REST) and not isinstance(problem.controls, Finite):
            yield (
                f"Only {report.settled:.0%} of the held-back starts settled at the target. Widen "
                "the bounds, or lengthen the horizon."
            )
