"""The states and the controls, each on the POD modes of nearly optimal runs."""

import dataclasses

import numpy as np

from ..._base.monitor import Monitor
from ..._base.tree import Scalar, concatenated, updated
from ..._laws.family import BATCH, Family, split
from ..._laws.region import RegionLaw
from ..._laws.report import NOTICEABLE
from ..._laws.sensors import Sensors
from ..._objective.controls import idle
from ..._objective.costs import Cost
from ..._optimiser.constrained import KEPT
from ..._optimiser.field import FieldOptimum, accurate_fields, optimise_fields
from ..._optimiser.paths import LANES
from ..._problem import Problem, check_problem
from ..._reduction.effort import Effort
from ..._reduction.field import FieldBases
from ..._reduction.field_modes import FieldSizes, FieldSnapshots
from ..._simulation.closed_loop import run_law
from ..._simulation.ensemble import Ensemble
from ..._simulation.excess import excesses
from ..full_model import FullModel
from ..method import Design, Method, Solved, Task, costs_to_horizon
from ..reductions import Reduction, relative_error
from ..region.checking.full_model import lifted
from ..region.design import RegionDesign
from ..region.limits.margins import widen
from ..region.method import Region
from ..region.preparation.nominal import destination
from ..region.specification.variants import Variants
from ..region.testing.runs import worst_shares
from .snapshots import Sampling, Scenario, first_snapshots, scenarios, snapshots_of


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
    full: FullModel | None = None  # under the last law
    optima: FieldOptimum | None = None  # from the same starts
    margin: Scalar = 0.0  # that the full model adds to its guard's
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
        check_problem(small)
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
        problem, space = self.problem, self.bases.space
        law = updated(design.law.lifted(space, problem._cost), field=self.bases.expansion)
        margin = 0.0 if law.guard is None else self._margin(law, design)
        law = law.with_margin(margin)
        starts = self.tests[self.renewals * LANES :][:LANES]
        each = scenarios(self.variants, starts, self.method.seed, 1 + self.renewals)
        parts, found = _runs(law, each), []
        for scenario, own in zip(each, parts, strict=True):
            guesses = np.where(np.isfinite(own.controls), own.controls, idle(problem._controls))
            found.append(
                optimise_fields(scenario.problem, scenario.starts, guesses, Sampling().for_gap)
            )
        plain = run_law(problem, law, starts, False) if law.spline else parts[0]
        error = relative_error(costs_to_horizon(problem, plain), design.costs(space.encode(starts)))
        runs = concatenated(parts)
        full = FullModel(
            problem, self.small, space, self.sensors, law, runs, LANES, error, NOTICEABLE
        )
        return updated(self, full=full, optima=concatenated(found), margin=margin)

    def _margin(self, law: RegionLaw, design: RegionDesign) -> Scalar:
        """Find the margin for what the modes leave out of the limited outputs."""
        spec, units = design.prepared.spec, design.prepared.linear.units
        each = scenarios(self.variants, self.family.held_back[: 2 * BATCH], spec.seed, 0)

        def measure(margin: Scalar) -> np.ndarray:
            pairs = zip(each, _runs(law.with_margin(margin), each), strict=True)
            return np.vstack([worst_shares(x.problem, units, runs) for x, runs in pairs])

        return widen(0.0, measure, lambda margin, by: margin + by.max(), False, spec.monitor)

    @property
    def losses(self) -> tuple[np.ndarray, np.ndarray]:
        """By how much each run costs more than its optimum; and the size of that optimum."""
        assert self.full is not None and self.optima is not None
        costs, optima = self.full.runs.totals, np.asarray(self.optima.cost, float)
        is_held = np.isfinite(costs)
        losses = np.where(is_held, costs - np.where(is_held, optima, 0), np.inf)
        return losses, np.where(np.isfinite(optima), abs(optima), 0) + 1e-300

    @property
    def gap(self) -> float:
        losses, optima = self.losses
        return float(losses.sum() / optima.sum())

    def _is_within(self, usual: float) -> bool:
        caution = 1 if self.family.disturbance is None else Sampling().caution
        return self.gap <= (self.method.goal or caution * usual)

    def renewed(self) -> "OfField | None":
        if self._is_within(3 * Effort().goal) or self.renewals >= Sampling().renewals:
            return None
        assert self.optima is not None
        seen = concatenated([self.seen, snapshots_of(self.optima)])
        missed, captured = self.sizes.missed / 10, 1 - (1 - self.sizes.captured) / 3
        sizes = self.sizes._replace(missed=missed, captured=captured)
        return updated(self, seen=seen, sizes=sizes, renewals=self.renewals + 1)._reducing()

    def is_setback_from(self, earlier: "OfField") -> bool:
        return self.gap > earlier.gap

    def checked(self, design: Design) -> Solved:
        full, problem, (losses, optima) = self.full, self.problem, self.losses
        assert full is not None and self.optima is not None
        solution = lifted(design.checked(None), full)
        assert isinstance(solution.law, RegionLaw) and solution.report is not None
        law = updated(solution.law, field=self.bases.expansion).with_margin(self.margin)
        start = np.asarray(problem.initial)[None]
        with np.errstate(invalid="ignore"):
            spread = np.std(losses - self.gap * optima, ddof=1) * len(losses) ** 0.5
        unaided = np.tile(idle(problem._controls), (1, problem.steps, 1))
        report = dataclasses.replace(
            solution.report,
            achieved_cost=float(run_law(problem, law, start).totals[0]),
            uncontrolled_cost=float(accurate_fields(problem, start, unaided, False).totals[0]),
            gap=self.gap,
            gap_error=float(np.nan_to_num(spread / optima.sum(), nan=np.inf)),
            worst_gap=float((losses / optima).max()),
            gap_starts=len(losses),
            loss=float(losses.mean()) if isinstance(problem._cost, Cost) else None,
            reduction_error=full.error,
            reduction=self.description,
        )
        doubts = list(solution.doubts)
        if not self._is_within(NOTICEABLE):
            doubts.append(
                f"On the full model the law costs {self.gap:.2%} more than the optimum, with "
                f"{law.inputs} modes of the control. Raise control_weight, or narrow the family."
            )
        if isinstance(design, RegionDesign) and law.guard is not None and not report.forced:
            excess, share = self._excess(law, design.prepared.linear.units)
            report = dataclasses.replace(report, excess=excess)
            if share > KEPT:
                doubts.append(
                    f"On the full model the law passes a limit by {excess:.3g}. Tighten that limit "
                    "by at least as much, or raise Region's `modes`."
                )
        if not self.optima.has_converged.all():
            doubts.append("The optimiser had not converged, so the gap may be too small.")
        return Solved(law, report, doubts, solution.loop and updated(solution.loop, _law=law))

    def _excess(self, law: RegionLaw, units: np.ndarray) -> tuple[float, float]:
        """Give the most by which test runs pass a limit, in its own units and in `units`."""
        each = scenarios(self.variants, self.tests[-2 * BATCH :], self.method.seed, 9)
        pairs = zip(each, _runs(law, each), strict=True)
        found = np.vstack([excesses(x.problem, *runs[:2]) for x, runs in pairs])
        return float(found.max(initial=0)), float((found / units).max())


def _runs(law: RegionLaw, each: list[Scenario]) -> list[Ensemble]:
    return [run_law(x.problem, updated(law, signal=x.signal), x.starts, False) for x in each]
