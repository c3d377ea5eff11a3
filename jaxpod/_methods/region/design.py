"""From a family of starts to a law: the steps of the regional method, in order."""

from typing import Any, NamedTuple

import numpy as np

from ..._base import network
from ..._base.randomness import key_for
from ..._base.tree import Array, unstacked, updated
from ..._baselines.optimise import Optimiser
from ..._baselines.paths import LANES
from ..._problem import Problem
from ..._reduction.pod import Basis
from ..._reduction.subspace import SIZES
from ..._reduction.windows import window_of_each_time
from ..._simulation.ensemble import Ensemble
from .basis import Windows, choose_modes
from .closed_loop import renewed, run_law
from .family import Family
from .law import RegionLaw
from .nominal import Nominal, aimed, find_nominal, goal
from .reduced import Reduced, assemble, coarsest_partition, project
from .rounds import CALM, JITTER
from .scaling import choose_scales, radii
from .schedule import Training, train
from .snapshots import MEMBERS, Snapshots, first_runs, take_snapshots
from .spline import Spline, blended, through
from .value import fit_value

_ERROR = 0.005  # of the reduced model's cost: beyond it the gap, about its square, begins to show
_WIDTH = 64  # of the networks; twice that for a law with more to read and to decide than this


class Specification(NamedTuple):
    """What to design for, besides the problem."""

    family: Family
    nodes: np.ndarray | None  # the targets to solve for
    sensors: Array | None  # C, which the modes must serve too
    modes: int | None
    rounds: int
    runs: int
    seed: int


class Design(NamedTuple):
    """A law, and all that went into it."""

    law: RegionLaw
    spec: Specification
    optimiser: Optimiser
    nominals: list[Nominal]  # one for each target, the problem's own first
    runs: Ensemble  # of the full model, from which the snapshots were taken
    windows: Windows
    reduced: Reduced
    training: Training
    error: float  # of the reduced model's costs
    reach: float  # of the snapshots


def design(problem: Problem, spec: Specification, bar: Any, old: RegionLaw | None = None) -> Design:
    """Design a law. Given an `old` one, keep its modes and begin from its network."""
    optimiser, nominals, spline, runs = _linear_laws(problem, spec)
    previous, least, error = old, 0, np.inf
    while True:
        snapshots = take_snapshots(optimiser.problem, nominals, runs, spec.sensors)
        windows = _windows_of(old, problem) if old else _modes(problem, snapshots, spec, least)
        reduced, family = _reduce(nominals, spline, runs, snapshots, windows, spec, previous)
        law = _riccati_law(problem, windows, reduced, spec.seed)
        policy = _carried_over(previous, law) if previous else law.policy
        training = train(reduced, policy, spec.runs, spec.rounds, spec.seed, bar)
        law = updated(law, policy=training.best.progress.policy)
        before, error = error, _reduction_error(optimiser.problem, law, family, training)
        can_grow = not (old or spec.modes) and law.modes < min(SIZES[-1], law.size)
        # If the last doubling of the modes did not halve the error, that has another cause.
        if not (can_grow and _ERROR < error <= before / 2):
            break
        runs, previous, least = renewed(runs, optimiser.problem, law), law, 2 * law.modes
    best = training.best.progress
    visits = training.state.visits, training.state.share
    critic, scales = fit_value(reduced, law.critic, *visits, best.typical, key_for(spec.seed, -1))
    law = updated(law, critic=critic, radii=radii(law, training.reach, snapshots))
    law = updated(law, scales=updated(law.scales, values=scales.values))
    spec = spec._replace(family=family)
    return Design(
        law, spec, optimiser, nominals, runs, windows, reduced, training, error, snapshots.reach
    )


def _linear_laws(
    problem: Problem, spec: Specification
) -> tuple[Optimiser, list[Nominal], Spline | None, Ensemble]:
    """Find the nominal run of each target, and run the full model under their Riccati laws."""
    family, seed = spec.family, spec.seed
    starts = family.drawn(MEMBERS, goal(problem, family.samples), [seed, 2])
    changes = starts - starts.mean(axis=0)
    if (pushes := family.pushes(MEMBERS // 2, 1, [seed, 5])) is not None:
        changes[1::2] = pushes[:, 0]
    optimiser = Optimiser.around(problem, starts[:LANES], None, changes, not problem.infinite)
    nominal, optimiser = find_nominal(problem, family.samples, optimiser)
    others = [] if spec.nodes is None else [aimed(problem, node) for node in spec.nodes[1:]]
    nominals = [nominal, *(find_nominal(each, family.samples, optimiser)[0] for each in others)]
    spline = None
    if others:  # A target that cannot be held has given way to the nearest that can.
        spline = through(np.array([each.problem._tracking.targets[0] for each in nominals]))
    return optimiser, nominals, spline, first_runs(nominals, starts, family, optimiser, seed)


def _modes(problem: Problem, snapshots: Snapshots, spec: Specification, least: int) -> Windows:
    can_split = not problem.infinite and spec.nodes is None and not len(snapshots.seen)
    return choose_modes(snapshots, problem.model._inner, spec.modes, least, can_split)


def _windows_of(old: RegionLaw, problem: Problem) -> Windows:
    ends = [0, *(np.flatnonzero(np.diff(old.window)) + 1).tolist(), problem.steps]
    bases = [Basis(each, np.zeros(0)) for each in old.spaces.modes]
    return Windows(old.spaces, ends, bases, np.asarray(old.spaces.duals[0]))


def _reduce(
    nominals: list[Nominal],
    spline: Spline | None,
    runs: Ensemble,
    snapshots: Snapshots,
    windows: Windows,
    spec: Specification,
    previous: RegionLaw | None,
) -> tuple[Reduced, Family]:
    """Project the problem. Also returns the family, whose held-back starts may have been spread."""
    spaces, family = windows.spaces, spec.family
    first, scales = unstacked(spaces)[0], choose_scales(nominals, snapshots, windows)
    if previous is not None:  # Its network speaks in its own scales of the controls.
        scales = updated(scales, control=previous.scales.control, usual=previous.scales.usual)
        if len(spaces.modes) > 1 and spaces is previous.spaces:
            scales = updated(scales, state=previous.scales.state)
    if not family.held:  # Drawn around very few samples, they may all be one, even the target.
        normals = np.random.default_rng(spec.seed).standard_normal(
            (len(family.held_back), first.size)
        )
        family = updated(
            family, held_back=family.held_back + JITTER * normals @ scales.jitter @ first.modes
        )
    smalls, window = project(nominals[0].problem, spaces), window_of_each_time(windows.ends)
    partition = coarsest_partition(smalls, spaces, runs)
    parts = spaces, window, nominals, spline, scales, family.encoded(first)
    return assemble(smalls, partition, *parts), family


def _riccati_law(problem: Problem, windows: Windows, reduced: Reduced, seed: int) -> RegionLaw:
    """Make the first law, whose networks give zero, so that it is LQR about the nominal run."""
    riccati = blended(np.eye(len(reduced.riccati.state))[0], reduced.riccati)
    inputs, steps = problem.model.inputs, len(riccati.state)
    sizes = [windows.spaces.size + inputs + riccati.context.shape[-1], *[_WIDTH] * 3]
    width = _WIDTH * (1 + (windows.spaces.size + 4 * inputs > _WIDTH))
    return RegionLaw(
        spaces=windows.spaces,
        window=reduced.window[:steps],
        riccati=riccati,
        scales=reduced.scales,
        policy=network.blank([sizes[0], *[width] * 3, inputs], [seed, 6]),
        critic=network.blank([*sizes, 1], [seed, 7]),
        controls=problem._controls,
        dt=np.asarray(problem.horizon / problem.steps, float),
        discount=np.float64(problem.discount),
        radii=np.zeros((steps, 2)),
        family=reduced.family.kept(),
        spline=reduced.spline and updated(reduced.spline, values=reduced.riccati),
        partition=reduced.plants.partition,
    )


def _carried_over(old: RegionLaw, new: RegionLaw) -> network.Network:
    """Rewrite the old law's network to read the new law's scaled coordinates."""
    change = np.linalg.pinv(new.scales.state[0]) @ new.spaces.modes[0] @ old.spaces.duals[0].T
    first, *rest = old.policy
    reading = change @ old.scales.state[0] @ first[: old.modes]
    return [np.vstack([reading, first[old.modes :]]), *rest]


def _reduction_error(problem: Problem, law: RegionLaw, family: Family, training: Training) -> float:
    """Compare the two models' costs from held-back starts, by a median, which chaos cannot sway."""
    full, progress = run_law(problem, law, family.held_back[:CALM]).totals, training.best.progress
    costs, is_lost = np.asarray(progress.costs[:CALM], float), progress.is_lost[:CALM]
    errors = abs(full - costs) / np.hypot(costs, training.unit)
    return 0.0 if is_lost.all() else float(np.median(errors[~is_lost]))
