"""Reductions: each gives a small problem that stands for the user's, and can renew itself."""

import abc
import dataclasses
from typing import Any

import numpy as np

from .._base.monitor import Monitor
from .._base.tree import concatenated, updated
from .._laws.report import NOTICEABLE
from .._laws.sensors import Sensors
from .._models.model import LARGEST_DENSIFIED
from .._operators import matrices
from .._problem import Problem, check_problem
from .._reduction.galerkin import galerkin
from .._reduction.projectors import Projector, described, first_reduction, with_small_problem
from .._simulation.closed_loop import run_law
from .._simulation.ensemble import Ensemble
from .full_model import FullModel
from .method import Design, Method, Solved, Task, costs_to_horizon


class Reduction(abc.ABC):
    """What the pipeline needs of a reduction, in the order in which it asks."""

    @abc.abstractmethod
    def restated(
        self, method: Method, sensors: Sensors | None, monitor: Monitor
    ) -> tuple[Method, Task]:
        """Give the small problem, with the method's settings in its coordinates."""

    def compared(self, design: Design) -> "Reduction":
        """Run the design's law on the plant, and remember how that went."""
        return self

    def renewed(self) -> "Reduction | None":
        """Learn from those runs, unless the two models agreed or there is no more to learn."""
        return None

    def is_setback_from(self, earlier: Any) -> bool:
        """Tell whether those runs show that an earlier reduction's design is the one to deliver."""
        return False

    def delivering(self, earlier: Any) -> "Reduction":
        """Give the reduction that is to check the design of an earlier one, or of this one."""
        return earlier

    @property
    def observed(self) -> Ensemble | None:
        """Those runs in the small problem's coordinates, if a filter should learn from them."""
        return None

    @abc.abstractmethod
    def checked(self, design: Design) -> Solved:
        """Give the finished design's law for the user's own states, with the report on it."""


@dataclasses.dataclass(frozen=True)
class Whole(Reduction):
    """A model that is small enough to stand for itself."""

    problem: Problem

    def restated(
        self, method: Method, sensors: Sensors | None, monitor: Monitor
    ) -> tuple[Method, Task]:
        return method, Task(self.problem, monitor, sensors)

    def checked(self, design: Design) -> Solved:
        return design.checked(None)


@dataclasses.dataclass(frozen=True)
class Projected(Reduction):
    """A large model, projected on a Krylov space or on modes from its own runs."""

    problem: Problem
    sensors: Sensors | None
    projector: Projector
    small: Problem
    renewals: int = 0
    full: FullModel | None = None  # under the last law

    def restated(
        self, method: Method, sensors: Sensors | None, monitor: Monitor
    ) -> tuple[Method, Task]:
        check_problem(self.small)
        space, effort = self.projector.space, self.projector.effort(self.small)
        seen = sensors and updated(sensors, C=sensors.C @ space.modes.T)
        last = self.full and self.full.law.restricted(space)
        return method._within(self.problem, space), Task(self.small, monitor, seen, effort, last)

    def compared(self, design: Design) -> "Projected":
        space, starts = self.projector.space, self.projector.trial_starts(self.renewals)
        law, expected = (
            design.law.lifted(space, self.problem._cost),
            design.costs(space.encode(starts)),
        )

        def error_of(runs: Ensemble) -> float:
            return relative_error(costs_to_horizon(self.problem, runs), expected)

        def run(problem: Problem) -> Ensemble:
            return run_law(problem, law, starts, checked=False)

        problem, runs = self.projector.integrated(self.problem, run, error_of)
        errors = [error_of(runs)]
        for p, variant in self.projector.needs.variants:
            own = run_law(galerkin(variant, space), design.law.at(p), space.encode(starts[-1:]))
            other = run_law(variant, law.at(p), starts[-1:])
            errors.append(relative_error(*(costs_to_horizon(problem, r) for r in (other, own))))
            runs = concatenated([runs, other])
        full = FullModel(
            problem,
            self.small,
            space,
            self.sensors,
            law,
            runs,
            len(starts),
            max(errors),
            self.projector.tolerance,
        )
        return dataclasses.replace(self, problem=problem, full=full)

    def renewed(self) -> "Projected | None":
        assert self.full is not None
        if self.full.error <= self.full.tolerance or self.renewals >= self.projector.most_renewals:
            return None
        if (projector := self.projector.renewed(self.full.runs)) is None:
            return None
        projector, small = with_small_problem(projector)
        return dataclasses.replace(
            self, projector=projector, small=small, renewals=self.renewals + 1
        )

    def is_setback_from(self, earlier: "Projected") -> bool:
        """More vectors can give a projection a growth that the model does not have."""
        assert self.full is not None and earlier.full is not None
        return self.full.error > max(earlier.full.error, 1)

    @property
    def observed(self) -> Ensemble | None:
        assert self.full is not None
        return self.projector.observed(self.full.held)

    def checked(self, design: Design) -> Solved:
        full = self.full
        assert full is not None
        solution = design.checked(full)
        assert solution.report is not None
        doubts = list(solution.doubts)
        if full.error > max(full.tolerance, NOTICEABLE):
            doubts.append(
                f"The {full.space.size} vectors that the model was first reduced to misjudge the "
                f"cost by {full.error:.1%}, so the law may be far from optimal. Compare it with "
                "open_loop."
            )
        report = dataclasses.replace(
            solution.report,
            reduction_error=max(full.error, solution.report.reduction_error or 0.0),
            reduction=described(self.small, self.problem),
        )
        return solution._replace(report=report, doubts=doubts)


def reduction_of(problem: Problem, method: Method, sensors: Sensors | None) -> Reduction:
    """Reduce a model first if it is large, and if the method can work on a reduction."""
    if problem.model.size <= LARGEST_DENSIFIED or (needs := method._needs(problem)) is None:
        return Whole(problem)
    if sensors is not None:
        rows = matrices.lu(matrices.to_host(problem.model._inner)).solve(sensors.C.T).T
        needs = needs._replace(readings=rows)
    return Projected(problem, sensors, *with_small_problem(first_reduction(problem, needs)))


def relative_error(costs: np.ndarray, others: np.ndarray) -> float:
    """Tell how far two models' costs differ, as a share of the first's."""
    if (agrees := costs == others).all():  # Both may be zero, or infinite.
        return 0.0
    with np.errstate(all="ignore"):
        error = abs(costs - others)[~agrees].sum() / abs(costs[np.isfinite(costs)]).sum()
    return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf))
