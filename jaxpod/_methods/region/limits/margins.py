"""Training within limits: with the guard in the rounds, and margins that the full model sets."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import numpy as np

from ...._base.monitor import Monitor
from ...._base.tree import Scalar, mapped, updated
from ...._laws.family import HELD_BACK
from ...._objective.limits import Penalty
from ...._optimiser.constrained import KEPT
from ...._policies.guarded import Guard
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
    cheap: float = KEPT / 4  # A guard that needs a wider margin costs more than none.
    attempts: int = 4
    learning_rate: float = 2e-3  # of the rounds that follow so small a change


_MARGINS = Tightening()


class Continuation(NamedTuple):
    """How the penalty grows, where no guard can keep the limits cheaply."""

    phases: int = 11  # the most
    rounds: int = 24  # in each
    first: float = 1 / 30  # of the usual penalty: a stiff one lets a law move only slowly along it
    growth: float = 2.5  # of the penalty from one phase to the next; twice that while it is far off
    cooling: float = 0.85  # of the learning rate, likewise
    damping: float = 1.0  # Near a limit the gap is overestimated, and so would the usual one be.
    slack: float = 0.1  # One run that passes a limit by chance must not undo a stage.


_CONTINUATION = Continuation()


def within_limits(prepared: Prepared, trainee: Trainee) -> Trainee:
    """Train with a guard if one can keep the limits cheaply, and else under a growing penalty.

    Where a limit is still passed, the penalty then moves inwards.
    """
    spec, units = prepared.spec, prepared.linear.units
    fresh = spec.family.drawn(2 * HELD_BACK, prepared.snapshots.centre, [spec.seed, 10])
    starts, is_random = (
        np.vstack([spec.family.held_back, fresh]),
        spec.family.disturbance is not None,
    )

    def measure(trainee: Trainee, count: int = len(starts)) -> np.ndarray:
        each_trial = trials(prepared, trainee.law, starts[:count], 0)
        return np.vstack([worst_shares(x.problem, units, run_in_batches(*x)) for x in each_trial])

    def passed(trainee: Trainee) -> float:
        return np.mean(measure(trainee, HELD_BACK // 2).clip(0, 1))

    guarded = _guarded(prepared, trainee, starts[: HELD_BACK // 2])
    guard = cast(Guard, guarded.law.guard)
    # A guard looks one step ahead. Against a limit that the input reaches late, it does harm.
    helps, is_noisy = passed(guarded) <= passed(trainee), is_random or spec.sensors is not None
    if helps and (is_noisy or guard.margin <= _MARGINS.cheap):
        trainee = _resumed(prepared, guarded, trainee.iteration.learning_rate)
        if guard.motion.network and spec.monitor.has_time():  # Its runs now ride the limits.
            trainee = _guarded(prepared, trainee, starts[:HELD_BACK])
            trainee = _resumed(prepared, trainee, _MARGINS.learning_rate)
        tighten = functools.partial(_with_shifts, prepared)
        return widen(trainee, measure, tighten, is_random, spec.monitor)

    trainee = _stiffened(prepared, trainee, lambda each: measure(each, HELD_BACK), is_random)
    tighten = functools.partial(_with_one_shift, prepared)
    trainee = widen(trainee, measure, tighten, is_random, spec.monitor)
    if helps:  # It is left for states that the law has not met, and keeps clear of those it has.
        return _guarded(prepared, trainee, starts[:HELD_BACK], _MARGINS.rare)
    return trainee._replace(law=updated(trainee.law, guard=None))


def _with_shifts(prepared: Prepared, trainee: Trainee, by: np.ndarray) -> Trainee:
    """Stiffen the penalty, with a margin for each step unless the law does not know the time."""
    system = _tightened(trainee.system, by[:, None, None] if trainee.law.steps else by.max())
    system = _weighted(system, _CONTINUATION.growth)
    return _resumed(prepared, trainee._replace(system=system), _MARGINS.learning_rate)


def _with_one_shift(prepared: Prepared, trainee: Trainee, by: np.ndarray) -> Trainee:
    """Give all steps one margin, by halves. The law's own errors may fall in any step."""
    return _continued(prepared, trainee, _tightened(trainee.system, (by.max() - KEPT) / 2))


def _stiffened(
    prepared: Prepared, trainee: Trainee, measure: Callable[[Trainee], np.ndarray], is_random: bool
) -> Trainee:
    """Raise the penalty as the rounds go on. The law learns what margin each state needs."""
    iteration = trainee.iteration._replace(damping=_CONTINUATION.damping, slack=_CONTINUATION.slack)
    trainee = trainee._replace(iteration=iteration)
    system = _weighted(trainee.system, _CONTINUATION.first)
    for _ in range(_CONTINUATION.phases):
        before, trainee = trainee.costs[-1], _continued(prepared, trainee, system)
        shares = measure(trainee)
        is_kept = _worst_of(shares, is_random) <= KEPT / 2
        is_level = abs(before - trainee.costs[-1]) <= prepared.spec.aim * abs(before)
        if (is_kept and is_level) or not prepared.spec.monitor.has_time():
            break
        growth = _CONTINUATION.growth * (1 + (np.median(shares.max(axis=1)) > _MARGINS.step))
        system = system if is_kept else _weighted(system, growth)
    return trainee


def _continued(prepared: Prepared, trainee: Trainee, system: System) -> Trainee:
    """Make some more rounds after a small change to the penalty, and forget nothing."""
    last, rate = trainee.training, _CONTINUATION.cooling * trainee.iteration.learning_rate
    trainee = trainee._replace(
        system=system, iteration=trainee.iteration._replace(learning_rate=rate)
    )
    first = trainee.iteration.begin(trainee.closed, len(last.best.costs))
    trainee = trainee._replace(training=first._replace(learner=last.learner, rounds=last.rounds))
    until = int(last.rounds) + _CONTINUATION.rounds
    trainee = trained(prepared, validated_first(prepared, trainee), until)
    is_whole = np.bool_(trainee.training.has_converged or trainee.training.rounds >= until)
    return trainee._replace(training=trainee.training._replace(has_converged=is_whole))


def _worst_of(shares: np.ndarray, is_random: bool) -> float:
    return np.quantile(shares, 1 - _MARGINS.rare) if is_random else shares.max()


def _guarded(
    prepared: Prepared, trainee: Trainee, starts: np.ndarray, share: float = 1 - _MARGINS.rare
) -> Trainee:
    """Fit the guard, with a margin beyond that share of its errors on the full model."""
    prepared.spec.monitor.enter("fitting the guard")
    guard, errors = fitted_guard(trainee, prepared.spec.seed), [np.zeros(1)]
    for trial in trials(prepared, updated(trainee.law, guard=guard), starts, 0):
        errors.append(_unforeseen(trial, run_in_batches(*trial), prepared.linear.units))
    error = float(np.quantile(np.concatenate(errors), share))
    error = max(error, 0) if share > 0.5 else min(error, 0)
    guard = updated(guard, margin=np.float64(error + _MARGINS.least))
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


def _weighted(system: System, factor: float) -> System:
    return mapped(system, Penalty, lambda penalty: updated(penalty, weight=factor * penalty.weight))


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

    worst_of = functools.partial(_worst_of, is_random=is_random)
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
