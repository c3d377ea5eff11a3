"""A law in training, and the stages that it goes through."""

from typing import NamedTuple

import numpy as np

from ...._base.randomness import key_for
from ...._base.tree import Scalar, mapped, updated
from ...._iteration.closed_loop import ClosedLoop
from ...._iteration.sampling import Sampler, plain_runs
from ...._iteration.trust_region import PolicyIteration, Training, iterate, validated
from ...._laws.region import RegionLaw
from ...._laws.report import NOTICEABLE
from ...._objective.controls import Finite
from ...._objective.limits import Penalty
from ...._policies.policy import Corrected
from ...._problem import repartitioned
from ...._stepping.partition import Partition
from ...._systems.system import System
from ..preparation.projection import Prepared, with_blank_networks
from ..specification.specification import Specification
from ..testing.runs import run_in_batches


class Trainee(NamedTuple):
    """A law, the reduced system that it learns on, and how far it has come."""

    law: RegionLaw
    system: System
    sampler: Sampler
    iteration: PolicyIteration
    training: Training
    costs: tuple[float, ...] = ()  # of the validation starts, before each stage and after the last
    error: float = np.inf  # of the reduced system's costs

    @classmethod
    def of(
        cls, law: RegionLaw, system: System, sampler: Sampler, iteration: PolicyIteration, runs: int
    ) -> "Trainee":
        closed = ClosedLoop(system, law.policy, sampler)
        return cls(law, system, sampler, iteration, iteration.begin(closed, runs))

    @property
    def closed(self) -> ClosedLoop:
        return ClosedLoop(self.system, self.law.policy, self.sampler)


def iteration_for(system: System, law: RegionLaw, goal: float, seed: int) -> PolicyIteration:
    is_interpolated = len(law.parameters) > 0 or law.preview is not None
    is_exact = not (is_interpolated or isinstance(law.controls, Finite))
    return PolicyIteration(
        key_for(seed, 0), goal, np.bool_(system.is_linear_quadratic and is_exact)
    )


def validated_first(prepared: Prepared, trainee: Trainee) -> Trainee:
    """Validate the law that the training begins from, and choose its fade."""
    spec, law = prepared.spec, trainee.law
    spec.monitor.enter("training")
    training = validated(trainee.iteration, trainee.closed, trainee.training)
    is_lqr = not (law.network[-1].any() or law.scales.fade)
    if is_lqr and spec.rounds and training.best.gap > NOTICEABLE and trainee.system.penalty is None:
        # Far from the nominal run, no feedback at all may be a better beginning than LQR's. A
        # penalty would sway that choice, though the first rounds soon remove it.
        training = validated(trainee.iteration, trainee._replace(law=faded(law)).closed, training)
        law = faded(law, training.best.fade)
    return trainee._replace(law=law, training=training, costs=())


def trained(prepared: Prepared, trainee: Trainee, until: float = np.inf) -> Trainee:
    """Carry on with the iteration, up to so many rounds in all, and take its best law."""
    spec, law = prepared.spec, trainee.law
    spec.monitor.enter("training")
    # A guard that is yet to be fitted needs as much time again.
    share = 0.5 if law.guard and law.guard.is_idle else 1.0
    allowed = int(min(spec.rounds, until)), spec.monitor, share
    training, costs = iterate(trainee.iteration, trainee.closed, trainee.training, *allowed)
    law = law.changed(Corrected, network=training.best.network)
    trainee = trainee._replace(law=law, training=training, costs=(*trainee.costs[:-1], *costs))
    return trainee._replace(
        error=_reduction_error(prepared, trainee, prepared.optimiser.problem._partition)
    )


def can_go_on(spec: Specification, trainee: Trainee, share: float = 1.0) -> bool:
    """Tell whether any rounds are left, and any of that share of the time."""
    return bool(trainee.training.rounds < spec.rounds and spec.monitor.has_time(share=share))


def or_faded(prepared: Prepared, old: Trainee, rounds: int) -> Trainee:
    """Train afresh for so many rounds with LQR faded, and keep the better law.

    Far out LQR may ask for many times the bounds or the rate, which a network is slow to undo.
    """
    if old.law.scales.fade:
        return old
    blank = faded(with_blank_networks(old.law, prepared.spec.seed))
    new = Trainee.of(blank, old.system, old.sampler, old.iteration, prepared.spec.runs)
    new = trained(prepared, validated_first(prepared, new), rounds)
    return new if old.training.best.gains_of(new.training.best).mean() > 0 else old


def faded(law: RegionLaw, fade: Scalar = 1.0) -> RegionLaw:
    return law.changed(Corrected, scales=updated(law.scales, fade=np.float64(fade)))


def is_too_coarse(prepared: Prepared, trainee: Trainee) -> bool:
    """Tell whether the reduced model's fewer panels, and not its modes, explain its error."""
    own = trainee.law.partition
    if own is None or own == prepared.optimiser.problem._partition:
        return False
    return _reduction_error(prepared, trainee, own) <= trainee.error / 2


def _reduction_error(prepared: Prepared, trainee: Trainee, partition: Partition) -> float:
    """Compare the two models' costs on the validation set, by a median, which chaos cannot sway."""
    problem, best = prepared.linear.nominals[0].problem, trainee.training.best
    problem = repartitioned(problem, partition)
    if (penalty := trainee.system.penalty) is not None:  # Its margins may have grown since.
        margins, weight = penalty.shifts[:, :1, :1], penalty.weight
        problem = mapped(
            problem, Penalty, lambda x: updated(x, weight=weight, shifts=x.shifts + margins)
        )
    count = plain_runs(len(best.costs))
    full = run_in_batches(problem, trainee.law, prepared.spec.family.held_back[:count]).totals
    costs, is_lost = np.asarray(best.costs[:count], float), best.is_lost[:count]
    # Runs that both models lose say nothing. One that only the reduced model loses is all error.
    errors = np.where(is_lost, 1, abs(full - costs) / np.hypot(costs, best.unit))
    errors = errors[~(is_lost & ~(full < abs(costs)))]
    return float(np.median(errors)) if len(errors) else 0.0
