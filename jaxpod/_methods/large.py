"""Large models: reduce first, design on the small problem, and renew it until the two agree."""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import numpy as np

from .._base.progress import progress_bar
from .._base.tree import Array, updated
from .._baselines.assess import run_law
from .._baselines.paths import hold
from .._objective.controls import idle
from .._operators import matrices
from .._problem import Problem, check_problem, discretise, repartitioned
from .._reduction.forms import is_whole
from .._reduction.galerkin import galerkin
from .._reduction.intermediate import Needs
from .._reduction.pod import leading_modes
from .._reduction.reductions import FromKrylov, FromRuns, described, first_reduction, from_runs
from .._reduction.subspace import Subspace
from .._simulation.ensemble import Ensemble
from .law import Law, Method, Solution
from .region.law import RegionLaw
from .region.preparation import Sequel
from .region.witness import witnessed
from .report import NOTICEABLE
from .sensing.audit import DEAR
from .sensing.design import RESIDUAL
from .sensing.loop import Loop
from .sensing.runs import runs_of
from .sensing.sensors import Sensors
from .stages import Draft, drafted, finished, tested

# Between the two models' costs. The full one's first steps may err by as much as the first. Modes
# from runs are only as many as a law has, and below the second, renewing them gains about 1%.
_AGREED, _AGREED_FROM_RUNS = 3e-3, 0.05
_EXTENSIONS, _RENEWALS = 2, 5  # the most, of a Krylov space and of modes from runs
_RUNS, _WITH_SENSORS = 4, 2  # of the full model: for each renewal from runs, and to try a filter


class Check(NamedTuple):
    """A law's runs on the full model, of which the first is from `problem.initial`."""

    problem: Problem  # on panels that keep them finite
    runs: Ensemble
    error: float  # of the small problem's costs


def reduce_first(
    problem: Problem, method: Method, needs: Needs, sensors: Sensors | None, progress: bool | None
) -> Solution:
    """Solve a small problem that stands for this one, and lift the result to the full model."""
    if sensors is not None:
        rows = matrices.lu(matrices.to_host(problem.model._inner)).solve(sensors.C.T).T
        needs = needs._replace(readings=rows)
    with progress_bar("renewals", None, progress) as bar:
        reduction, law = first_reduction(problem, needs), None
        for count in itertools.count():
            space, small = reduction.space, reduction.small()
            if small.infinite and small._rest is None and needs.can_use_runs:
                # The projection has growth that its inputs cannot reach, and which may be false.
                reduction = from_runs(reduction.host, reduction.needs)
                space, small = reduction.space, reduction.small()
            check_problem(small)
            is_from_runs = isinstance(reduction, FromRuns)
            seen = sensors and updated(sensors, C=sensors.C @ space.modes.T)
            is_slow = is_from_runs or is_whole(small.model._f)
            sequel = Sequel(_within(law, space), is_from_runs, is_slow)
            draft = drafted(small, method._within(problem, space), seen, progress, sequel)
            law = draft.law.lifted(space, problem._cost)
            check = _checked(problem, law, small, draft, reduction, count)
            problem = check.problem
            bar.update()
            agreed, most = (
                (_AGREED_FROM_RUNS, _RENEWALS) if is_from_runs else (_AGREED, _EXTENSIONS)
            )
            if check.error <= agreed or count >= most:
                break
            if (renewed := reduction.renewed(check.runs)) is None:
                break
            reduction = renewed
    if (last := tested(draft, progress)).law is not draft.law:
        law = last.law.lifted(space, problem._cost)
        check = _checked(problem, law, small, last, reduction, count)
    witness = None
    if isinstance(law, RegionLaw):
        witness = witnessed(problem, law, small, space, check.runs, not is_from_runs)
    solution = finished(last, method, seen, witness)
    solution = _lifted(solution, small, space, check, sensors, max(agreed, NOTICEABLE))
    return _with_missed(solution, check, witness.missed) if witness and is_from_runs else solution


def _within(law: Law | None, space: Subspace) -> RegionLaw | None:
    """Restate the last law for the coordinates in `space`, if the next can carry on from it."""
    if not isinstance(law, RegionLaw):
        return None
    centres, modes, duals = map(np.asarray, jax.tree.leaves(law.spaces))
    spaces = Subspace(space.encode(centres), modes @ space.duals.T, duals @ space.modes.T)
    return updated(law, spaces=spaces)


def _checked(
    problem: Problem,
    law: Law,
    small: Problem,
    draft: Draft,
    reduction: FromKrylov | FromRuns,
    count: int,
) -> Check:
    """Run both models from a few starts, and at the other parameters."""
    space, starts = reduction.space, _starts(problem, reduction, count)
    if isinstance(draft.result, Solution) and draft.result.report is not None:
        expected = np.array([draft.result.report.achieved_cost])
    else:
        expected = _costs(small, run_law(small, draft.law, space.encode(starts)))
    runs = run_law(problem, law, starts, checked=False)
    if isinstance(reduction, FromRuns):
        # These runs are too dear to refine, unless they blow up.
        if np.isinf(runs.totals).any() and problem.model.dt is None:
            panels = problem._partition._replace(panels=2 * problem._partition.panels)
            finer = repartitioned(problem, panels)
            again = run_law(finer, law, starts, checked=False)
            if np.isinf(again.totals).sum() < np.isinf(runs.totals).sum():
                problem, runs = finer, again
    elif _error(_costs(problem, runs), expected) > _AGREED:  # Its own stepping may be at fault.
        runs = run_law(problem, law, starts)
    error = _error(_costs(problem, runs), expected)
    for p, variant in reduction.needs.variants:
        own = run_law(galerkin(variant, space), draft.law.at(p), space.encode(starts[-1:]))
        other = run_law(variant, law.at(p), starts[-1:])
        error = max(error, _error(_costs(problem, other), _costs(problem, own)))
        runs = jax.tree.map(lambda *parts: np.concatenate(parts), runs, other)
    return Check(problem, runs, error)


def _starts(problem: Problem, reduction: FromKrylov | FromRuns, count: int) -> Array:
    """Choose the starts of a check. Each renewal from runs takes others, mostly far out."""
    samples = reduction.needs.starts[1:]
    if isinstance(reduction, FromKrylov):
        # A linear model that is right from one start is right from all that the space holds.
        is_linear = problem.model._f is None and problem._limits is None
        return np.vstack([problem.initial, samples[: 0 if is_linear else 1]])
    odds = matrices.norms(problem.model._inner, samples - reduction.space.centre) + 1e-300
    rows = np.random.default_rng(count).choice(
        len(samples), min(_RUNS - 1, len(samples)), replace=False, p=odds / odds.sum()
    )
    return np.vstack([problem.initial, samples[rows]])


def _costs(problem: Problem, runs: Ensemble) -> np.ndarray:
    """Add up each run's cost. With no end, leave out the rest, which only a small problem knows."""
    return runs._replace(costs=runs.costs[:, : problem.steps + (not problem.infinite)]).totals


def _error(costs: np.ndarray, others: np.ndarray) -> float:
    if np.array_equal(costs, others):  # Both may be zero, or infinite.
        return 0.0
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(abs(costs - others).sum() / abs(costs).sum(), nan=np.inf))


def _lifted(
    solution: Solution,
    small: Problem,
    space: Subspace,
    check: Check,
    sensors: Sensors | None,
    allowed: float,
) -> Solution:
    """Restate the small problem's solution for the full model, with what the check found."""
    law, report = solution.law.lifted(space, check.problem._cost), solution.report
    assert report is not None
    doubts = list(solution.doubts)
    if check.error > allowed:
        doubts.append(
            f"The {space.size} vectors that the model was first reduced to misjudge the cost by "
            f"{check.error:.1%}, so the law may be far from optimal. Compare it with open_loop."
        )
    report = dataclasses.replace(
        report,
        achieved_cost=float(check.runs.totals[0]),
        reduction_error=max(check.error, report.reduction_error or 0.0),
        reduction=described(small, check.problem),
    )
    loop = sensors and solution.loop._lifted(law, space, sensors)
    return Solution(law, report, doubts, loop)


def _with_missed(solution: Solution, check: Check, missed: np.ndarray) -> Solution:
    """Add what modes from runs cannot know: the state off them, and the costs of other runs."""
    (law, report, doubts, loop), problem = solution, check.problem
    assert isinstance(law, RegionLaw) and report is not None
    unaided = hold(problem, np.asarray(problem.initial)[None], idle(problem._controls))
    report = dataclasses.replace(report, uncontrolled_cost=float(unaided.totals[0]))
    if not len(missed):
        return solution._replace(report=report)
    law = updated(law, radii=np.maximum(law.radii, [0, 2 * np.linalg.norm(missed, axis=2).max()]))
    if loop is None:
        return solution._replace(law=law, report=report)
    basis = leading_modes(missed, problem.model._inner, RESIDUAL, missed[..., 0].size ** -0.5)
    residual = basis.singular_values[: len(basis.modes), None] * basis.modes
    loop = Loop(law, updated(loop._filter, residual=residual), loop.sensors)._reading(loop.sensors)
    held = check.runs.members(np.flatnonzero(np.isfinite(check.runs.totals))[:_WITH_SENSORS])
    runs, _ = runs_of(
        discretise(problem), loop, held.states[:, 0], None, np.arange(len(held.states))
    )
    sensed, whole = np.nan_to_num(np.mean(runs.cost), nan=np.inf, posinf=np.inf), held.totals.mean()
    if not sensed <= DEAR * abs(whole):
        doubts = [
            *doubts,
            f"On the full model the loop costs {sensed:.4g} with these sensors, and {whole:.4g} "
            "with the whole state. Add or move sensors.",
        ]
    costs: dict = {"cost_with_sensors": float(sensed), "cost_with_state": float(whole)}
    return Solution(law, dataclasses.replace(report, **costs), doubts, loop)
