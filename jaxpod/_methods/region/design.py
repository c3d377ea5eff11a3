"""From a family of starts to a law: the steps of the regional method, in order."""

import dataclasses

import numpy as np

from ..._base.randomness import key_for
from ..._base.tree import Array, updated
from ..._laws.region import RegionLaw
from ..._reduction.subspace import SIZES
from ..._simulation.accuracy import accurate_runs
from ..._simulation.ensemble import Ensemble
from ..full_model import FullModel
from ..method import Design, Solved, costs_to_horizon
from .checking.report import checked
from .draft import Draft, trained, validated_first
from .finishing.filter import with_filter
from .finishing.value import with_value
from .limits.guarding import GUARDING, idle_guard
from .limits.margins import within_limits
from .preparation.basis import TRUNCATION, Windows
from .preparation.linear import LinearDesign, linear_design
from .preparation.projection import carried_over, on_pod_modes, riccati_law
from .runs import rerun_under, run_in_batches
from .specification import Specification
from .training.iteration import PolicyIteration
from .training.restart import Restart


@dataclasses.dataclass(frozen=True)
class RegionDesign(Design):
    draft: Draft

    @property
    def law(self) -> RegionLaw:
        return self.draft.law

    def costs(self, starts: Array) -> np.ndarray:
        problem = self.draft.spec.variants.problem
        return costs_to_horizon(
            problem, accurate_runs(problem, lambda p: run_in_batches(p, self.law, starts))
        )

    def finished(self, observed: Ensemble | None) -> "RegionDesign":
        draft = with_value(self.draft)
        return RegionDesign(draft if draft.spec.sensors is None else with_filter(draft, observed))

    def checked(self, full: FullModel | None) -> Solved:
        return checked(self.draft, full)


def designed(
    spec: Specification, warm_start: RegionLaw | None, windows: Windows | None = None
) -> RegionDesign:
    """Design a law, from LQR or from a `warm_start`, on new modes or on those of `windows`."""
    spec.monitor.enter("optimising the nominal run")
    linear = linear_design(spec)
    draft = _on_modes(spec, linear if windows else _under(linear, warm_start), warm_start, windows)

    before, most = np.inf, 0 if windows or spec.modes else min(SIZES[-1], draft.law.size)
    # If the last doubling of the modes did not halve the error, that has another cause.
    while draft.law.modes < most and TRUNCATION.error < draft.error <= before / 2:
        if not spec.monitor.has_time():
            break
        before, linear = draft.error, _under(draft.linear, draft.law)
        draft = _on_modes(spec, linear, draft.law, None, 2 * draft.law.modes)

    if draft.has_limits:
        return RegionDesign(within_limits(draft))
    return RegionDesign(trained(Restart().if_needed(draft)))


def _under(linear: LinearDesign, law: RegionLaw | None) -> LinearDesign:
    """Take some of the snapshots under a trained law, whose routes may not be LQR's."""
    if law is None:
        return linear
    return linear._replace(runs=rerun_under(linear.runs, linear.optimiser.problem, law))


def _on_modes(
    spec: Specification,
    linear: LinearDesign,
    warm_start: RegionLaw | None,
    windows: Windows | None,
    least: int = 0,
) -> Draft:
    """Take the POD, with at least so many modes, project the problem, and begin to train."""
    spec.monitor.enter("choosing the modes")
    spec, snapshots, windows, reduced = on_pod_modes(spec, linear, windows, warm_start, least)
    law = riccati_law(linear, windows, reduced, spec.seed)
    law = updated(law, policy=carried_over(warm_start, law)) if warm_start else law
    effort, until = spec.effort, Restart().after
    if linear.units is not None:  # The first rounds only show the guard where to be fitted.
        guard, until = idle_guard(law, reduced, spec.seed), GUARDING.after
        law, reduced = updated(law, guard=guard), updated(reduced, guard=guard)
    # With limits, whatever error is left in the law has to be paid for again by a margin.
    goal = float(spec.goal or effort.goal) / (1 if linear.units is None else 10)
    iteration = PolicyIteration(key_for(spec.seed, 0), goal, effort.patience, effort.lookahead)
    if spec.variants.may_change_route:
        iteration = Restart().exploring(iteration)
    training = iteration.begin(reduced, law.policy, spec.runs)
    draft = Draft(law, spec, linear, snapshots, windows, reduced, iteration, training)
    return trained(validated_first(draft), until)
