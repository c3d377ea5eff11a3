"""A second design, for a family whose costs have several local optima."""

from typing import Any

import numpy as np

from ..._base.tree import updated
from ..report import NOTICEABLE
from .closed_loop import run_law
from .design import Design, after, trainer_for
from .lessons import LESSONS, Lessons, joined, optimised
from .preparation import Survey, reduce, riccati_law
from .rounds import begin
from .schedule import Training, at_rates

_FIRST_LESSONS = 16
_PROBED = 8  # of a later set's lessons, which tell whether the rest are worth their time
_WIDTH = 96  # of the network
_GENTLE = 8  # a steepness that a network with the usual first weights soon learns
_FEW = 2  # dimensions of a family. In more, hardly any start lies near enough a lesson to use it.
# The stages' rates, in terms as at school: new lessons come between two of them.
_TERMS = [np.geomspace(6e-3, 4e-4, 40)]
_FEW_TERMS = np.split(np.geomspace(8e-3, 4e-4, 72), [18, 36])


def begun_again(old: Design, bar: Any) -> Design:
    """Train a new network with the help of optimised runs, and keep the better of the two laws."""
    runs, first = optimised(old.runs.members(slice(_FIRST_LESSONS)), old.nominals, old.optimiser)
    # The Riccati law has gone astray, so its runs gave the wrong scales too.
    found = Survey(old.optimiser, old.nominals, old.law.spline, runs, old.units)
    spec, snapshots, _, reduced = reduce(old.spec, found, old.windows, None)
    reduced = updated(reduced, scales=updated(reduced.scales, fade=np.float64(1)))
    law = riccati_law(found, old.windows, reduced, spec.seed, _WIDTH)
    design = _taught(old._replace(law=law, spec=spec, snapshots=snapshots, reduced=reduced), first)
    design = design._replace(training=_blank(design, old.training))
    sets, is_astray = [first], True
    for term, rates in enumerate(_FEW_TERMS if reduced.dimension <= _FEW else _TERMS):
        if term and is_astray and design.training.has_settled:
            more, is_astray = _from_the_dearest(design, term)
            design = _taught(design, *(sets := sets + more))
        trainer = trainer_for(design.reduced, spec, bar)
        design = after(design, at_rates(trainer, design.training, rates))
    if design.training.best.score < old.training.best.scored(design.training.unit).score:
        return design
    has_settled = design.training.has_settled
    return old._replace(training=old.training._replace(is_hard=True, has_settled=has_settled))


def _taught(design: Design, *sets: Lessons) -> Design:
    spaces, reduced = design.windows.spaces, design.reduced
    lessons = joined(*sets).projected(design.optimiser.space, spaces, reduced.window)
    return design._replace(reduced=updated(reduced, lessons=lessons))


def _blank(design: Design, earlier: Training) -> Training:
    """Begin with a first layer that bends about as sharply as the lessons' feedback asks."""
    reduced, (first, *rest) = design.reduced, design.law.policy
    assert reduced.lessons is not None
    factor = max(reduced.lessons.steepness(reduced.scales) / _GENTLE, 1)
    factors = np.where(np.arange(len(first)) < len(reduced.jitter), factor, 1)
    factors[-1] = factor**0.7  # The biases spread those bends over the family.
    policy = [factors[:, None] * first, *rest]
    state = begin(reduced, policy, design.spec.runs)._replace(mentor=policy)
    return Training(state, rounds=earlier.rounds, is_hard=True)


def _from_the_dearest(design: Design, term: int) -> tuple[list[Lessons], bool]:
    """Optimise from the fresh starts that cost most, and tell whether the law is astray there."""
    spec, count = design.spec, (LESSONS - _FIRST_LESSONS) // 2
    starts = spec.family.drawn(5 * count, design.snapshots.centre, [spec.seed, 11, term])
    runs = run_law(design.optimiser.problem, design.law, starts)
    probed, rest = map(runs.members, np.split(np.argsort(-runs.totals)[:count], [_PROBED]))
    better, lessons = optimised(probed, design.nominals[:1], design.optimiser)
    if np.all(probed.totals <= better.totals + NOTICEABLE * abs(better.totals)):
        return [lessons], False
    return [lessons, optimised(rest, design.nominals[:1], design.optimiser)[1]], True
