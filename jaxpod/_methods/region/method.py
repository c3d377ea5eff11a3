"""`Region`: its settings, and its steps from a family of starts to a law."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..._base import checks, network
from ..._base.memory import fits_in_memory
from ..._base.progress import progress_bar
from ..._base.tree import updated
from ..._baselines.optimise import Optimiser
from ..._baselines.paths import LANES, hold
from ..._problem.controls import idle
from ..._problem.costs import Tracking
from ..._problem.problem import Problem, check_problem
from ..._reduction.pod import Basis
from ..._reduction.subspace import SIZES
from ..._reduction.windows import window_of_each_time
from ..law import Method, Solution
from ..report import summarise
from . import audit, basis, nominal, targets
from .family import Family, split
from .law import RegionLaw
from .reduced import reduce, unstacked
from .rounds import LAYERS, RUNS, WIDTH, Rounds

_MEMBERS = 64  # runs of the full model that give the modes
_ERROR = 0.005  # of the reduced model's cost, beyond which the modes are renewed
_MOST_MODES, _WIDEST = 512, 128


@dataclasses.dataclass(frozen=True, eq=False)
class Region(Method):
    """One law for a whole family of states, by policy iteration in POD coordinates.

    It chooses its own modes, network and rounds, and holds back an eighth of the starts to judge by.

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

    starts: Any = dataclasses.field(repr=False)
    disturbance: Any = dataclasses.field(default=None, repr=False)
    targets: Any = dataclasses.field(default=None, repr=False)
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
        size, random = problem.model.size, np.random.default_rng(self.seed)
        starts = checks.rows("starts", self.starts, size)
        pushes = None if self.disturbance is None else checks.rows("disturbance", self.disturbance, size)
        fits_in_memory(
            f"An ensemble of {size} unknowns over {problem.steps} steps",
            problem.steps * (6.0 * _MEMBERS * size + 8.0 * RUNS * min(size, self.modes or SIZES[-1])),
            "Use fewer steps.",
        )
        nodes = None if self.targets is None else targets.spread_out(_targets(problem, self.targets), random)
        family = split(starts, pushes, _goal(problem, starts), random)
        with progress_bar("rounds", None, progress) as bar:
            return _design(problem, family, nodes, self, random, bar)


def around_initial(problem: Problem) -> Region:
    """The default for a problem with no end. `Family.draw` spreads the one start."""
    return Region(np.asarray(problem.initial)[None])


def carry_on(old: RegionLaw, problem: Problem) -> Solution:
    """More rounds on the old law's modes, from its network."""
    checks.concrete("retune of a regional law", old, problem)
    old = jax.device_get(old)
    given = problem.model.size, problem.model.inputs, 0 if problem.infinite else problem.steps
    if given != (needed := (old.size, old.inputs, old.steps)):
        raise ValueError(
            f"The problem's size, inputs and steps (0 for no end) are {given}, but the controller "
            f"needs {needed}. Use solve for a problem of another shape."
        )
    family = old.family.decoded(unstacked(old.spaces)[0])
    nodes = None if old.atlas is None else np.vstack([_targets(problem, old.atlas.nodes)[:1], old.atlas.nodes[1:]])
    with progress_bar("rounds", None, None) as bar:
        return _design(problem, family, nodes, Region(family.samples), np.random.default_rng(0), bar, old)


def _design(
    problem: Problem, family: Family, nodes: np.ndarray | None, settings: Region, random: np.random.Generator, bar: Any, old: RegionLaw | None = None
) -> Solution:
    import os
    import time
    T = [time.time()]
    def tick(name):
        if os.environ.get("T"): print(f"   {name} {time.time() - T[0]:.1f}", flush=True)
        T[0] = time.time()
    inner = problem.model._inner
    starts = family.draw(_MEMBERS, _goal(problem, family.samples), random)
    free = hold(problem, starts[:LANES], idle(problem._controls))
    optimiser = Optimiser.around(problem, free, starts - starts.mean(axis=0), not problem.infinite)
    tick(f"optimiser {problem._partition} {optimiser.problem._partition}")
    problems = [problem] if nodes is None else [problem, *(aimed(problem, node) for node in nodes[1:])]
    nominals = [nominal.at_rest(each) if each.infinite else nominal.optimal(each, family, optimiser) for each in problems]
    atlas = None if nodes is None else targets.chart(np.array([each._cost.targets[0] for each in problems]))
    tick("nominal")
    runs = nominal.first_runs(nominals, starts, family, optimiser, random)
    tick("first runs")
    judged, least = family.held_back[: audit.JUDGED], 0
    while True:
        shots = basis.snapshots(runs, nominals)
        can_split = not problem.infinite and atlas is None
        windows = basis.choose_modes(shots, inner, least, settings.modes, can_split) if old is None else _windows_of(old, problem)
        spaces, window = windows.spaces, window_of_each_time(windows.ends)
        scales = basis.scales_for(shots, spaces, nominals[0], inner) if old is None else old.scales
        reduced = reduce(nominals, atlas, spaces, window, scales, runs)
        tick(f"reduce {spaces.size} {windows.ends} {reduced.plants.partition}")
        rounds = Rounds(reduced, family.encoded(unstacked(spaces)[0]), atlas, random)
        features = spaces.size + problem.model.inputs + reduced.anchors.context.shape[-1]
        policy = network.blank([features, *[WIDTH] * LAYERS, problem.model.inputs], random)
        law = RegionLaw(
            spaces, window[: len(nominals[0].states)], targets.blended(np.eye(len(nominals))[0], reduced.anchors), scales,
            policy, None, problem._controls, np.float64(problem.horizon / problem.steps), problem.discount, None, rounds.family.kept(),
            None if atlas is None else updated(atlas, anchors=reduced.anchors),
        )
        policy, costs, has_settled = rounds.iterate([policy] if old is None else [policy, old.policy], settings.rounds, _WIDEST, bar)
        tick(f"rounds {len(costs)}")
        law = updated(law, policy=policy)
        error = audit.reduction_error(rounds, law, optimiser.problem, judged)
        tick(f"error {error}")
        if error <= _ERROR or old is not None or settings.modes or spaces.size >= min(SIZES[-1], problem.model.size):
            break
        least = spaces.size + SIZES[0] * (1 + spaces.size // 32)
    critic, floors, reach = rounds.critic(policy)
    tick("value")
    law = updated(law, critic=critic, scales=updated(scales, values=floors), radii=_radii(reach, shots, windows, len(law.window)))

    pairs = [(problem, law)]
    if atlas is not None:
        other = aimed(problem, targets.between(atlas.nodes, 1, random)[0])
        pairs.append((other, law.aimed(other._cost.targets[0])))
    floor = rounds.unit / 10 if family.disturbance is None else abs(min(costs))
    found = audit.gaps(pairs, judged, optimiser, floor)
    tick("gaps")
    report = summarise(
        np.array(windows.ends) * float(problem.horizon) / problem.steps,
        windows.bases,
        "singular",
        costs=np.array(costs),
        converged=has_settled,
        reduction_error=error,
        lost=int(audit.reduced_runs(rounds, law, family.samples)[1].sum()),
        **audit.from_initial(problem, law),
        **found,
        **(audit.stability(optimiser.problem, law, judged) if problem.infinite else {}),
    )
    tick("report")
    return Solution(law, report, list(audit.doubts(problem, report, len(family.samples), family.disturbance is not None)))


def aimed(problem: Problem, target: np.ndarray) -> Problem:
    other = dataclasses.replace(problem, cost=dataclasses.replace(problem.cost, target=target))
    check_problem(other)
    return other


def _targets(problem: Problem, samples: Any) -> np.ndarray:
    """The problem's own target, then the samples."""
    cost = problem._cost
    if not isinstance(cost, Tracking) or len(cost.targets) > 1:
        raise ValueError("targets needs a Quadratic cost with a fixed target.")
    size, samples = cost.targets.shape[1], checks.real("targets", samples)
    if samples.ndim == 1 and len(samples) != size:  # Each is one number for every unknown.
        samples = np.tile(samples[:, None], size)
    return np.concatenate([cost.targets, checks.rows("targets", samples, size)])


def _goal(problem: Problem, starts: np.ndarray) -> np.ndarray:
    """A state that runs tend to, from which starts may be stretched."""
    cost = problem._cost
    if problem._rest is not None:
        return np.asarray(problem._rest.state)
    is_plain = isinstance(cost, Tracking) and cost.output is None
    return np.asarray(cost.targets)[0] if is_plain else starts.mean(axis=0)


def _radii(reach: np.ndarray, shots: basis.Snapshots, windows: basis.Windows, count: int) -> np.ndarray:
    """A little beyond all runs. A state near the nominal run is never called outside."""
    reach = np.append(reach, reach[-1]) if count > 1 else reach.max(keepdims=True)
    off = 0.1 * np.linalg.norm(shots.departures, axis=2).max() + 0.02 * np.linalg.norm(shots.others, axis=2).max()
    return np.stack([1.2 * np.maximum(reach, 0.2 * reach.max()), np.full(count, off)], axis=1)


def _windows_of(old: RegionLaw, problem: Problem) -> basis.Windows:
    ends = [0, *(np.flatnonzero(np.diff(old.window)) + 1).tolist(), problem.steps]
    return basis.Windows(old.spaces, ends, [Basis(each, np.ones(len(each))) for each in old.spaces.modes])
