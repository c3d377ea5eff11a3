"""The last steps for a problem with limits: its guard, and margins that the full model sets."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ...._base.monitor import Monitor
from ...._base.tree import unstacked, updated
from ...._laws.family import HELD_BACK
from ...._laws.guard import Guard, Motion
from ...._laws.region import RegionLaw
from ...._objective.limits import Penalty
from ...._optimiser.constrained import KEPT
from ...._simulation.ensemble import Ensemble
from ..draft import Draft, run_trials, trained, trials, validated_first
from ..motion import fit_motion, stepped
from ..runs import run_in_batches
from .penalty import worst_shares

T = TypeVar("T")


class Margins(NamedTuple):
    """How the margins from the limits are set. Excesses are in the limits' own units."""

    steepness: float = 30.0  # of the guard beside the penalty: it looks only one step ahead
    near: float = 0.1  # Only this near a limit does an error of the guard matter.
    rare: float = 0.003  # the share of steps at which chance may beat a margin
    step: float = 0.03  # the most to widen by: a larger excess may be one that no control avoids
    attempts: int = 4
    learning_rate: float = 2e-3  # of the rounds that follow so small a change


_MARGINS = Margins()


def within_limits(draft: Draft) -> Draft:
    """Add the guard, then widen the margins until the full model keeps the limits."""
    law, spec, problem, reduced = draft.law, draft.spec, draft.optimiser.problem, draft.reduced
    spec.monitor.enter("fitting the guard")
    motion = fit_motion(law, reduced, draft.training.learner, spec.seed)
    penalty, limits = unstacked(reduced.plants)[0].penalty, problem._limits
    assert penalty is not None and limits is not None
    guard = _guard_for(motion, penalty)
    fresh = spec.family.drawn(2 * HELD_BACK, draft.snapshots.centre, [spec.seed, 10])
    starts = np.vstack([spec.family.held_back, fresh])

    errors = [np.zeros(1)]
    for trial in trials(draft, updated(law, guard=guard), starts[: HELD_BACK // 2], 0):
        runs = run_in_batches(*trial)
        errors.append(_unforeseen(trial.law, runs, worst_shares(limits, draft.units, runs.states)))
    margin = np.maximum(np.quantile(np.concatenate(errors), 1 - _MARGINS.rare), 0)
    draft = draft._replace(law=updated(law, guard=updated(guard, margin=margin)))

    def measure(draft: Draft) -> np.ndarray:
        return worst_shares(limits, draft.units, run_trials(draft, draft.law, starts, 0).states)

    return widen(draft, measure, _tightened, spec.family.disturbance is not None, spec.monitor)


def _tightened(draft: Draft, by: np.ndarray) -> Draft:
    """Move the penalty inwards from every limit by so much at each step, and carry on training."""

    def shifted(penalty: Penalty | None) -> Penalty:
        assert penalty is not None
        # Each step has its own margin, unless the law does not know the time.
        more = by[:, None, None] if draft.law.steps else by.max()
        return updated(penalty, shifts=penalty.shifts + more)

    plants, (first, *others) = draft.reduced.plants, draft.nominals
    reduced = updated(draft.reduced, plants=updated(plants, penalty=shifted(plants.penalty)))
    first = first._replace(problem=updated(first.problem, _penalty=shifted(first.problem._penalty)))
    goal = min(
        float(draft.iteration.goal), draft.spec.effort.goal
    )  # A loose one would end it at once.
    iteration = draft.iteration._replace(goal=goal, learning_rate=_MARGINS.learning_rate)
    draft = draft._replace(
        linear=draft.linear._replace(nominals=[first, *others]),
        reduced=reduced,
        iteration=iteration,
        training=iteration.resume(reduced, draft.training),
    )
    return trained(validated_first(draft))


def _guard_for(motion: Motion, penalty: Penalty) -> Guard:
    """Make a guard, as yet with no margin, for the limits of a reduced model's penalty."""
    limits = penalty.limits
    assert limits.output is not None
    levels = np.concatenate([limits.lower, -limits.upper])
    rows = np.column_stack(
        [levels, np.vstack([-limits.output, limits.output])]
    ) / penalty.units.reshape(-1, 1)
    return Guard(
        motion, rows[np.isfinite(levels)], np.float64(0), 1 / (_MARGINS.steepness * penalty.weight)
    )


def _unforeseen(law: RegionLaw, runs: Ensemble, shares: np.ndarray) -> np.ndarray:
    """List by how much the guard underrated the true `worst_shares`, at the steps near a limit."""
    assert law.guard is not None
    x = unstacked(law.spaces)[0].encode(runs.states[:, :-1])
    after = np.asarray(
        stepped(law.guard.motion, x, runs.controls, np.tile(law.parameters, (len(x), 1)))
    )
    foreseen = (after @ law.guard.rows[:, 1:].T + law.guard.rows[:, 0]).max(axis=2)
    return (shares - foreseen)[abs(shares) < _MARGINS.near]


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
