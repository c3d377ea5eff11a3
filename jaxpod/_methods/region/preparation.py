"""What comes before the rounds: the nominal runs, the snapshots, the modes and the first law."""

from typing import Any, NamedTuple

import numpy as np

from ..._base import network
from ..._base.tree import Array, unstacked, updated
from ..._baselines.optimise import Optimiser
from ..._baselines.paths import LANES
from ..._objective.controls import bounds
from ..._objective.limits import scales_of
from ..._problem import Problem, repartitioned
from ..._reduction.norms import without_false_growth
from ..._reduction.subspace import SIZES, with_memory
from ..._reduction.windows import window_of_each_time
from ..._simulation.ensemble import Ensemble
from . import limits
from .basis import Windows, choose_modes
from .family import Family
from .law import RegionLaw, Schedule
from .nominal import Nominal, find_nominal, goal
from .reduced import Reduced, assemble, coarsest_partition, project
from .rounds import CALM, JITTER
from .scaling import choose_scales
from .snapshots import MEMBERS, Snapshots, first_runs, take_snapshots
from .spline import Spline, through
from .variants import Variants, target_sizes

_WIDTH = 64  # of the networks. The policy's doubles if the state and 4 for each input exceed it.


class Sequel(NamedTuple):
    """How a design stands to those that were made on other reductions of the same large model."""

    previous: RegionLaw | None = None  # to carry on from
    is_brief: bool = False  # The model will be renewed: keep all its modes, and make few rounds.
    is_slow: bool = False  # A step takes long: make fewer runs, and ask less of the law.


class Specification(NamedTuple):
    """What to design for."""

    variants: Variants
    family: Family
    tests: Array  # starts for the report
    sensors: Array | None  # C, which the modes must serve too
    modes: int | None
    rounds: int
    runs: int
    seed: int
    sequel: Sequel = Sequel()


class Survey(NamedTuple):
    """What the full model has shown before it is reduced."""

    optimiser: Optimiser
    nominals: list[Nominal]  # of the problems with their penalty, if they have limits
    spline: Spline | None
    runs: Ensemble
    units: Any  # of the limits, if there are any


def survey(spec: Specification) -> Survey:
    """Find the nominal run of each node, and run the full model under their Riccati laws."""
    (problem, nodes, *_), family, seed = spec.variants, spec.family, spec.seed
    problems = [problem, *map(spec.variants.at, () if nodes is None else nodes[1:])]
    finest = max((each._partition for each in problems), key=lambda each: len(each.rungs))
    problems = [repartitioned(each, finest) for each in problems]
    starts = family.drawn(max(MEMBERS, 2 * len(problems)), goal(problem, family.samples), [seed, 2])
    changes = starts - starts.mean(axis=0)
    if (pushes := family.pushes(len(starts) // 2, 1, [seed, 5])) is not None:
        changes[1::2] = pushes[:, 0]
    for row, each in enumerate(problems[1 : 1 + 8 * bool(spec.variants.make)]):
        changes[4 * row] = np.sum(each.model._B, axis=1)
    optimiser = Optimiser.around(problems[0], starts[:LANES], None, changes, not problem.infinite)
    if spec.sequel.is_slow and not problem.infinite:
        optimiser = optimiser.narrowed(SIZES[0] + problem.model.inputs)

    def linear_laws(problems: list[Problem]) -> tuple[Optimiser, list[Nominal], Ensemble]:
        first, refined = find_nominal(problems[0], family.samples, optimiser)
        others = [find_nominal(each, family.samples, refined, first)[0] for each in problems[1:]]
        nominals = [first, *others]
        return refined, nominals, first_runs(nominals, starts, family, refined, seed)

    units = None
    if problem._limits is not None:
        # The penalty takes its size from the runs that ignore the limits.
        ignored = limits.penalised(problems[0], scales_of(problem._limits, starts), 0.0)
        _, (nominal,), runs = linear_laws([ignored])
        units = scales_of(problem._limits, np.vstack([starts, nominal.path]))
        usual = float(np.quantile(abs(runs.totals), 0.5, method="lower"))
        problems = [
            limits.penalised(each, units, usual if 0 < usual < np.inf else 1.0) for each in problems
        ]
    optimiser, nominals, runs = linear_laws(problems)
    optimiser = optimiser._replace(problem=updated(optimiser.problem, _penalty=None))
    if nodes is None:
        return Survey(optimiser, nominals, None, runs, units)
    nodes = np.array(list(map(spec.variants.actual, nodes, problems)))
    spline = through(nodes, target_sizes(problem), spec.variants.parameters)
    boxes = spec.variants.boxes(spline, [each.problem for each in nominals])
    return Survey(optimiser, nominals, updated(spline, values=Schedule(None, boxes)), runs, units)


def reduce(
    spec: Specification,
    found: Survey,
    kept: Windows | None,
    previous: RegionLaw | None,
    least: int = 0,
) -> tuple[Specification, Snapshots, Windows, Reduced]:
    """Project on the modes that are `kept`, or on new ones, no fewer than `least`."""
    problem, nominals = found.optimiser.problem, found.nominals
    snapshots = take_snapshots(problem, nominals, found.runs, spec.sensors)
    windows = kept or _modes(spec, found, snapshots, least)
    first = unstacked(windows.spaces)[0]
    scales = choose_scales(nominals, snapshots, windows, spec.sequel.is_brief)
    if spec.variants.may_change_route:
        # Gains may differ by orders of magnitude between nodes, and then interpolate poorly.
        scales = updated(scales, fade=np.float64(1))
    if previous is not None:  # Its network speaks in its own scales of the controls.
        own = previous.scales
        state = own.state if kept and len(own.state) > 1 else scales.state
        scales = updated(scales, state=state, control=own.control, usual=own.usual, fade=own.fade)
    if not spec.family.held:  # Drawn around very few samples, they may all be one, even the target.
        random = np.random.default_rng(spec.seed)
        rows = JITTER * scales.jitter(first.size)[:, : first.size] @ first.modes
        held_back, tests = (
            y + random.standard_normal((len(y), len(rows))) @ rows
            for y in (spec.family.held_back, spec.tests)
        )
        spec = spec._replace(family=updated(spec.family, held_back=held_back), tests=tests)
    smalls = project(nominals, windows.spaces)
    if (reduced_limits := smalls[0]._limits) is not None:
        states = snapshots.centre + snapshots.departures.reshape(-1, problem.model.size)
        outputs = limits.watched(reduced_limits, found.units, first.encode(states))
        smalls = [limits.restricted_to(each, outputs) for each in smalls]
    family = spec.family.encoded(first, _previous_controls(problem, snapshots))
    partition = coarsest_partition(smalls, windows.spaces, found.runs)
    window = window_of_each_time(windows.ends)
    parts = windows.spaces, window, nominals, found.spline, scales, family
    return spec, snapshots, windows, assemble(smalls, partition, *parts, spec.variants)


def _modes(spec: Specification, found: Survey, snapshots: Snapshots, least: int) -> Windows:
    problem = found.optimiser.problem
    is_plain = found.spline is None and found.units is None and not len(snapshots.seen)
    settings = spec.modes, least, is_plain and not problem.infinite
    windows = choose_modes(snapshots, problem.model._inner, *settings)
    if (inner := without_false_growth(problem, windows.spaces)) is None:
        return windows
    return choose_modes(snapshots, inner, *settings)


def _previous_controls(problem: Problem, snapshots: Snapshots) -> np.ndarray:
    """List the controls that may come before a start. With no end, any step may be a start."""
    if problem._moves is None:
        return np.zeros((1, 0))
    before = np.asarray(problem._moves.before)
    used = snapshots.controls[:, : problem.steps // 4 + 1]
    used = np.clip(used[np.isfinite(used).all(axis=2)], *bounds(problem._controls))
    rows = np.tile(before, (509, 1))  # A prime, so that each sample meets several.
    if problem.infinite:
        rows[2 * CALM :: 2] = np.random.default_rng(0).choice(used, len(rows[2 * CALM :: 2]))
    return rows


def riccati_law(
    found: Survey, windows: Windows, reduced: Reduced, seed: int, least: int = 0
) -> RegionLaw:
    """Make the first law, whose networks give zero, so that it is LQR about the nominal run.

    `least` is the fewest units that a hidden layer may have.
    """
    problem, spline = found.nominals[0].problem, found.spline
    riccati = unstacked(reduced.riccati)[0]
    inputs, (steps, size) = problem.model.inputs, riccati.state.shape
    features = size + inputs + riccati.context.shape[-1]
    width = max(least, _WIDTH * (1 + (size + 4 * inputs > _WIDTH)))
    if spline is not None:
        spline = updated(spline, values=spline.values._replace(riccati=reduced.riccati))
    return RegionLaw(
        spaces=windows.spaces,
        window=reduced.window[:steps],
        riccati=riccati,
        scales=reduced.scales,
        policy=network.blank([features, *[width] * 3, inputs], [seed, 6]),
        critic=network.blank([features, *[_WIDTH] * 3, 1], [seed, 7]),
        controls=problem._controls,
        dt=np.asarray(problem.horizon / problem.steps, float),
        discount=np.float64(problem.discount),
        radii=np.zeros((steps, 2)),
        family=reduced.family.kept(),
        spline=spline,
        point=None if spline is None else spline.nodes[0],
        moves=problem._moves,
        guard=None,
        partition=reduced.plants.partition,
    )


def carried_over(old: RegionLaw, new: RegionLaw) -> network.Network:
    """Rewrite the old law's network to read the new law's scaled coordinates."""
    (first, *rest), size = old.policy, old.riccati.state.shape[1]
    change = with_memory(new.spaces.modes[0] @ old.spaces.duals[0].T, size - old.modes)
    reading = np.linalg.pinv(new.scales.state[0]) @ change @ old.scales.state[0] @ first[:size]
    return [np.vstack([reading, first[size:]]), *rest]
