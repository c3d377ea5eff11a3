"""Training within limits: with a guard in the rounds, or under a growing penalty."""

import functools
from typing import cast

import numpy as np

from ...._base.tree import Scalar, updated
from ...._laws.family import HELD_BACK
from ...._policies.guarded import Guard
from ...._problem import system_of
from ...._simulation.ensemble import Ensemble
from ..preparation.projection import Prepared
from ..testing.runs import run_in_batches, worst_shares
from ..testing.trials import Trial, run_trials, trials
from ..training.restart import is_poor
from ..training.trainee import Trainee, trained, validated_first
from .continuation import CONTINUATION, stiffened, with_one_shift
from .guarding import GUARDING, fitted_guard, foreseen
from .margins import MARGINS, tightened, weighted, widen


def within_limits(prepared: Prepared, trainee: Trainee) -> Trainee:
    """Train with a guard if one keeps the limits cheaply, and else under a growing penalty.

    Where a limit is still passed, the penalty then moves inwards.
    """
    spec, is_random = prepared.spec, prepared.spec.family.disturbance is not None
    fresh = spec.family.drawn(2 * HELD_BACK, prepared.snapshots.centre, [spec.seed, 10])
    starts = np.vstack([spec.family.held_back, fresh])

    def measure(trainee: Trainee, count: int = len(starts)) -> np.ndarray:
        units, each_trial = prepared.linear.units, trials(prepared, trainee.law, starts[:count], 0)
        return np.vstack([worst_shares(x.problem, units, run_in_batches(*x)) for x in each_trial])

    def passed(trainee: Trainee, count: int = len(starts)) -> float:
        return np.mean(measure(trainee, count).clip(0, 1))

    def cost(trainee: Trainee) -> float:
        return np.mean(run_trials(prepared, trainee.law, starts[:HELD_BACK], 0).totals)

    # A guard looks one step ahead. Against a limit that the input reaches late, it does harm.
    rival, first = None, _with_guard(prepared, trainee, starts[: (few := HELD_BACK // 2)])
    helps, is_noisy = passed(first, few) <= passed(trainee, few), is_random or spec.sensors
    if helps and (is_noisy or cast(Guard, first.law.guard).margin <= MARGINS.cheap):
        rival = _resumed(prepared, first, trainee.iteration.learning_rate)
        if cast(Guard, rival.law.guard).predictor.network and spec.monitor.has_time():
            rival = _with_guard(
                prepared, rival, starts[:HELD_BACK]
            )  # Its runs now ride the limits.
            rival = _resumed(prepared, rival, MARGINS.learning_rate)
        if is_noisy or measure(rival).max() <= MARGINS.step or not spec.monitor.has_time():
            shifted = functools.partial(_with_shifts, prepared)
            rival = widen(rival, measure, shifted, is_random, spec.monitor)
            if is_noisy or not (spec.monitor.has_time() and is_poor(prepared, rival.law)):
                return rival

    trainee = stiffened(prepared, trainee, lambda each: measure(each, HELD_BACK), is_random)
    trainee = widen(
        trainee, measure, functools.partial(with_one_shift, prepared), is_random, spec.monitor
    )
    if rival is not None and cost(rival) <= cost(trainee) and passed(rival) <= 2 * passed(trainee):
        return rival  # Its excesses were those that no control avoids.
    if helps:  # A guard may yet serve for states that the law has not met.
        last, plain = (
            _with_guard(prepared, trainee, starts[:HELD_BACK], is_slack=True),
            cost(trainee),
        )
        if passed(last) <= passed(trainee) and cost(last) <= plain + spec.aim * abs(plain):
            return last
    return trainee._replace(law=trainee.law.with_guard(None))


def _with_guard(
    prepared: Prepared, trainee: Trainee, starts: np.ndarray, is_slack: bool = False
) -> Trainee:
    """Fit the guard, with a margin as wide as its error on the full model from these starts.

    One that `is_slack` leaves as much room the other way, and so never acts in vain.
    """
    prepared.spec.monitor.enter("fitting the guard")
    guard, errors = fitted_guard(trainee, prepared.spec.seed), [np.zeros(1)]
    for trial in trials(prepared, trainee.law.with_guard(guard), starts, 0):
        errors.append(_unforeseen(trial, run_in_batches(*trial), prepared.linear.units))
    least, most = np.quantile(np.concatenate(errors), [MARGINS.rare, 1 - MARGINS.rare])
    margin = np.minimum(least, 0) if is_slack else np.maximum(most, 0) + MARGINS.least
    return trainee._replace(law=trainee.law.with_guard(updated(guard, margin=margin)))


def _with_shifts(prepared: Prepared, trainee: Trainee, by: np.ndarray) -> Trainee:
    """Stiffen the penalty, with a margin for each step unless the law does not know the time."""
    system = tightened(trainee.system, by[:, None, None] if trainee.law.steps else by.max())
    system = weighted(system, CONTINUATION.growth)
    return _resumed(prepared, trainee._replace(system=system), MARGINS.learning_rate)


def _resumed(prepared: Prepared, trainee: Trainee, learning_rate: Scalar) -> Trainee:
    """Carry on training from the best law so far, after a change to the guard or the penalty."""
    goal = min(
        float(trainee.iteration.goal), prepared.spec.effort.goal
    )  # A loose one would end it.
    iteration = trainee.iteration._replace(goal=goal, learning_rate=learning_rate)
    training = iteration.resume(trainee.closed, trainee.training)
    trainee = trainee._replace(iteration=iteration, training=training)
    return trained(prepared, validated_first(prepared, trainee))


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
