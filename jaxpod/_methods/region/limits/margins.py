"""Training within limits: with the guard in the rounds, and margins that the full model sets."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ...._base.monitor import Monitor
from ...._base.tree import Scalar, mapped, updated
from ...._laws.family import HELD_BACK
from ...._objective.limits import Penalty
from ...._optimiser.constrained import KEPT
from ...._problem import system_of
from ...._simulation.ensemble import Ensemble
from ...._systems.system import System
from ..preparation.projection import Prepared
from ..testing.runs import run_in_batches, worst_shares
from ..testing.trials import Trial, trials
from ..training.trainee import Trainee, trained, validated_first
from .guarding import GUARDING, fitted_guard, foreseen

T = TypeVar("T")


class Tightening(NamedTuple):
    """How the margins from the limits are set. Excesses are in the limits' own units."""

    rare: float = 0.003  # the share of steps at which chance may beat a margin
    # The guard nears a limit from beyond. On that side the penalty would shorten every step.
    least: float = 1e-5
    step: float = 0.03  # the most to widen by: a larger excess may be one that no control avoids
    attempts: int = 4
    learning_rate: float = 2e-3  # of the rounds that follow so small a change


_MARGINS = Tightening()


def within_limits(prepared: Prepared, trainee: Trainee) -> Trainee:
    """Train with the guard, which is fitted afresh once the runs have come to ride the limits.

    Where a limit is beyond the guard's reach and is still passed, the penalty then moves inwards.
    """
    spec, units = prepared.spec, prepared.linear.units
    fresh = spec.family.drawn(2 * HELD_BACK, prepared.snapshots.centre, [spec.seed, 10])
    starts = np.vstack([spec.family.held_back, fresh])
    trainee = _guarded(prepared, trainee, starts[: HELD_BACK // 2])
    trainee = _resumed(prepared, trainee, trainee.iteration.learning_rate)
    if (guard := trainee.law.guard) and guard.motion.network and spec.monitor.has_time():
        trainee = _guarded(prepared, trainee, starts[:HELD_BACK])
        trainee = _resumed(prepared, trainee, _MARGINS.learning_rate)

    def measure(trainee: Trainee) -> np.ndarray:
        each_trial = trials(prepared, trainee.law, starts, 0)
        return np.vstack([worst_shares(x.problem, units, run_in_batches(*x)) for x in each_trial])

    def tighten(trainee: Trainee, by: np.ndarray) -> Trainee:
        # Each step has its own margin, unless the law does not know the time.
        system = _tightened(trainee.system, by[:, None, None] if trainee.law.steps else by.max())
        return _resumed(prepared, trainee._replace(system=system), _MARGINS.learning_rate)

    return widen(trainee, measure, tighten, spec.family.disturbance is not None, spec.monitor)


def _guarded(prepared: Prepared, trainee: Trainee, starts: np.ndarray) -> Trainee:
    """Fit the guard, with a margin as wide as its error on the full model from these starts."""
    prepared.spec.monitor.enter("fitting the guard")
    guard, errors = fitted_guard(trainee, prepared.spec.seed), [np.zeros(1)]
    for trial in trials(prepared, updated(trainee.law, guard=guard), starts, 0):
        errors.append(_unforeseen(trial, run_in_batches(*trial), prepared.linear.units))
    error = np.quantile(np.concatenate(errors), 1 - _MARGINS.rare)
    guard = updated(guard, margin=np.maximum(error, 0) + _MARGINS.least)
    return trainee._replace(law=updated(trainee.law, guard=guard))


def _resumed(prepared: Prepared, trainee: Trainee, learning_rate: Scalar) -> Trainee:
    """Carry on training from the best law so far, after a change to the guard or the penalty."""
    goal = min(
        float(trainee.iteration.goal), prepared.spec.effort.goal
    )  # A loose one would end it.
    iteration = trainee.iteration._replace(goal=goal, learning_rate=learning_rate)
    training = iteration.resume(trainee.closed, trainee.training)
    trainee = trainee._replace(iteration=iteration, training=training)
    return trained(prepared, validated_first(prepared, trainee))


def _tightened(system: System, by: Scalar) -> System:
    """Move the penalty inwards from every limit. All nodes share its shifts."""
    return mapped(system, Penalty, lambda penalty: updated(penalty, shifts=penalty.shifts + by))


def _unforeseen(trial: Trial, runs: Ensemble, units: np.ndarray) -> np.ndarray:
    """List by how much the guard underrated the worst excess, at the steps near a limit."""
    system = system_of(trial.problem)
    memories = np.array([system.memories(each) for each in runs.controls])
    limits = trial.problem._limits
    assert limits is not None
    sides = int(np.isfinite([limits.lower, limits.upper]).sum())
    expected = foreseen(trial.law, runs.states, memories, runs.controls, sides)
    shares = worst_shares(trial.problem, units, runs)[:, min(system.delays) :]
    errors = shares - expected[:, : shares.shape[1]]
    return errors[(abs(shares) < GUARDING.near) & np.isfinite(errors)]


def widen(
    state: T,
    measure: Callable[[T], np.ndarray],
    tighten: Callable[[T, np.ndarray], T],
    is_random: bool,
    monitor: Monitor,
) -> T:
    """Widen a margin by the excess that is measured, until that is gone or no run is helped.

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
        return np.quantile(shares, 1 - _MARGINS.rare) if is_random else shares.max()

    shares = needs(state)
    best, least = state, worst_of(shares)
    for attempt in range(_MARGINS.attempts):
        if (worst := worst_of(shares)) <= KEPT / 2 or (attempt and not monitor.has_time()):
            break
        by = np.minimum(shares.clip(max=worst) + KEPT, _MARGINS.step)
        by = np.where(shares > 0, by, 0).max(axis=0)
        after = needs(tighter := tighten(state, by))
        is_helped = after.max(axis=1) < np.maximum((shares - by / 4).max(axis=1), KEPT / 2)
        is_futile = ~is_helped & (after.max(axis=1) > _MARGINS.step)
        after = np.where(is_futile[:, None], -1, after)
        if not is_helped[shares.max(axis=1) > KEPT / 2].any():
            break
        state, shares = tighter, after
        if worst_of(shares) < least:  # One run may do worse by chance, which the next margin mends.
            best, least = state, worst_of(shares)
    return best
