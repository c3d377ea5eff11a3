"""A field of controls as one more reduction, which renews itself from optimised runs."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._base.memory import fits_in_memory
from .._base.monitor import Monitor
from .._base.tree import Array, concatenated, updated
from .._laws.family import Family, split
from .._laws.region import RegionLaw
from .._laws.report import NOTICEABLE
from .._laws.sensors import Sensors
from .._objective.controls import idle
from .._objective.costs import Cost
from .._optimiser.descent import Stop
from .._optimiser.field import FieldOptimum, accurate_fields, optimise_fields
from .._optimiser.paths import LANES
from .._problem import Problem, repartitioned
from .._reduction.effort import Effort
from .._reduction.field import FieldSizes, FieldSnapshots, ReducedField, reduced_field
from .._reduction.pod import leading_modes
from .._simulation.closed_loop import run_law
from .._simulation.simulate import BlowUp
from .full_model import FullModel
from .method import Design, Method, Solved, Task
from .reductions import Reduction, relative_error
from .region.checking.full_model import lifted
from .region.method import Region
from .region.preparation.nominal import destination


class Sampling(NamedTuple):
    """How many runs of the full model to optimise, and how well."""

    runs: int = 2  # for each direction that the starts fill
    fewest: int = 8
    most: int = 48
    for_modes: Stop = Stop(tolerance=2e-2, iterations=100)  # They need span, not precision.
    for_gap: Stop = Stop(tolerance=5e-5, iterations=200)
    renewals: int = 2
    caution: float = 10.0  # A law for disturbances may have so many times the gap without them.


@dataclasses.dataclass(frozen=True)
class OfField(Reduction):
    """The states and the controls, each on the POD modes of nearly optimal runs."""

    problem: Problem
    method: Region
    sensors: Sensors | None
    family: Family
    tests: np.ndarray  # starts that have no part in the law
    seen: FieldSnapshots
    sizes: FieldSizes = dataclasses.field(default_factory=FieldSizes)
    renewals: int = 0
    full: FullModel | None = None  # under the last law
    optima: FieldOptimum | None = None  # from the same starts
    reduced: ReducedField = dataclasses.field(init=False)

    @classmethod
    def of(cls, problem: Problem, method: Method, sensors: Sensors | None) -> "OfField":
        if not isinstance(method, Region):
            raise ValueError("A field of controls needs Region(starts). One start will do.")
        if method.targets is not None or method.parameters is not None:
            raise ValueError("With a field of controls, Region takes no targets or parameters.")
        starts, pushes = method._checked(problem)
        goal = destination(problem, starts)
        family, tests = split(starts, pushes, goal, method.seed)
        seen = _first_snapshots(problem, family, goal, method.seed)
        return cls(problem, method, sensors, family, tests, seen)._reducing()

    def _reducing(self) -> "OfField":
        family = self.family
        samples = np.vstack([self.problem.initial, family.samples[:256]])
        others = [samples - np.mean(self.seen.states[:, -1], axis=0)]
        others += [] if family.disturbance is None else [family.disturbance]
        found = reduced_field(self.problem, self.seen, others, self.method.modes, self.sizes)
        return updated(self, reduced=found, full=None, optima=None)

    def restated(
        self, method: Method, sensors: Sensors | None, monitor: Monitor
    ) -> tuple[Method, Task]:
        small, space, *_ = self.reduced
        seen = sensors and updated(sensors, C=sensors.C @ space.modes.T)
        effort = Effort(probes=0, modes=space.size, filters=1)
        return method._within(self.problem, space), Task(small, monitor, seen, effort)

    def compared(self, design: Design) -> "OfField":
        (small, space, expansion, _), problem = self.reduced, self.problem
        starts = self.tests[self.renewals * LANES :][:LANES]
        law = updated(design.law.lifted(space, problem._cost), field=expansion)
        runs = run_law(problem, law, starts, checked=False)
        guesses = np.where(np.isfinite(runs.controls), runs.controls, idle(problem._controls))
        optima = optimise_fields(problem, starts, guesses, Sampling().for_gap)
        error = relative_error(runs.totals, design.costs(space.encode(starts)))
        full = FullModel(problem, small, space, self.sensors, law, runs, LANES, error, NOTICEABLE)
        return updated(self, full=full, optima=optima)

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
        seen = concatenated([self.seen, _snapshots(self.optima)])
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
        law = updated(solution.law, field=self.reduced.expansion)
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
            reduction=self.reduced.description,
        )
        doubts = list(solution.doubts)
        if not self._is_within(NOTICEABLE):
            doubts.append(
                f"On the full model the law costs {self.gap:.2%} more than the optimum, with "
                f"{law.inputs} modes of the control. Raise control_weight, or narrow the family."
            )
        if not self.optima.has_converged.all():
            doubts.append("The optimiser had not converged, so the gap may be too small.")
        return Solved(law, report, doubts, solution.loop and updated(solution.loop, _law=law))


def _first_snapshots(problem: Problem, family: Family, goal: Array, seed: int) -> FieldSnapshots:
    """Optimise roughly from starts like the samples, on the coarsest panels."""
    sampling, inner = Sampling(), problem.model._inner
    changes = family.samples[: 4 * sampling.most] - family.samples.mean(axis=0)
    squares = leading_modes(changes, inner, sampling.most).singular_values ** 2
    directions = np.sum(np.cumsum(squares) < (1 - NOTICEABLE) * squares.sum()) + 1
    count = int(np.clip(sampling.runs * directions, sampling.fewest, sampling.most))
    sizes = problem.model.size + problem.model.inputs
    fits_in_memory(
        f"The POD of {count} runs with {problem.model.inputs} inputs over {problem.steps} steps",
        10.0 * count * problem.steps * sizes,
        "Use fewer steps, or a coarser field.",
    )
    starts = family.drawn(count, goal, [seed, 10])
    if (pushes := family.pushes(count, 1, [seed, 11])) is not None:
        starts += pushes[:, 0] * float(problem.horizon) / problem.steps**0.5
    coarse = repartitioned(problem, problem._partition._replace(levels=0))
    return _snapshots(optimise_fields(coarse, starts, idle(problem._controls), sampling.for_modes))


def _snapshots(optima: FieldOptimum) -> FieldSnapshots:
    if not (is_held := np.isfinite(optima.cost + optima.slopes.sum(axis=(1, 2)))).any():
        raise BlowUp(
            "With no control the model blows up from every start, so a field's optimiser has "
            "nowhere to begin. Shorten the horizon, or check the model."
        )
    # At an optimum, any step down the slopes clips back to it. A whole one is the smoothest, but
    # for a cheap control it lies so far beyond the bounds that nothing could call it back.
    controls, slopes = optima.controls[is_held], optima.slopes[is_held]
    share = min(1, np.std(controls) / (np.sqrt(np.mean(slopes**2)) + 1e-300))
    return FieldSnapshots(optima.states[is_held], controls - share * slopes)
