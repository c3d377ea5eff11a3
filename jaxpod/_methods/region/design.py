"""From a family of starts to a law: the regional method's steps, in order."""

from typing import Any, NamedTuple, cast

import numpy as np

from ..._base import network
from ..._base.threads import meanwhile
from ..._base.tree import Array, unstacked, updated
from ..._problem import Problem
from ..._reduction.pod import Basis
from ..._reduction.subspace import SIZES
from . import basis, value
from .audit import Audit, reduction_error
from .closed_loop import with_runs_of
from .family import Family
from .law import RegionLaw
from .pilot import Pilot, run_pilot
from .reduced import reduce
from .rounds import History, Rounds
from .targets import blended

_ERROR = 0.005  # of the reduced model's cost: beyond it the gap, about its square, begins to show


class Specification(NamedTuple):
    """What to design for, besides the problem."""

    family: Family
    nodes: np.ndarray | None  # the targets to solve for
    sensors: Array | None  # C, which the modes must serve too
    modes: int | None
    rounds: int
    random: np.random.Generator


def design(problem: Problem, spec: Specification, bar: Any, old: RegionLaw | None = None) -> Audit:
    """With an `old` law, on its modes and from its network."""
    pilot = run_pilot(problem, spec.family, spec.nodes, spec.random)
    previous, least, error = old, 0, np.inf
    while True:
        shots = basis.snapshots(pilot, spec.sensors)
        windows = _windows_of(old, problem) if old else _modes(pilot, shots, spec.modes, least)
        reduced = reduce(pilot, shots, windows, previous.scales if previous else None)
        family = spec.family.encoded(unstacked(windows.spaces)[0])
        rounds = Rounds(reduced, family, pilot.atlas, spec.random)
        law, history = _trained(_riccati_law(pilot, windows, rounds), previous, rounds, spec, bar)
        before, error = error, reduction_error(pilot, rounds, law, spec.family)
        can_grow = not (old or spec.modes) and law.modes < min(SIZES[-1], law.size)
        if not (can_grow and needs_more_modes(error, before)):
            break
        pilot, previous, least = with_runs_of(law, pilot), law, 2 * law.modes
    samples = rounds.final_samples(law.policy)
    law = updated(law, radii=_radii(law, np.max([each.reach for each in samples], axis=0), shots))
    valued = meanwhile(value.with_value, law, reduced, samples, spec.random.spawn(1)[0])
    return Audit(law, valued, pilot, spec.family, windows, rounds, history, error)


def needs_more_modes(error: float, before: float) -> bool:
    """Not if the last doubling failed to halve the error, which then has another cause."""
    return _ERROR < error <= before / 2


def _modes(pilot: Pilot, shots: basis.Snapshots, given: int | None, least: int) -> basis.Windows:
    can_split = not pilot.problem.infinite and pilot.atlas is None and not len(shots.seen)
    return basis.choose_modes(shots, pilot.problem.model._inner, given, least, can_split)


def _trained(
    law: RegionLaw, previous: RegionLaw | None, rounds: Rounds, spec: Specification, bar: Any
) -> tuple[RegionLaw, History]:
    rounds.prepare(law.policy)
    value.prepare(law.critic)
    policies = [law.policy, *([_carried_over(previous, law)] if previous else [])]
    history = rounds.iterate(policies, spec.rounds, bar)
    return updated(law, policy=history.policy), history


def _riccati_law(pilot: Pilot, windows: basis.Windows, rounds: Rounds) -> RegionLaw:
    """Its networks are blank."""
    problem, reduced, inputs = pilot.problem, rounds.reduced, pilot.problem.model.inputs
    anchors = blended(np.eye(len(pilot.nominals))[0], reduced.anchors)
    features = windows.spaces.size + inputs + anchors.context.shape[-1]
    steps = len(anchors.state)
    return RegionLaw(
        spaces=windows.spaces,
        window=reduced.window[:steps],
        anchors=anchors,
        scales=reduced.scales,
        policy=network.blank(features, network.WIDTH, inputs, rounds.random),
        critic=network.blank(features, network.WIDTH, 1, rounds.random),
        controls=problem._controls,
        dt=cast(Array, np.float64(problem.horizon / problem.steps)),
        discount=np.float64(problem.discount),
        radii=np.zeros((steps, 2)),
        family=rounds.family.kept(),
        atlas=pilot.atlas and updated(pilot.atlas, anchors=reduced.anchors),
    )


def _carried_over(old: RegionLaw, new: RegionLaw) -> network.Network:
    """The old law's network, reading the new law's scaled coordinates."""
    change = np.linalg.pinv(new.scales.state[0]) @ new.spaces.modes[0] @ old.spaces.duals[0].T
    first, *rest = old.policy
    return [
        np.vstack([change @ old.scales.state[0] @ first[: old.modes], first[old.modes :]]),
        *rest,
    ]


def _radii(law: RegionLaw, reach: np.ndarray, shots: basis.Snapshots) -> np.ndarray:
    """A little beyond all runs. A state near the nominal run is never called outside."""
    reach = np.append(reach, reach[-1]) if law.steps else reach.max(keepdims=True)
    space = unstacked(law.spaces)[0]
    states = shots.departures[:, :: 10 if len(law.spaces.modes) == 1 else 10**9]
    missed = np.linalg.norm(states - states @ space.duals.T @ space.modes, axis=2).max()
    sizes = [np.linalg.norm(each, axis=2).max() for each in (shots.departures, shots.paths)]
    off = 2 * missed + 0.1 * sizes[0] + 0.02 * sizes[1]
    return np.stack([1.2 * np.maximum(reach, 0.2 * reach.max()), np.full(len(reach), off)], axis=1)


def _windows_of(old: RegionLaw, problem: Problem) -> basis.Windows:
    ends = [0, *(np.flatnonzero(np.diff(old.window)) + 1).tolist(), problem.steps]
    return basis.Windows(old.spaces, ends, [Basis(each, np.zeros(0)) for each in old.spaces.modes])
