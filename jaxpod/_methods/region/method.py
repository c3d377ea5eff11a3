"""`Region`: its settings, and the checks of what it is given."""

import dataclasses

import numpy as np
from jaxtyping import Float

from ..._base import checks
from ..._base.memory import fits_in_memory
from ..._base.progress import progress_bar
from ..._base.tree import Array, Numbers, updated
from ..._models.starts import checked_starts
from ..._objective.costs import Tracking
from ..._problem import Problem
from ..._reduction.galerkin import galerkin, projected_cost
from ..._reduction.intermediate import Needs
from ..._reduction.norms import in_common_units
from ..._reduction.subspace import SIZES, Subspace
from ..law import Method, Solution
from .audit import audited, tested
from .design import Design, with_value
from .designing import design
from .family import split
from .nominal import goal
from .preparation import Sequel, Specification
from .rounds import ensemble_size
from .snapshots import MEMBERS
from .spline import AXES, choose_nodes
from .variants import Variants, checked_targets, target_sizes

_MOST_MODES = 512


@dataclasses.dataclass(frozen=True, eq=False)
class Region(Method):
    """One law for a whole family of states, by policy iteration in POD coordinates.

    It chooses its modes, network and rounds, and holds back an eighth of the starts to judge by.

    Attributes:
        starts: Samples of the initial states to expect, shape (count, n). A few hundred are
            plenty, and one will do. `problem.initial` stays the run that is reported.
        disturbance: Shape (rows, n). Each row is one deviation of d in y' = … + d, and a new
            Gaussian mixture of them is held over each step.
        targets: Samples of the fixed set-points to expect, each shaped like `Quadratic`'s target.
            `controller.aim` then takes any within their range. The problem's own counts as one.
        seed: Of every random choice.
        modes: Exactly this many POD modes, up to 512. By default as many as the family needs, up
            to 128.
        rounds: The most rounds of policy iteration.
        runs: In each round: a multiple of four, from 16 up. By default 128 on a CPU, or 32 for
            each device of a larger mesh, and 2048 for each GPU.
        parameters: Samples of up to eight numbers p, shape (count, q), for
            `solve(make_problem, ...)`. `controller.at` then takes any within their range.
        offset_free: With sensors and no end: estimate a constant disturbance too, so that the
            cost's outputs settle on their set-point even on a plant that differs from its model.
    """

    starts: Float[Array, "count n"] | Numbers = dataclasses.field(repr=False)
    disturbance: Float[Array, "rows n"] | Numbers | None = dataclasses.field(
        default=None, repr=False
    )
    targets: Float[Array, "targets p"] | Numbers | None = dataclasses.field(
        default=None, repr=False
    )
    seed: int = 0
    _: dataclasses.KW_ONLY
    modes: int | None = None
    rounds: int = 1000
    runs: int | None = None
    parameters: Float[Array, "count q"] | Numbers | None = dataclasses.field(
        default=None, repr=False
    )
    offset_free: bool = False

    _make = None  # with parameters: from p to the problem

    def __post_init__(self) -> None:
        for name in "starts", "disturbance", "targets", "parameters":
            given = getattr(self, name)
            checks.concrete("Region", given)
            if (given is not None or name == "starts") and checks.real(name, given).size == 0:
                raise ValueError(f"{name} is empty. Give at least one sample.")
        if self._parameters.shape[1] > AXES:
            raise ValueError(
                f"parameters has shape {self._parameters.shape}, but needs (count, q), with q up "
                f"to {AXES}. Transpose it, or vary fewer."
            )
        checks.option("offset_free", self.offset_free, [False, True])
        checks.count("seed", self.seed, 0, 2**32 - 1)
        checks.count("rounds", self.rounds, 0)
        if self.runs is not None and checks.count("runs", self.runs, 16) % 4:
            raise ValueError(f"runs must be a multiple of four, not {self.runs}.")
        if self.modes is not None:
            checks.count("modes", self.modes, 1, _MOST_MODES)

    @property
    def _parameters(self) -> np.ndarray:
        """The samples as rows. With none, there is one row with no entries."""
        if self.parameters is None:
            return np.zeros((1, 0))
        samples = np.asarray(checks.real("parameters", self.parameters))
        if samples.ndim not in (1, 2):
            raise ValueError(f"parameters has shape {samples.shape}, but needs (count, q).")
        return samples.reshape(len(samples), -1)

    def _solve(self, problem: Problem, progress: bool | None) -> Solution:
        found = self._design(problem, None, progress)
        with progress_bar("rounds", None, progress) as bar:
            return audited(with_value(tested(found, bar)))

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
        targets = self.targets
        if targets is not None:
            samples = updated(problem._cost, targets=checked_targets(problem, targets)[1:])
            cost = projected_cost(samples, space)
            assert isinstance(cost, Tracking)
            targets = cost.targets
        pushes = None if pushes is None else pushes @ space.duals.T
        make = self._make and (lambda p: galerkin(self._make(p), space))
        return updated(
            self, starts=space.encode(starts), disturbance=pushes, targets=targets, _make=make
        )

    def _checked(self, problem: Problem) -> tuple[np.ndarray, np.ndarray | None]:
        size = problem.model.size
        pushes = (
            None if self.disturbance is None else checks.rows("disturbance", self.disturbance, size)
        )
        starts = checked_starts("starts", checks.rows("starts", self.starts, size), problem.model)
        return np.asarray(starts), pushes

    def _design(
        self,
        problem: Problem,
        sensors: Array | None,
        progress: bool | None,
        sequel: Sequel | None = None,
    ) -> Design:
        size, sequel = problem.model.size, sequel or Sequel()
        runs = self.runs or ensemble_size() // (1 + 3 * sequel.is_slow)
        starts, pushes = self._checked(problem)
        modes = min(size, self.modes or SIZES[-1])
        fits_in_memory(
            f"An ensemble of {size} unknowns over {problem.steps} steps",
            problem.steps * (6.0 * MEMBERS * size + 8.0 * runs * modes),
            "Use fewer steps or runs.",
        )
        limited = problem._limits.output if problem._limits else None
        watched = [rows for rows in (sensors, limited) if rows is not None]
        problem = in_common_units(problem, starts, np.vstack(watched) if watched else None)
        family, tests = split(starts, pushes, goal(problem, starts), self.seed)
        spec = Specification(
            variants=self._variants(problem),
            family=family,
            tests=tests,
            sensors=sensors,
            modes=size if sequel.is_brief else self.modes,
            rounds=self.rounds,
            runs=runs,
            seed=self.seed,
            sequel=sequel,
        )
        with progress_bar("rounds", None, progress) as bar:
            return design(spec, bar)

    def _variants(self, problem: Problem) -> Variants:
        if self.targets is None and self.parameters is None:
            return Variants(problem)
        targets = (
            np.zeros((1, 0)) if self.targets is None else checked_targets(problem, self.targets)
        )
        samples = np.vstack([self._parameters.mean(axis=0), self._parameters])
        nodes = choose_nodes(targets, samples, target_sizes(problem), self.seed)
        return Variants(problem, nodes, self._make, samples)


def around_initial(problem: Problem) -> Region:
    """Make the default method with no end, or with sensors. Its draws spread the one start."""
    return Region(np.asarray(problem.initial)[None])
