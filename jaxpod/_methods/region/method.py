"""`Region`: its settings, and the checks of what it is given."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..._base import checks
from ..._base.memory import fits_in_memory
from ..._base.progress import progress_bar
from ..._base.tree import Array, Numbers, is_traced, unstacked, updated
from ..._objective.costs import Tracking
from ..._problem import Problem
from ..._reduction.galerkin import projected_cost
from ..._reduction.intermediate import Needs
from ..._reduction.subspace import SIZES, Subspace
from ..law import Method, Solution
from .audit import Audit
from .design import Specification, design
from .family import split
from .law import RegionLaw
from .pilot import MEMBERS, goal
from .rounds import RUNS
from .targets import spread_out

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

    def __post_init__(self) -> None:
        for name in "starts", "disturbance", "targets":
            given = getattr(self, name)
            checks.concrete("Region", given)
            if (given is not None or name == "starts") and checks.real(name, given).size == 0:
                raise ValueError(f"{name} is empty. Give at least one sample.")
        checks.count("seed", self.seed, 0, 2**32 - 1)
        checks.count("rounds", self.rounds, 0)
        if self.modes is not None:
            checks.count("modes", self.modes, 1, _MOST_MODES)

    def _solve(self, problem: Problem, progress: bool | None) -> Solution:
        return self._audit(problem, None, progress).solution()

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

    def _audit(self, problem: Problem, sensors: Array | None, progress: bool | None) -> Audit:
        size, random = problem.model.size, np.random.default_rng(self.seed)
        starts, pushes = self._checked(size)
        modes = min(size, self.modes or SIZES[-1])
        fits_in_memory(
            f"An ensemble of {size} unknowns over {problem.steps} steps",
            problem.steps * (6.0 * MEMBERS * size + 8.0 * RUNS * modes),
            "Use fewer steps.",
        )
        nodes = (
            None
            if self.targets is None
            else spread_out(checked_targets(problem, self.targets), random)
        )
        family = split(starts, pushes, goal(problem, starts), random)
        with progress_bar("rounds", None, progress) as bar:
            return design(
                problem, Specification(family, nodes, sensors, self.modes, self.rounds, random), bar
            )


def around_initial(problem: Problem) -> Region:
    """The default with no end, or with sensors. `Family.draw` spreads the one start."""
    return Region(np.asarray(problem.initial)[None])


def carry_on(old: RegionLaw, problem: Problem) -> Solution:
    """More rounds on the old law's modes, from its network."""
    if is_traced(old, problem):
        raise ValueError(
            "retune of a regional law decides when to stop, so it cannot run under jit, vmap or "
            "grad. Differentiate simulate(problem, controller) instead: at the optimum, the law's "
            "own change adds nothing to the gradient."
        )
    given = problem.model.size, problem.model.inputs, 0 if problem.infinite else problem.steps
    if given != (needed := (old.size, old.inputs, old.steps)):
        raise ValueError(
            f"The problem's size, inputs and steps (0 for no end) are {given}, but the controller "
            f"needs {needed}. Use solve for a problem of another shape."
        )
    old = jax.tree.map(
        lambda leaf: np.asarray(leaf, float if leaf.dtype.kind == "f" else None), old
    )
    nodes = None if old.atlas is None else checked_targets(problem, old.atlas.nodes[1:])
    family = old.family.decoded(unstacked(old.spaces)[0])
    spec = Specification(family, nodes, None, None, Region.rounds, np.random.default_rng(0))
    with progress_bar("rounds", None, None) as bar:
        return design(problem, spec, bar, old).solution()


def checked_targets(problem: Problem, samples: Any) -> np.ndarray:
    """The problem's own target, then the samples."""
    cost = problem._cost
    if not isinstance(cost, Tracking) or len(cost.targets) > 1:
        raise ValueError("targets needs a Quadratic cost with a fixed target.")
    size, samples = cost.targets.shape[1], checks.real("targets", samples)
    if samples.ndim == 1 and len(samples) != size:  # Each is one number for every unknown.
        samples = np.tile(samples[:, None], size)
    return np.concatenate([cost.targets, checks.rows("targets", samples, size)])
