"""Estimating the integration error of a run, and choosing a partition that makes it small."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from .._base import checks
from .._base.tree import is_traced
from .._problem import Problem, repartitioned
from .._stepping.partition import Partition
from .._stepping.steppers import (
    FIXED,
    SIMPSON,
    stepper_for,
)
from .ensemble import Ensemble
from .replays import Replays, Ripples

T = TypeVar("T")

TOLERANCE = 5e-4  # of a reported cost
WORKING = 3e-3  # of a cost that is only minimised: the optimum feels its square
_NOTICEABLE = 2e-3
_ROUND_OFF = 0.05  # an error below this that refinement does not halve is taken for round-off
_REPEATS = 2  # of the work on a costly model. Chaotic runs would never agree.
_MOST_PANELS, _MOST_LEVELS = 2048, 30
_RETRIES, _COSTLY_RETRIES = (8, 8), (2, 2, 2, 8)  # more panels after a blow-up, which f can cause


def accurately(
    problem: Problem,
    work: Callable[[Problem, T | None], tuple[T, Ensemble]],
    tolerance: float = TOLERANCE,
    warns: bool = True,
) -> tuple[T, Problem]:
    """Repeat `work` on finer partitions until its runs are accurate. It gets its last result."""
    result, runs = work(problem, None)
    if is_traced(runs) or not _is_refinable(problem):
        return result, problem
    is_linear = problem.model._f is None
    is_costly = problem.model._is_sparse and not is_linear
    for factor in () if is_linear else _COSTLY_RETRIES if is_costly else _RETRIES:
        if not np.isfinite(runs.totals).any():
            problem = repartitioned(problem, problem._partition.divided(factor))
            result, runs = work(problem, None)
    # Replays add up every step's miss, which over a long run may be a hundred times the error. So
    # where steps are costly, the work is first simply done again.
    for _ in range(_REPEATS if is_costly and np.isfinite(runs.totals).any() else 0):
        finer = repartitioned(problem, problem._partition.finer)
        again, other = work(finer, result)
        if _agree(runs, other, tolerance):
            return result, problem
        if _agree(runs, other, 3 * tolerance):  # At second order, a quarter of the error is left.
            return again, finer
        problem, result, runs = finer, again, other
    while True:
        if not is_costly and (stable := stabilised(problem, runs, room=2)) is not problem:
            problem = stable
            result, runs = work(problem, None)  # What was found owed something to the instability.
            continue
        partition, error = _sufficient(Replays(problem, runs), tolerance)
        if partition == problem._partition:
            warn_if_inaccurate(problem, error * warns, tolerance)
            return result, problem
        problem = repartitioned(problem, partition)
        result, runs = work(problem, result)


def accurate_runs(
    problem: Problem, run: Callable[[Problem], Ensemble], warns: bool = True
) -> Ensemble:
    return accurately(problem, lambda each, _: (runs := run(each), runs), warns=warns)[0]


def stabilised(problem: Problem, runs: Ensemble, room: int = 1) -> Problem:
    """Give it the panels that are stable wherever these runs went, or itself if its own are.

    A factor of `room` lets them go further, as runs will that an unstable step had hemmed in.
    """
    if problem.model._f is None or not _is_refinable(problem):
        return problem
    factor = Ripples(problem, runs).refinement()
    return (
        problem
        if factor == 1
        else repartitioned(problem, problem._partition.divided(room * factor))
    )


def error_of(problem: Problem, runs: Ensemble) -> float:
    if not _is_refinable(problem):
        return 0.0
    return Replays(problem, runs).error(problem._partition)


def warn_if_inaccurate(problem: Problem, error: float, tolerance: float = TOLERANCE) -> None:
    if not error > max(tolerance, _NOTICEABLE):
        return
    if problem._partition.panels < problem._panels_for_time:
        checks.warn(
            f"The integration is off by about {error:.2%} of the cost: f or the cost has a pulse "
            "or a jump within a step. Choose `steps` so that jumps fall between steps, or smooth "
            "them."
        )
    elif not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        checks.warn(
            f"The integration is off by {error:.2%} of the cost or by far more, and float32 "
            "cannot tell which. Set JAX_ENABLE_X64=1, or move stiff linear terms from f to A."
        )
    else:
        checks.warn(
            f"The integration may be off by {error:.2%} of the cost. Raise Problem's substeps or "
            "steps, or move stiff linear terms from f to A."
        )


def coarsened(problem: Problem, runs: Ensemble, tolerance: float, levels: Sequence[int]) -> Problem:
    """With the fewest panels that do as well as its own on `runs`, and one of those `levels`."""
    own = problem._partition
    if not _is_refinable(problem) or not np.isfinite(runs.totals).any():
        return problem
    replays, ripples = Replays(problem, runs), Ripples(problem, runs)
    panels = [2**power for power in range(own.panels.bit_length())]
    options = [Partition(*pair) for pair in itertools.product(panels, levels)]
    for option in sorted(options, key=lambda each: len(each.rungs)):
        is_enough = (
            len(option.rungs) < len(own.rungs) and replays.distance(option, own) <= tolerance
        )
        if is_enough and (problem.model._f is None or ripples.are_damped(option)):
            return repartitioned(problem, option)
    return problem


def _agree(first: Ensemble, second: Ensemble, tolerance: float) -> bool:
    """Whether each run costs the same in both, or blows up in both."""
    costs, others = first.totals, second.totals
    return costs.shape == others.shape and np.allclose(costs, others, tolerance, 0)


def _is_refinable(problem: Problem) -> bool:
    """Not if the steps are the model itself, or the paper's scheme."""
    return stepper_for(problem.model, problem.scheme).rule == SIMPSON and problem.scheme != FIXED


def _sufficient(replays: Replays, tolerance: float) -> tuple[Partition, float]:
    """A partition that is accurate to `tolerance`, or the best that was found, and its error."""
    partition = best = replays.problem._partition
    least, stalls = np.inf, 0
    while (error := replays.error(partition)) > tolerance:
        if error < least / 2:
            best, least, stalls = partition, error, 0
        elif error < _ROUND_OFF and partition.panels >= replays.problem._panels_for_time:
            stalls += 1
        panels, levels = partition
        if stalls > 2 or levels > _MOST_LEVELS or len(partition.rungs) > _MOST_PANELS:
            return best, least
        options = (Partition(panels, levels + 3), Partition(2 * panels, levels))
        finer = partition.finer
        is_coarse = panels < replays.problem._panels_for_time
        partition = min(options[is_coarse:], key=lambda each: replays.distance(each, finer))
    return partition, error
