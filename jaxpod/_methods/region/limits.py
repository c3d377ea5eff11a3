"""Keeping limits on the outputs: a penalty, a guard, and margins measured on the full model."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.compiling import compiled
from ..._base.tree import Array, unstacked, updated
from ..._baselines.constrained import KEPT
from ..._objective.limits import Limits, Penalty, excesses
from ..._problem import Problem
from ..._simulation.ensemble import Ensemble
from .guard import Guard, Motion
from .law import RegionLaw

T = TypeVar("T")
_STEEPNESS = 3000  # the penalty for an excess of one unit throughout, in units of a usual cost
_GUARDED = 30  # times that: the guard looks only one step ahead, and so can be far steeper
_MOST_OUTPUTS = 256  # that the reduced model watches
_NEAR = 0.1  # of a limit's unit: only this near it does an error of prediction matter
_RARE = 0.003  # the share of steps at which chance may beat a margin
_LONGEST_STEP = 0.03  # of a margin: a larger excess may well be one that no control avoids


def penalised(problem: Problem, units: np.ndarray, cost: float) -> Problem:
    """Charge for passing the limits, whose `units` these are, in proportion to a usual `cost`."""
    assert problem._limits is not None
    outputs = min(units.shape[1], _MOST_OUTPUTS)
    weight = np.float64(_STEEPNESS * cost / (problem.steps * outputs**0.5))
    # Each step has its own margin, unless the law does not know the time.
    shifts = np.zeros((1 if problem.infinite else problem.steps, *units.shape))
    return updated(problem, _penalty=Penalty(problem._limits, units, weight, shifts))


def watched(limits: Limits, units: np.ndarray, states: Array) -> np.ndarray:
    """Choose a few outputs that stand for all along these states, the most unlike first."""
    if units.shape[1] <= _MOST_OUTPUTS:
        return np.arange(units.shape[1])
    shares = np.maximum(excesses(limits, states[:: 1 + len(states) // 256]) / units, -1)
    shares = shares.reshape(-1, units.shape[1]).T
    chosen, distances = [int(shares.max(axis=1).argmax())], np.full(len(shares), np.inf)
    while len(chosen) < _MOST_OUTPUTS:
        distances = np.minimum(distances, abs(shares - shares[chosen[-1]]).max(axis=1))
        chosen.append(int(distances.argmax()))
    return np.array(chosen)


def restricted_to(problem: Problem, outputs: np.ndarray) -> Problem:
    """Let a reduced problem's penalty see only these outputs."""
    if (penalty := problem._penalty) is None:
        return problem
    limits = jax.tree.map(lambda part: part[outputs], penalty.limits)
    penalty = Penalty(
        limits, penalty.units[:, outputs], penalty.weight, penalty.shifts[..., outputs]
    )
    return updated(problem, _penalty=penalty)


def tightened(problem: Problem, by: np.ndarray) -> Problem:
    """Move the penalty inwards from every limit, by so much at each step."""
    penalty = problem._penalty
    assert penalty is not None
    shifts = penalty.shifts + (by.max() if problem.infinite else by[:, None, None])
    return updated(problem, _penalty=updated(penalty, shifts=shifts))


def guard_for(motion: Motion, penalty: Penalty) -> Guard:
    """Make a guard, as yet with no margin, for the limits of a reduced model's penalty."""
    limits = penalty.limits
    assert limits.output is not None
    levels = np.concatenate([limits.lower, -limits.upper])
    rows = np.column_stack(
        [levels, np.vstack([-limits.output, limits.output])]
    ) / penalty.units.reshape(-1, 1)
    return Guard(motion, rows[np.isfinite(levels)], np.float64(0), 1 / (_GUARDED * penalty.weight))


def unforeseen(law: RegionLaw, runs: Ensemble, shares: np.ndarray) -> np.ndarray:
    """List by how much the guard underrated the true `worst_shares`, at the steps near a limit."""
    assert law.guard is not None
    x = unstacked(law.spaces)[0].encode(runs.states[:, :-1])
    after = np.asarray(
        stepped(law.guard.motion, x, runs.controls, np.tile(law.parameters, (len(x), 1)))
    )
    foreseen = (after @ law.guard.rows[:, 1:].T + law.guard.rows[:, 0]).max(axis=2)
    return (shares - foreseen)[abs(shares) < _NEAR]


def margin_for(errors: np.ndarray) -> np.float64:
    """Cover nearly all of the guard's errors."""
    return np.maximum(np.quantile(np.append(errors, 0), 1 - _RARE), 0)


@compiled()
def stepped(motion: Motion, states: Array, controls: Array, parameters: Array) -> Array:
    """Predict each step of some runs, shape (runs, steps, size), from its start."""
    each_run = jax.vmap(motion.__call__, (None, 0, 0, 0))
    steps = jnp.arange(states.shape[1]), states.swapaxes(0, 1), controls.swapaxes(0, 1)
    after = jax.lax.map(lambda row: each_run(row[0], row[1], row[2], parameters), steps)
    return after.swapaxes(0, 1)


def worst_shares(limits: Limits, units: np.ndarray, states: Array) -> np.ndarray:
    """Give each step's worst excess in the limits' units: (runs, steps), infinite if it blew up."""
    with np.errstate(all="ignore"):
        shares = [
            (excesses(limits, run[1:]) / units).max(axis=(1, 2))
            for run in np.asarray(states, float)
        ]
    return np.nan_to_num(shares, nan=np.inf, posinf=np.inf)


def widen(
    state: T,
    measure: Callable[[T], np.ndarray],
    tighten: Callable[[T, np.ndarray], T],
    is_random: bool,
    attempts: int,
) -> T:
    """Widen a margin by the excess that is measured, until that is gone or stops falling.

    `measure(state)` gives `worst_shares`, and `tighten(state, by)` the state with a margin
    that is wider by so much at each step.
    Steps before a run first keeps the limits do not count, nor do runs that a margin fails to help.
    """

    def needs(state: T) -> np.ndarray:
        shares = measure(state)
        return np.where(
            np.logical_or.accumulate(shares <= 0, axis=1) & np.isfinite(shares), shares, -1
        )

    def worst_of(shares: np.ndarray) -> float:
        return np.quantile(shares, 1 - _RARE) if is_random else shares.max()

    shares = needs(state)
    for _ in range(attempts):
        if (worst := worst_of(shares)) <= KEPT / 2:
            break
        by = np.minimum(shares.clip(max=worst) + KEPT, _LONGEST_STEP)
        by = np.where(shares > 0, by, 0).max(axis=0)
        after = needs(tighter := tighten(state, by))
        is_helped = after.max(axis=1) < np.maximum((shares - by / 4).max(axis=1), KEPT / 2)
        is_futile = ~is_helped & (after.max(axis=1) > _LONGEST_STEP)
        after = np.where(is_futile[:, None], -1, after)
        if not is_helped[shares.max(axis=1) > KEPT / 2].any() or worst_of(after) >= worst:
            break
        state, shares = tighter, after
    return state
