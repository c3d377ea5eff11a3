"""From the linear design to the reduced system, and the first law on it."""

from typing import NamedTuple

import numpy as np

from ...._base import network
from ...._base.tree import Array, stacked, unstacked, updated
from ...._iteration.sampling import SCATTER, Sampler
from ...._laws.family import BATCH, Family
from ...._laws.region import RegionLaw
from ...._objective.controls import bounds, relaxed
from ...._optimiser.optimise import Optimiser
from ...._policies.formulas import Riccati, Scales
from ...._policies.policy import Corrected
from ...._policies.previewing import Preview
from ...._policies.wrapping import policy_of
from ...._reduction.norms import without_false_growth
from ...._reduction.subspace import SIZES, Subspace, with_memory
from ...._reduction.windows import window_of_each_time
from ...._simulation.excess import excesses_at
from ...._stepping.partition import Partition
from ...._systems.spline import Spline
from ...._systems.system import System
from ..specification.specification import Specification
from .basis import Windows, choose_modes
from .linear import LinearDesign
from .nominal import Nominal
from .penalty import Penalising, modes_for_limits, restricted_to, watched
from .sampler import floors_of, sampler_for
from .scaling import choose_scales
from .snapshots import Snapshots, take_snapshots
from .system import coarsest_partition, project, reduced_system

WIDTH = 64  # of the networks. The law's doubles if the state and 4 for each input exceed it.


class Prepared(NamedTuple):
    """What is known of the problem itself, against which any law is tried."""

    spec: Specification
    linear: LinearDesign
    snapshots: Snapshots
    windows: Windows

    @property
    def optimiser(self) -> Optimiser:
        return self.linear.optimiser


def on_pod_modes(
    spec: Specification,
    linear: LinearDesign,
    kept: Windows | None,
    previous: RegionLaw | None,
    least: int = 0,
) -> tuple[Prepared, RegionLaw, System, Sampler]:
    """Project on the modes that are `kept`, or on new ones, no fewer than `least`."""
    problem, nominals = linear.optimiser.problem, linear.nominals
    snapshots = take_snapshots(
        problem, nominals, linear.runs, spec.sensors.C if spec.sensors else None
    )
    windows = kept or _modes(spec, linear, snapshots, least)
    first = unstacked(windows.spaces)[0]
    scales = choose_scales(nominals, snapshots, windows, min(spec.effort.goal, spec.goal or 1))
    if spec.may_change_route:
        # Gains may differ by orders of magnitude between nodes, and then interpolate poorly.
        scales = updated(scales, fade=np.float64(1))
    if previous is not None:  # Its network speaks in its own scales of the controls.
        own = previous.scales
        state = own.state if kept and len(own.state) > 1 else scales.state
        scales = updated(scales, state=state, control=own.control, usual=own.usual, fade=own.fade)
    if not (spec.family.held or kept):
        # Drawn around very few samples, the starts may all be one, even the target.
        random = np.random.default_rng(spec.seed)
        rows = SCATTER.jitter * scales.jitter(first.size)[:, : first.size] @ first.modes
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
    partition = problem._partition
    if linear.may_coarsen:
        partition = coarsest_partition(smalls, windows.spaces, linear.runs, partition)
    prepared = Prepared(spec, linear, snapshots, windows)
    law = _riccati_law(prepared, scales, family.kept(), partition)
    system = reduced_system(smalls, law)
    sampler = sampler_for(system, law, family, spec.variants)
    if problem.model._f is not None and problem.model._algebra is None:
        sampler = updated(sampler, floors=floors_of(spec.family, first, system.memory))
    return prepared, law, system, sampler


def _modes(spec: Specification, linear: LinearDesign, snapshots: Snapshots, least: int) -> Windows:
    problem = linear.optimiser.problem
    is_plain = linear.spline is None and linear.units is None and not len(snapshots.seen)
    if linear.has_limits and not spec.modes:
        whole = choose_modes(snapshots, problem.model._inner, SIZES[-1], 0, False).spaces
        least = max(
            least, modes_for_limits(problem, linear.units, linear.runs, unstacked(whole)[0])
        )
    settings = spec.modes, least, is_plain and not problem.infinite
    windows = choose_modes(snapshots, problem.model._inner, *settings)
    if (inner := without_false_growth(problem, windows.spaces)) is None:
        return windows
    return choose_modes(snapshots, inner, *settings)


def _previous_controls(nominals: list[Nominal], snapshots: Snapshots) -> np.ndarray:
    """List the controls that may come before a start. If infinite, any step may be a start."""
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


def _riccati_law(
    prepared: Prepared, scales: Scales, family: Family, partition: Partition
) -> RegionLaw:
    """Make the first law, whose networks give zero, so that it is LQR about the nominal run."""
    (spec, linear, _, windows), signals = prepared, prepared.spec.variants.signals
    problem, spline, window = (
        linear.nominals[0].problem,
        linear.spline,
        window_of_each_time(windows.ends),
    )
    preview = signals.preview(spline) if signals and spline else None
    riccatis = reduced_riccatis(linear.nominals, windows.spaces, window, spline, preview)
    steps, context = riccatis.context.shape[1:]
    if preview is not None:
        is_coming = np.arange(context) >= context - preview.size
        scales = updated(scales, attention=is_coming / max(preview.size, 1))
    core = Corrected(unstacked(riccatis)[0], scales, [], window[:steps], relaxed(problem._controls))
    spline = spline and updated(spline, values=spline.values._replace(riccati=riccatis))
    law = RegionLaw(
        spaces=windows.spaces,
        policy=policy_of(core, problem._controls, problem._moves, spline, preview=preview),
        critic=[],
        dt=np.asarray(problem.horizon / problem.steps, float),
        discount=np.float64(problem.discount),
        radii=np.zeros((steps, 2)),
        family=family,
        partition=partition,
    )
    return with_blank_networks(law, spec.seed)


def reduced_riccatis(
    nominals: list[Nominal],
    spaces: Subspace,
    window: Array,
    spline: Spline | None,
    preview: Preview | None,
) -> Riccati:
    """Stack the nodes' Riccati laws on the modes. The networks are told where each node lies."""
    places = np.zeros((1, 0)) if spline is None else spline.coordinates(spline.nodes)
    if preview is not None:
        places = np.pad(places, ((0, 0), (0, preview.size)))
    return stacked([n.projected(spaces, window, x) for n, x in zip(nominals, places, strict=True)])


def with_blank_networks(law: RegionLaw, seed: int, least: int = 0) -> RegionLaw:
    """Give it networks whose output is zero, the first with at least so many units a layer."""
    size, inputs = law.riccati.state.shape[1], law.inputs
    features = size + inputs + law.riccati.context.shape[-1]
    width = max(least, WIDTH * (1 + (size + 4 * inputs > WIDTH)))
    law = law.changed(Corrected, network=network.blank([features, *[width] * 3, inputs], [seed, 6]))
    return updated(law, critic=network.blank([features, *[WIDTH] * 3, 1], [seed, 7]))


def carried_over(old: RegionLaw | None, new: RegionLaw) -> RegionLaw:
    """Give the new law any old one's network, rewritten to read the new scaled coordinates."""
    if old is None:
        return new
    (first, *rest), size = old.network, old.riccati.state.shape[1]
    change = with_memory(new.spaces.modes[0] @ old.spaces.duals[0].T, size - old.modes)
    reading = np.linalg.pinv(new.scales.state[0]) @ change @ old.scales.state[0] @ first[:size]
    return new.changed(Corrected, network=[np.vstack([reading, first[size:]]), *rest])
