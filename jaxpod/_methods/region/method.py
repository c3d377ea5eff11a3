"""`Region`: its settings, and the checks of what it is given."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._base import checks
from ..._base.memory import fits_in_memory
from ..._base.progress import progress_bar
from ..._base.tree import Array, Numbers, updated
from ..._objective.costs import Tracking
from ..._problem import Problem
from ..._reduction.galerkin import projected_cost
from ..._reduction.intermediate import Needs
from ..._reduction.subspace import SIZES, Subspace
from ..law import Method, Solution
from .audit import audited
from .design import Design, Specification, design
from .family import split
from .nominal import goal
from .rounds import ensemble_size
from .snapshots import MEMBERS
from .spline import choose_nodes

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

    def __post_init__(self) -> None:
        for name in "starts", "disturbance", "targets":
            given = getattr(self, name)
            checks.concrete("Region", given)
            if (given is not None or name == "starts") and checks.real(name, given).size == 0:
                raise ValueError(f"{name} is empty. Give at least one sample.")
        checks.count("seed", self.seed, 0, 2**32 - 1)
        checks.count("rounds", self.rounds, 0)
        if self.runs is not None and checks.count("runs", self.runs, 16) % 4:
            raise ValueError(f"runs must be a multiple of four, not {self.runs}.")
        if self.modes is not None:
            checks.count("modes", self.modes, 1, _MOST_MODES)

    def _solve(self, problem: Problem, progress: bool | None) -> Solution:
        return audited(self._design(problem, None, progress))

    def _needs(self, problem: Problem) -> Needs:
        starts, pushes = self._checked(problem.model.size)
        targets = np.zeros((0, starts.shape[1]))
        if self.targets is not None:
            given = checked_targets(problem, self.targets)
            targets = given[1:] - given[0] if problem._tracking.output is None else targets
        rows = [
            each / (np.linalg.norm(each) or 1) for each in (pushes, targets) if each is not None
        ]
        return Needs(np.vstack([problem.initial, starts]), np.vstack(rows))

    def _within(self, problem: Problem, space: Subspace) -> "Region":
        starts, pushes = self._checked(problem.model.size)
        targets = self.targets
        if targets is not None:
            samples = updated(problem._cost, targets=checked_targets(problem, targets)[1:])
            cost = projected_cost(samples, space)
            assert isinstance(cost, Tracking)
            targets = cost.targets
        pushes = None if pushes is None else pushes @ space.duals.T
        return dataclasses.replace(
            self, starts=space.encode(starts), disturbance=pushes, targets=targets
        )

    def _checked(self, size: int) -> tuple[np.ndarray, np.ndarray | None]:
        pushes = (
            None if self.disturbance is None else checks.rows("disturbance", self.disturbance, size)
        )
        return checks.rows("starts", self.starts, size), pushes

    def _design(self, problem: Problem, sensors: Array | None, progress: bool | None) -> Design:
        size, runs = problem.model.size, self.runs or ensemble_size()
        starts, pushes = self._checked(size)
        modes = min(size, self.modes or SIZES[-1])
        fits_in_memory(
            f"An ensemble of {size} unknowns over {problem.steps} steps",
            problem.steps * (6.0 * MEMBERS * size + 8.0 * runs * modes),
            "Use fewer steps or runs.",
        )
        nodes = None
        if self.targets is not None:
            nodes = choose_nodes(checked_targets(problem, self.targets), self.seed)
        family = split(starts, pushes, goal(problem, starts), self.seed)
        spec = Specification(family, nodes, sensors, self.modes, self.rounds, runs, self.seed)
        with progress_bar("rounds", None, progress) as bar:
            return design(problem, spec, bar)


def around_initial(problem: Problem) -> Region:
    """Make the default method with no end, or with sensors. Its draws spread the one start."""
    return Region(np.asarray(problem.initial)[None])


def checked_targets(problem: Problem, samples: Any) -> np.ndarray:
    """Stack the problem's own target on the checked samples."""
    cost = problem._cost
    if not isinstance(cost, Tracking) or len(cost.targets) > 1:
        raise ValueError("targets needs a Quadratic cost with a fixed target.")
    size, samples = cost.targets.shape[1], checks.real("targets", samples)
    if samples.ndim == 1 and len(samples) != size:  # Each is one number for every unknown.
        samples = np.tile(samples[:, None], size)
    return np.concatenate([cost.targets, checks.rows("targets", samples, size)])
