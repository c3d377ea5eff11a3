"""From the linear design to the reduced problem, and the first law on it."""

import numpy as np

from ...._base import network
from ...._base.tree import unstacked, updated
from ...._laws.family import BATCH
from ...._laws.region import RegionLaw
from ...._objective.controls import bounds
from ...._reduction.norms import without_false_growth
from ...._reduction.subspace import with_memory
from ...._reduction.windows import window_of_each_time
from ...._simulation.excess import excesses_at
from ..limits.penalty import Penalising, restricted_to, watched
from ..specification import Specification
from ..training.sampling import SAMPLER
from .basis import Windows, choose_modes
from .linear import LinearDesign
from .nominal import Nominal
from .reduced import Reduced, assemble, coarsest_partition, project
from .scaling import choose_scales
from .snapshots import Snapshots, take_snapshots

WIDTH = 64  # of the networks. The policy's doubles if the state and 4 for each input exceed it.


def on_pod_modes(
    spec: Specification,
    linear: LinearDesign,
    kept: Windows | None,
    previous: RegionLaw | None,
    least: int = 0,
) -> tuple[Specification, Snapshots, Windows, Reduced]:
    """Project on the modes that are `kept`, or on new ones, no fewer than `least`."""
    problem, nominals = linear.optimiser.problem, linear.nominals
    snapshots = take_snapshots(
        problem, nominals, linear.runs, spec.sensors.C if spec.sensors else None
    )
    windows = kept or _modes(spec, linear, snapshots, least)
    first = unstacked(windows.spaces)[0]
    scales = choose_scales(nominals, snapshots, windows, min(spec.effort.goal, spec.goal or 1))
    if spec.variants.may_change_route:
        # Gains may differ by orders of magnitude between nodes, and then interpolate poorly.
        scales = updated(scales, fade=np.float64(1))
    if previous is not None:  # Its network speaks in its own scales of the controls.
        own = previous.scales
        state = own.state if kept and len(own.state) > 1 else scales.state
        scales = updated(scales, state=state, control=own.control, usual=own.usual, fade=own.fade)
    if not (spec.family.held or kept):
        # Drawn around very few samples, the starts may all be one, even the target.
        random = np.random.default_rng(spec.seed)
        rows = SAMPLER.jitter * scales.jitter(first.size)[:, : first.size] @ first.modes
        held_back, tests = (
            y + random.standard_normal((len(y), len(rows))) @ rows
            for y in (spec.family.held_back, spec.tests)
        )
        spec = spec._replace(family=updated(spec.family, held_back=held_back), tests=tests)
    smalls = project(nominals, windows.spaces)
    if smalls[0]._limits is not None:
        states = snapshots.centre + snapshots.departures.reshape(-1, problem.model.size)
        states = first.encode(states[:: 1 + len(states) // Penalising().outputs])
        outputs = watched(excesses_at(smalls[0], states) / linear.units)
        smalls = [restricted_to(each, outputs) for each in smalls]
    family = spec.family.encoded(first, _previous_controls(nominals, snapshots))
    partition = coarsest_partition(smalls, windows.spaces, linear.runs)
    window = window_of_each_time(windows.ends)
    parts = windows.spaces, window, nominals, linear.spline, scales, family
    return spec, snapshots, windows, assemble(smalls, partition, *parts, spec.variants)


def _modes(spec: Specification, linear: LinearDesign, snapshots: Snapshots, least: int) -> Windows:
    problem = linear.optimiser.problem
    is_plain = linear.spline is None and linear.units is None and not len(snapshots.seen)
    settings = spec.modes, least, is_plain and not problem.infinite
    windows = choose_modes(snapshots, problem.model._inner, *settings)
    if (inner := without_false_growth(problem, windows.spaces)) is None:
        return windows
    return choose_modes(snapshots, inner, *settings)


def _previous_controls(nominals: list[Nominal], snapshots: Snapshots) -> np.ndarray:
    """List the controls that may come before a start. With no end, any step may be a start."""
    problem = nominals[0].problem
    if problem._moves is None:
        return np.zeros((1, 0))
    befores = np.array([each.problem._moves.before for each in nominals if each.problem._moves])
    used = snapshots.controls[:, : problem.steps // 4 + 1]
    used = np.clip(used[np.isfinite(used).all(axis=2)], *bounds(problem._controls))
    rows = np.resize(befores, (509, befores.shape[1]))  # A prime: each sample meets several.
    if problem.infinite:
        rows[2 * BATCH :: 2] = np.random.default_rng(0).choice(used, len(rows[2 * BATCH :: 2]))
    return np.tile(rows, max(problem._moves.delay, 1))


def riccati_law(
    linear: LinearDesign, windows: Windows, reduced: Reduced, seed: int, least: int = 0
) -> RegionLaw:
    """Make the first law, whose networks give zero, so that it is LQR about the nominal run.

    `least` is the fewest units that a hidden layer may have.
    """
    problem, spline = linear.nominals[0].problem, linear.spline
    riccati = unstacked(reduced.riccati)[0]
    inputs, (steps, size) = problem.model.inputs, riccati.state.shape
    features = size + inputs + riccati.context.shape[-1]
    width = max(least, WIDTH * (1 + (size + 4 * inputs > WIDTH)))
    if spline is not None:
        spline = updated(spline, values=spline.values._replace(riccati=reduced.riccati))
    return RegionLaw(
        spaces=windows.spaces,
        window=reduced.window[:steps],
        riccati=riccati,
        scales=reduced.scales,
        policy=network.blank([features, *[width] * 3, inputs], [seed, 6]),
        critic=network.blank([features, *[WIDTH] * 3, 1], [seed, 7]),
        controls=problem._controls,
        dt=np.asarray(problem.horizon / problem.steps, float),
        discount=np.float64(problem.discount),
        radii=np.zeros((steps, 2)),
        family=reduced.family.kept(),
        spline=spline,
        point=None if spline is None else spline.nodes[0],
        moves=problem._moves,
        guard=None,
        partition=reduced.systems.plant.partition,
        preview=reduced.preview,
    )


def carried_over(old: RegionLaw, new: RegionLaw) -> network.Network:
    """Rewrite the old law's network to read the new law's scaled coordinates."""
    (first, *rest), size = old.policy, old.riccati.state.shape[1]
    change = with_memory(new.spaces.modes[0] @ old.spaces.duals[0].T, size - old.modes)
    reading = np.linalg.pinv(new.scales.state[0]) @ change @ old.scales.state[0] @ first[:size]
    return [np.vstack([reading, first[size:]]), *rest]
