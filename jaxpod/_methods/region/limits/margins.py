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
from ..draft import Draft, Trial, trained, trials, validated_first
from ..runs import run_in_batches
from .guarding import GUARDING, fitted_guard, foreseen
from .penalty import worst_shares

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


def within_limits(draft: Draft) -> Draft:
    """Train with the guard, which is fitted afresh once the runs have come to ride the limits.

    Where a limit is beyond the guard's reach and is still passed, the penalty then moves inwards.
    """
    spec = draft.spec
    fresh = spec.family.drawn(2 * HELD_BACK, draft.snapshots.centre, [spec.seed, 10])
    starts = np.vstack([spec.family.held_back, fresh])
    draft = _resumed(_guarded(draft, starts[: HELD_BACK // 2]), draft.iteration.learning_rate)
    if draft.law.guard and draft.law.guard.motion.network is not None and spec.monitor.has_time():
        draft = _resumed(_guarded(draft, starts[:HELD_BACK]), _MARGINS.learning_rate)

    def measure(draft: Draft) -> np.ndarray:
        each_trial = trials(draft, draft.law, starts, 0)
        return np.vstack(
            [worst_shares(x.problem, draft.units, run_in_batches(*x)) for x in each_trial]
        )

    return widen(draft, measure, _tightened, spec.family.disturbance is not None, spec.monitor)


def _guarded(draft: Draft, starts: np.ndarray) -> Draft:
    """Fit the guard, with a margin as wide as its error on the full model from these starts."""
    draft.spec.monitor.enter("fitting the guard")
    guard = fitted_guard(draft.law, draft.reduced, draft.training.learner, draft.spec.seed)
    errors = [np.zeros(1)]
    for trial in trials(draft, updated(draft.law, guard=guard), starts, 0):
        errors.append(_unforeseen(trial, run_in_batches(*trial), draft.units))
    error = np.quantile(np.concatenate(errors), 1 - _MARGINS.rare)
    guard = updated(guard, margin=np.maximum(error, 0) + _MARGINS.least)
    return draft._replace(
        law=updated(draft.law, guard=guard), reduced=updated(draft.reduced, guard=guard)
    )


def _resumed(draft: Draft, learning_rate: Scalar) -> Draft:
    """Carry on training from the best law so far, after a change to the guard or the penalty."""
    goal = min(float(draft.iteration.goal), draft.spec.effort.goal)  # A loose one would end it.
    iteration = draft.iteration._replace(goal=goal, learning_rate=learning_rate)
    training = iteration.resume(draft.reduced, draft.training)
    return trained(validated_first(draft._replace(iteration=iteration, training=training)))


def _tightened(draft: Draft, by: np.ndarray) -> Draft:
    """Move the penalty inwards from every limit by so much at each step, and carry on training."""

    def shifted(penalty: Penalty) -> Penalty:
        # Each step has its own margin, unless the law does not know the time.
        more = by[:, None, None] if draft.law.steps else by.max()
        return updated(penalty, shifts=penalty.shifts + more)

    first, *others = draft.nominals
    reduced, first = mapped((draft.reduced, first), Penalty, shifted)
    linear = draft.linear._replace(nominals=[first, *others])
    return _resumed(draft._replace(linear=linear, reduced=reduced), _MARGINS.learning_rate)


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
