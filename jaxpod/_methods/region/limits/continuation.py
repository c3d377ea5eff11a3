"""Training under a penalty that grows until the limits hold."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._optimiser.constrained import KEPT
from ...._systems.system import System
from ..preparation.projection import Prepared
from ..training.trainee import Trainee, can_go_on, or_faded, trained, validated_first
from .margins import MARGINS, tightened, weighted, worst_of


class Continuation(NamedTuple):
    """How the penalty grows, where no guard can keep the limits cheaply."""

    phases: int = 11  # the most
    rounds: int = 24  # in each
    first: float = 1 / 30  # of the usual penalty: a stiff one lets a law move only slowly along it
    growth: float = 2.5  # of the penalty from one phase to the next; twice that while it is far off
    cooling: float = 0.85  # of the learning rate, likewise
    damping: float = 1.0  # Near a limit the gap is overestimated, and so would the usual one be.
    slack: float = 0.1  # One run that passes a limit by chance must not undo a stage.
    noise: float = 5 * KEPT  # an excess that the fit's own error can cause


CONTINUATION = Continuation()


def stiffened(
    prepared: Prepared, trainee: Trainee, measure: Callable[[Trainee], np.ndarray], is_random: bool
) -> Trainee:
    """Raise the penalty as the rounds go on. The law learns what margin each state needs."""
    iteration = trainee.iteration._replace(damping=CONTINUATION.damping, slack=CONTINUATION.slack)
    trainee = trainee._replace(iteration=iteration)
    system, last = weighted(trainee.system, CONTINUATION.first), np.inf
    for phase in range(CONTINUATION.phases):
        before, trainee = trainee, _continued(prepared, trainee, system)
        if not phase and can_go_on(prepared.spec, trainee, share=0.5):
            trainee = or_faded(prepared, trainee, int(trainee.training.rounds))
        shares = measure(trainee)
        worst, gain = worst_of(shares, is_random), before.costs[-1] - trainee.costs[-1]
        if last <= CONTINUATION.noise and worst >= last > KEPT / 2:
            return before  # A stiffer penalty now only upsets the fit.
        is_kept, last = worst <= KEPT / 2, worst
        is_level = abs(gain) <= prepared.spec.aim * abs(before.costs[-1])
        if (is_kept and is_level) or not can_go_on(prepared.spec, trainee):
            break
        growth = CONTINUATION.growth * (1 + (np.median(shares.max(axis=1)) > MARGINS.step))
        system = system if is_kept else weighted(system, growth)
    return trainee


def with_one_shift(prepared: Prepared, trainee: Trainee, by: np.ndarray) -> Trainee:
    """Give all steps one margin, by halves. The law's own errors may fall in any step."""
    return _continued(prepared, trainee, tightened(trainee.system, (by.max() - KEPT) / 2))


def _continued(prepared: Prepared, trainee: Trainee, system: System) -> Trainee:
    """Make some more rounds from the best law so far, after a small change to the penalty."""
    last, rate = trainee.training, CONTINUATION.cooling * trainee.iteration.learning_rate
    trainee = trainee._replace(
        system=system, iteration=trainee.iteration._replace(learning_rate=rate)
    )
    trainee = trainee._replace(training=trainee.iteration.carry_on(trainee.closed, last))
    until = int(last.rounds) + CONTINUATION.rounds
    trainee = trained(prepared, validated_first(prepared, trainee), until)
    is_whole = np.bool_(trainee.training.has_converged or trainee.training.rounds >= until)
    return trainee._replace(training=trainee.training._replace(has_converged=is_whole))
