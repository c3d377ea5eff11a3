"""The states and the controls, each on the POD modes of nearly optimal runs."""

import dataclasses
from typing import cast

import numpy as np

from ..._base.monitor import Monitor
from ..._base.tree import concatenated, updated
from ..._laws.family import BATCH, HELD_BACK, Family, split
from ..._laws.region import RegionLaw
from ..._laws.report import NOTICEABLE
from ..._laws.sensors import Sensors
from ..._objective.controls import idle
from ..._objective.costs import Cost
from ..._optimiser.field import FieldOptimum, accurate_fields
from ..._optimiser.paths import LANES
from ..._problem import Problem
from ..._reduction.effort import Effort
from ..._reduction.field import FieldBases
from ..._reduction.field_modes import FieldSizes, FieldSnapshots
from ..._simulation.closed_loop import run_law
from ..full_model import FullModel
from ..method import Design, Method, Solved, Task, costs_to_horizon
from ..reductions import Reduction, relative_error
from ..region.checking.full_model import lifted
from ..region.design import RegionDesign
from ..region.method import Region
from ..region.preparation.nominal import destination
from ..region.specification.variants import Variants
from ..region.testing.runs import run_in_batches, worst_shares
from .snapshots import Sampling, first_snapshots, scenarios, snapshots_of
from .trial import Compared, LimitsTrial, tried


@dataclasses.dataclass(frozen=True)
class OfField(Reduction):
    """A problem with a field of controls, as a small one whose inputs are its coefficients."""

    variants: Variants
    method: Region
    sensors: Sensors | None
    family: Family
    tests: np.ndarray  # starts that have no part in the law
    seen: FieldSnapshots
    sizes: FieldSizes = dataclasses.field(default_factory=FieldSizes)
    renewals: int = 0
    rival: RegionLaw | None = None  # the law before the last renewal
    before: float = np.inf  # its gap, from the same starts as the last law's
    full: FullModel | None = None  # under the last law
    found: Compared | None = None  # likewise
    margin: float = 0.0  # that the full model adds to its guard's
    lessons: tuple[FieldOptimum, ...] = ()  # runs that keep a limit which it passes
    bases: FieldBases = dataclasses.field(init=False)
    small: Problem = dataclasses.field(init=False)
    description: str = dataclasses.field(init=False)

    @classmethod
    def of(cls, problem: Problem, method: Method, sensors: Sensors | None) -> "OfField":
        if not isinstance(method, Region):
            raise ValueError("A field of controls needs Region(starts). One start will do.")
        starts, pushes = method._checked(problem)
        goal, variants = destination(problem, starts), method._variants(problem)
        family, tests = split(starts, pushes, goal, method.seed)
        seen = first_snapshots(variants, family, goal, method.seed)
        return cls(variants, method, sensors, family, tests, seen)._reducing()

    @property
    def problem(self) -> Problem:
        return self.variants.problem

    def _reducing(self) -> "OfField":
        family, problem, ends = self.family, self.problem, self.seen.states[:, -1]
        others = [np.vstack([problem.initial, family.samples[:256]]) - ends.mean(axis=0)]
        others += [] if family.disturbance is None else [family.disturbance]
        if self.method.targets is not None and problem._tracking.output is None:
            others.append(np.asarray(self.variants.nodes)[:, : len(ends.T)] - ends.mean(axis=0))
        bases = FieldBases.of(problem, self.seen, others, self.method.modes, self.sizes)
        # Variants share one compiled function, which a sample mesh for each would not allow.
        bases = bases._replace(samples=None) if self.variants.make else bases
        small, description = bases.reduced(problem)
        return updated(self, bases=bases, small=small, description=description, full=None)

    def restated(
        self, method: Method, sensors: Sensors | None, monitor: Monitor
    ) -> tuple[Method, Task]:
        space, make = self.bases.space, self.variants.make
        seen = sensors and updated(sensors, C=sensors.C @ space.modes.T)
        own = method._within(self.problem, space)
        own = updated(own, _make=make and (lambda p: self.bases.reduced(make(p))[0]))
        return own, Task(self.small, monitor, seen, Effort(probes=0, modes=space.size, filters=1))

    def compared(self, design: Design) -> "OfField":
        assert isinstance(design, RegionDesign)
        problem, space, margin, lessons = self.problem, self.bases.space, 0.0, []
        law = updated(design.law.lifted(space, problem._cost), field=self.bases.expansion)
        if (limits := self._limits_trial(design)) is not None:
            hardest = self._nearest_the_limits(design)
            law = law.with_margin(margin := limits.margin(law, hardest))
            lessons = limits.lessons(law, hardest)
        starts = self.tests[self.renewals * LANES :][:LANES]
        each = scenarios(self.variants, starts, LANES, self.method.seed, 1 + self.renewals)
        found = Compared.of(tried(law, each))
        plain = run_law(problem, law, starts, checked=False) if law.spline else found.runs
        error = relative_error(costs_to_horizon(problem, plain), design.costs(space.encode(starts)))
        parts = self.sensors, law, found.runs, LANES, error, NOTICEABLE
        full = FullModel(problem, self.small, space, *parts)
        before = np.inf
        if self.rival is not None:
            before = found._replace(
                runs=concatenated([x for _, x in tried(self.rival, each)])
            ).gap.summed
        results = {"found": found, "before": before, "margin": margin, "lessons": tuple(lessons)}
        return updated(self, full=full, **results)

    def _nearest_the_limits(self, design: RegionDesign) -> np.ndarray:
        """Pick some starts by the small problem's runs, which are cheap enough to try many."""
        family, space = self.family, self.bases.space
        drawn = family.drawn(2 * HELD_BACK, space.centre, [self.method.seed, 13])
        starts = np.vstack([family.held_back, family.samples[: 2 * HELD_BACK], drawn])
        runs = run_in_batches(self.small, design.law, space.encode(starts))
        shares = worst_shares(self.small, design.prepared.linear.units, runs).max(axis=1)
        return np.vstack([starts[np.argsort(-shares)[:BATCH]], family.held_back[:BATCH]])

    def _limits_trial(self, design: RegionDesign) -> LimitsTrial | None:
        spec, linear, *_ = design.prepared
        trial = LimitsTrial(self.variants, linear.units, spec.seed, spec.monitor)
        return trial if linear.has_limits else None

    @property
    def gap(self) -> float:
        assert self.found is not None
        return self.found.gap.summed

    def _is_within(self, usual: float) -> bool:
        caution = 1 if self.family.disturbance is None else Sampling().caution
        return self.gap <= (self.method.goal or caution * usual)

    def renewed(self) -> "OfField | None":
        # If the last renewal did not halve the gap, that has another cause.
        is_over = self._is_within(3 * Effort().goal) or self.gap > self.before / 2
        if (is_over and not self.lessons) or self.renewals >= Sampling().renewals:
            return None
        assert self.found is not None and self.full is not None
        seen = concatenated([self.seen, *map(snapshots_of, [self.found.optima, *self.lessons])])
        missed, captured = self.sizes.missed / 10, 1 - (1 - self.sizes.captured) / 3
        sizes = self.sizes._replace(missed=missed, captured=captured)
        history = {"renewals": self.renewals + 1, "rival": self.full.law}
        return updated(self, seen=seen, sizes=sizes, **history)._reducing()

    def is_setback_from(self, earlier: "OfField") -> bool:
        return (len(self.lessons), self.gap) > (len(earlier.lessons), self.before)

    def checked(self, design: Design) -> Solved:
        full, found, problem = self.full, self.found, self.problem
        assert full is not None and found is not None and isinstance(design, RegionDesign)
        limits = self._limits_trial(design)
        excess = limits and limits.excess(cast(RegionLaw, full.law), self.tests)
        solution = lifted(design.checked(None, excess), full)
        assert isinstance(solution.law, RegionLaw) and solution.report is not None
        law = updated(solution.law, field=self.bases.expansion).with_margin(self.margin)
        start = np.asarray(problem.initial)[None]
        unaided = np.tile(idle(problem._controls), (1, problem.steps, 1))
        report = dataclasses.replace(
            solution.report,
            achieved_cost=float(run_law(problem, law, start).totals[0]),
            uncontrolled_cost=float(accurate_fields(problem, start, unaided, False).totals[0]),
            reduction_error=full.error,
            reduction=self.description,
        )
        if self.gap >= (report.gap or 0):  # The small problem was tried from more starts.
            measures = found.gap.measures(LANES, isinstance(problem._cost, Cost))
            report = dataclasses.replace(report, **measures)
        doubts = list(solution.doubts)
        if not self._is_within(NOTICEABLE):
            doubts.append(
                f"On the full model the law costs {self.gap:.2%} more than the optimum, with "
                f"{law.inputs} modes of the control. Raise control_weight, or narrow the family."
            )
        if not found.optima.has_converged.all():
            doubts.append("The optimiser had not converged, so the gap may be too small.")
        return Solved(law, report, doubts, solution.loop and updated(solution.loop, _law=law))
