"""From a family of starts to a law: the steps of the regional method, in order."""

import dataclasses

import numpy as np

from ..._base.tree import Array, updated
from ..._laws.loop import Loop
from ..._laws.region import RegionLaw
from ..._reduction.subspace import SIZES
from ..._simulation.accuracy import accurate_runs, stabilised
from ..._simulation.ensemble import Ensemble
from ..full_model import FullModel
from ..method import Design, Solved, costs_to_horizon
from .checking.failures import Excess
from .checking.report import checked
from .finishing.filter import filtered
from .finishing.value import with_value
from .limits.guarding import GUARDING, idle_guard
from .limits.training import within_limits
from .preparation.basis import TRUNCATION, Windows
from .preparation.linear import LinearDesign, linear_design
from .preparation.projection import Prepared, carried_over, on_pod_modes
from .specification.specification import Specification
from .testing.runs import rerun_under, run_in_batches
from .training.restart import Restart, Routes
from .training.trainee import Trainee, is_too_coarse, iteration_for, trained, validated_first


@dataclasses.dataclass(frozen=True)
class RegionDesign(Design):
    prepared: Prepared
    trainee: Trainee
    routes: Routes
    loop: Loop | None = None

    @property
    def law(self) -> RegionLaw:
        return self.trainee.law

    def costs(self, starts: Array) -> np.ndarray:
        problem = self.prepared.spec.variants.problem
        return costs_to_horizon(
            problem, accurate_runs(problem, lambda p: run_in_batches(p, self.law, starts))
        )

    def finished(self, observed: Ensemble | None) -> "RegionDesign":
        trainee = self.trainee._replace(law=with_value(self.prepared, self.trainee))
        if self.prepared.spec.sensors is None:
            return updated(self, trainee=trainee)
        loop = filtered(self.prepared, trainee, observed)
        return updated(self, trainee=trainee._replace(law=loop._law), loop=loop)

    def checked(self, full: FullModel | None, excess: Excess | None = None) -> Solved:
        return checked(self.prepared, self.trainee, self.routes, self.loop, full, excess)


def designed(
    spec: Specification, warm_start: RegionLaw | None, windows: Windows | None = None
) -> RegionDesign:
    """Design a law, from LQR or from a `warm_start`, on new modes or on those of `windows`."""
    spec.monitor.enter("optimising the nominal run")
    linear = linear_design(spec)
    linear = linear if windows else _under(linear, warm_start)
    prepared, trainee = _on_modes(spec, linear, warm_start, windows)

    before, most = np.inf, 0 if windows or spec.modes else min(SIZES[-1], trainee.law.size)
    # If the last attempt did not halve the error, that has another cause.
    while TRUNCATION.error < trainee.error <= before / 2 and spec.monitor.has_time():
        before, last, linear = trainee.error, linear, _under(linear, trainee.law)
        if is_too_coarse(prepared, trainee):
            linear = linear._replace(may_coarsen=False)
        has_new_panels = (
            linear.optimiser is not last.optimiser or linear.may_coarsen != last.may_coarsen
        )
        if not has_new_panels and trainee.law.modes >= most:
            break
        least = trainee.law.modes * (1 if has_new_panels else 2)
        prepared, trainee = _on_modes(spec, linear, trainee.law, windows, least)

    if linear.has_limits:
        prepared, trainee, routes = Restart().if_misled(prepared, trainee)
        return RegionDesign(prepared, within_limits(prepared, trainee), routes)
    trainee = trainee if warm_start else Restart().if_stalled(prepared, trainee)
    prepared, trainee, routes = Restart().if_needed(prepared, trainee)
    return RegionDesign(prepared, trained(prepared, trainee), routes)


def _under(linear: LinearDesign, law: RegionLaw | None) -> LinearDesign:
    """Take some of the snapshots under a trained law, whose routes may not be LQR's.

    The model may be stiffer along those, and need more panels.
    """
    if law is None:
        return linear
    while True:
        problem, runs = (
            linear.optimiser.problem,
            rerun_under(linear.runs, linear.optimiser.problem, law),
        )
        if (stable := stabilised(problem, runs)) is problem:
            return linear._replace(runs=runs)
        linear = linear._replace(optimiser=linear.optimiser._replace(problem=stable))


def _on_modes(
    spec: Specification,
    linear: LinearDesign,
    warm_start: RegionLaw | None,
    windows: Windows | None,
    least: int = 0,
) -> tuple[Prepared, Trainee]:
    """Take the POD, with at least so many modes, project the problem, and begin to train."""
    spec.monitor.enter("choosing the modes")
    prepared, law, system, sampler = on_pod_modes(spec, linear, windows, warm_start, least)
    law = carried_over(warm_start, law)
    effort, until = spec.effort, Restart().after
    goal = spec.aim
    if linear.has_limits:  # The first rounds only show the guard where to be fitted.
        law, until = law.with_guard(idle_guard(law, system, spec.seed)), GUARDING.after
        goal /= 10  # Whatever error is left in the law has to be paid for again by a margin.
    iteration = iteration_for(system, law, goal, spec.seed)
    iteration = iteration._replace(patience=effort.patience, lookahead=effort.lookahead)
    if spec.may_change_route:
        iteration = Restart().exploring(iteration)
    trainee = validated_first(prepared, Trainee.of(law, system, sampler, iteration, spec.runs))
    return prepared, trained(prepared, trainee, until)
