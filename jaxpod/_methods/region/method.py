"""`Region`: its settings, and the checks of what it is given."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from ..._base import checks
from ..._base.layout import is_shaped
from ..._base.memory import fits_in_memory
from ..._base.padding import with_rows
from ..._base.tree import Array, Numbers, updated
from ..._iteration.rounds import ensemble_size
from ..._laws.family import split
from ..._laws.region import RegionLaw
from ..._laws.sensors import Sensors
from ..._models.model import LARGEST_DENSIFIED
from ..._models.starts import checked_rows
from ..._objective.costs import Tracking
from ..._problem import Problem, check_problem
from ..._reduction.galerkin import galerkin, projected_cost
from ..._reduction.intermediate import Needs
from ..._reduction.norms import in_common_units
from ..._reduction.subspace import SIZES, Subspace
from ..._simulation.excess import limited_rows
from ..._simulation.parameters import check_enough_parameters, compiled_once
from ..._systems.spline import AXES, choose_nodes
from ..method import Design, Method, Task
from .design import designed
from .finishing.offset import check_offset_free
from .preparation.nominal import destination
from .preparation.snapshots import Excitation
from .specification.signals import Signals
from .specification.specification import Specification
from .specification.variants import Variants, checked_targets, target_sizes

_FURTHEST_AHEAD = 200


@dataclasses.dataclass(frozen=True, eq=False)
class Region(Method):
    """One law for a whole family of states, by policy iteration in POD coordinates.

    It chooses its modes, network and rounds, and holds back an eighth of the starts to judge by.

    Attributes:
        starts: Samples of the initial states to expect, shape (count, n), or as the model's `like`
            with a leading axis. A few hundred are plenty, and one will do. `problem.initial` stays
            the run that is reported. With fewer than 32, the law is judged from draws around them.
        disturbance: Shape (rows, n). Each row is one deviation of d in y' = … + d, and a new
            Gaussian mixture of them is held over each step.
        targets: Samples of the fixed set-points to expect, each shaped like `Quadratic`'s target.
            `controller.aim` then takes any within their range. The problem's own counts as one.
            For set-points that move, see `ahead`.
        seed: Of every random choice.
        modes: Exactly this many POD modes, up to 512. By default as many as the family needs, up
            to 128.
        rounds: The most rounds of policy iteration on one set of modes.
        runs: In each round: a multiple of four, from 16 up. By default 128 on a CPU, or 32 for
            each device of a larger mesh, and 2048 for each GPU.
        parameters: Samples of up to eight numbers p, shape (count, q), for
            `solve(make_problem, ...)`. `controller.at` then takes any within their range.
        offset_free: With sensors and `infinite`: estimate a constant disturbance too, so that the
            cost's outputs settle on their set-point even on a plant that differs from its model.
            That explains any steady error, so `parameters` are then told, and not estimated.
        goal: A gap that is good enough, as a fraction. The rounds stop once their estimate is
            surely below it, and the solve warns if the report's gap is not. By default they aim
            for about 0.03%.
        seconds: The most time to take, compilation included. The result is then the best law so
            far, with its report. What every solve must compile and do cannot be cut short. Running
            out makes `report.converged` false, which alone gives no warning.
        ahead: The steps for which the law reads the coming `targets` and `parameters`. Those may be
            sample signals, shape (count, length, size), with a row for each step from time zero. A
            run reads `steps + ahead` rows, and a shorter signal's last row stays.
    """

    starts: Float[Array, "count n"] | Numbers = dataclasses.field(repr=False)
    disturbance: Float[Array, "rows n"] | Numbers | None = dataclasses.field(
        default=None, repr=False
    )
    targets: Float[Array, "targets *length p"] | Numbers | None = dataclasses.field(
        default=None, repr=False
    )
    seed: int = 0
    _: dataclasses.KW_ONLY
    modes: int | None = None
    rounds: int = 1000
    runs: int | None = None
    parameters: Float[Array, "count *length q"] | Numbers | None = dataclasses.field(
        default=None, repr=False
    )
    offset_free: bool = False
    goal: float | None = None
    seconds: float | None = None
    ahead: int = 0

    _make = None  # with parameters: from p to the problem

    def __post_init__(self) -> None:
        for name in "starts", "disturbance", "targets", "parameters":
            given = getattr(self, name)
            checks.concrete("Region", given)
            is_left = (given is None and name != "starts") or is_shaped(given)  # to the model
            if not is_left and checks.real(name, given).size == 0:
                raise ValueError(f"{name} is empty. Give at least one sample.")
        if self._parameters.shape[1] > AXES:
            raise ValueError(
                f"parameters has shape {self._parameters.shape}, but needs (count, q), with q up "
                f"to {AXES}. Transpose it, or vary fewer."
            )
        checks.option("offset_free", self.offset_free, [False, True])
        checks.count("seed", self.seed, 0, 2**32 - 1)
        checks.count("rounds", self.rounds, 0)
        has_signals = self._has_signals or is_shaped(self.targets)
        if checks.count("ahead", self.ahead, 0, _FURTHEST_AHEAD) and not has_signals:
            raise ValueError(
                "ahead needs sample signals as `targets=` or `parameters=`, of shape (count, "
                "length, size). For a signal of one number, add the last axis by [..., None]."
            )
        checks.concrete("Region", self.goal, self.seconds)
        if self.goal is not None and checks.positive("goal", self.goal) >= 1:
            raise ValueError(f"goal is a fraction, such as 0.001 for 0.1%, but is {self.goal}.")
        if self.seconds is not None:
            checks.positive("seconds", self.seconds)
        if self.runs is not None and checks.count("runs", self.runs, 16) % 4:
            raise ValueError(f"runs must be a multiple of four, not {self.runs}.")
        if self.modes is not None:
            checks.count("modes", self.modes, 1, LARGEST_DENSIFIED)

    @property
    def _parameters(self) -> np.ndarray:
        """The samples as rows. With none, there is one row with no entries."""
        if self.parameters is None:
            return np.zeros((1, 0))
        samples = np.asarray(checks.real("parameters", self.parameters))
        if samples.ndim not in (1, 2, 3):
            raise ValueError(f"parameters has shape {samples.shape}, but needs (count, q).")
        return samples.reshape(-1, samples.shape[-1] if samples.ndim > 1 else 1)

    @property
    def _has_signals(self) -> bool:
        return any(map(_signal_count, (self.targets, self.parameters)))

    @property
    def _seconds(self) -> float | None:
        return self.seconds

    def _bound(self, problem: Any) -> tuple[Problem, Method]:
        if self.parameters is None:
            check_problem(super()._bound(problem)[0])
            return problem, self._flat(problem)
        remedy = "a function from p to a Problem"
        checks.instance("With parameters, problem", problem, Callable, remedy)
        check_enough_parameters(problem, self._parameters)
        make = compiled_once(problem)
        problem = make(self._parameters.mean(axis=0))
        return problem, updated(self._flat(problem), _make=make)

    def _flat(self, problem: Problem) -> "Region":
        """Flatten whatever is given as states."""
        has_outputs = isinstance(problem._cost, Tracking) and problem._cost.output is not None
        names = ["starts", "disturbance", *["targets"] * (not has_outputs)]
        return updated(self, **{x: problem.model._flat(x, getattr(self, x)) for x in names})

    def _check_sensors(self, problem: Problem, sensors: Sensors | None) -> None:
        if self.offset_free:
            check_offset_free(problem, sensors)

    def _needs(self, problem: Problem) -> Needs:
        starts, pushes = self._checked(problem)
        targets = np.zeros((0, starts.shape[1]))
        if self.targets is not None:
            given = checked_targets(problem, self.targets)
            targets = given[1:] - given[0] if problem._tracking.output is None else targets
        rows = [
            each / (np.linalg.norm(each) or 1) for each in (pushes, targets) if each is not None
        ]
        starts = np.vstack([problem.initial, starts])
        is_single = self.targets is None and not self._make
        variants = tuple((p, self._make(p)) for p in self._extremes) if self._make else ()
        return Needs(starts, np.vstack(rows), variants, self.modes, problem.infinite and is_single)

    @property
    def _extremes(self) -> np.ndarray:
        """The samples in which some parameter is least or greatest."""
        samples = self._parameters
        return samples[np.unique([samples.argmin(axis=0), samples.argmax(axis=0)])]

    def _within(self, problem: Problem, space: Subspace) -> "Region":
        starts, pushes = self._checked(problem)
        targets = self._targets_within(problem, space)
        pushes = None if pushes is None else pushes @ space.duals.T
        make = self._make and (lambda p: galerkin(self._make(p), space))
        return updated(
            self, starts=space.encode(starts), disturbance=pushes, targets=targets, _make=make
        )

    def _targets_within(self, problem: Problem, space: Subspace) -> np.ndarray | None:
        if self.targets is None:
            return None
        samples = updated(problem._cost, targets=checked_targets(problem, self.targets)[1:])
        cost, count = projected_cost(samples, space), _signal_count(self.targets)
        assert isinstance(cost, Tracking)
        return np.reshape(cost.targets, (*[count] * bool(count), -1, cost.targets.shape[1]))

    def _checked(self, problem: Problem) -> tuple[np.ndarray, np.ndarray | None]:
        size = problem.model.size
        pushes = (
            None if self.disturbance is None else checks.rows("disturbance", self.disturbance, size)
        )
        return checked_rows(self.starts, problem.model), pushes

    def _design(self, task: Task) -> Design:
        return designed(self._specified(task), cast(RegionLaw | None, task.warm_start))

    def _specified(self, task: Task) -> Specification:
        problem, size, sensors = task.problem, task.problem.model.size, task.sensors
        runs = self.runs or int(task.effort.runs * ensemble_size())
        starts, pushes = self._checked(problem)
        fits_in_memory(
            f"An ensemble of {size} unknowns over {problem.steps} steps",
            problem.steps
            * (6.0 * Excitation().runs * size + 8.0 * runs * min(size, self.modes or SIZES[-1])),
            "Use fewer steps or runs.",
        )
        outputs = (
            sensors.C if sensors else None,
            limited_rows(problem, starts.mean(axis=0)),
        )
        watched = [rows for rows in outputs if rows is not None]
        problem = in_common_units(problem, starts, np.vstack(watched) if watched else None)
        family, tests = split(starts, pushes, destination(problem, starts), self.seed)
        return Specification(
            variants=self._variants(problem),
            family=family,
            tests=tests,
            monitor=task.monitor,
            runs=runs,
            rounds=self.rounds,
            effort=task.effort,
            goal=self.goal,
            modes=task.effort.modes or self.modes,
            sensors=sensors,
            offset_free=self.offset_free,
            seed=self.seed,
        )

    def _variants(self, problem: Problem) -> Variants:
        if self.targets is None and self.parameters is None:
            return Variants(problem)
        targets = (
            np.zeros((1, 0)) if self.targets is None else checked_targets(problem, self.targets)
        )
        samples = np.vstack([self._parameters.mean(axis=0), self._parameters])
        nodes = choose_nodes(targets, samples, target_sizes(problem), self.seed)
        signals = self._signals(problem, targets[1:]) if self._has_signals else None
        return Variants(problem, nodes, self._make, samples, signals)

    def _signals(self, problem: Problem, targets: np.ndarray) -> Signals:
        """Join the signals of the targets and the parameters, in pairs. A single value stays."""
        parts = [
            rows.reshape(_signal_count(given) or len(rows), -1, rows.shape[1])
            for given, rows in ((self.targets, targets), (self.parameters, self._parameters))
            if given is not None
        ]
        count, length = np.max([each.shape[:2] for each in parts], axis=0)
        joined = np.dstack(
            [with_rows(each, length, 1)[np.arange(count) % len(each)] for each in parts]
        )
        return Signals.of(joined, problem.steps, self.ahead, problem.infinite, self.seed)


def _signal_count(samples: Any) -> int:
    """Count the samples if they are signals. Otherwise give zero."""
    return len(samples) if not is_shaped(samples) and np.ndim(samples) == 3 else 0
