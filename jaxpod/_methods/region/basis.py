"""POD of the family: its snapshots, its modes and its time windows."""

import functools
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._base.tree import Array, stacked
from ..._objective.costs import Tracking
from ..._operators import matrices
from ..._problem import discretise
from ..._reduction.pod import Basis, host_pod
from ..._reduction.subspace import SIZES, Subspace, enough, observable, spanned
from ..._reduction.windows import halve
from .pilot import Pilot

RUNAWAY = 8  # times the family's usual reach: a run beyond it is lost, or it would fill the modes
_CAPTURED = 0.998  # of the singular values' sum, which leaves the cost within about 0.5%
_WINDOWS = 4
_SAVING = 1 / 3  # of the modes: what windows must save, to repay a change of basis at each end
_SEEN = 10  # the weight of what the gains and the sensors see, which is seldom energetic


class Snapshots(NamedTuple):
    """Runs about their nominal ones. A run that is lost stays at zero from then on."""

    centre: np.ndarray  # (n,): where the first nominal run ends
    departures: np.ndarray  # (runs, steps + 1, n)
    controls: np.ndarray  # (runs, steps, m): NaN once a run is lost
    paths: np.ndarray  # (count, steps + 1 or 1, n), from the centre: the nominal runs and targets
    seen: np.ndarray  # (count, n): directions that the law and the sensors respond to
    quiet: int  # the first so many runs are undisturbed


class Windows(NamedTuple):
    spaces: Subspace  # stacked
    ends: list[int]
    bases: list[Basis]


def snapshots(pilot: Pilot, sensors: Array | None) -> Snapshots:
    runs, nominals, cost = pilot.runs, pilot.nominals, pilot.problem._cost
    paths = np.array([each.states for each in nominals], float)
    inner = pilot.problem.model._inner
    with np.errstate(all="ignore"):
        departures = runs.states - paths[np.arange(len(runs.states)) % len(paths)]
        norms = np.sqrt(np.sum(departures * matrices.apply(inner, departures), axis=2))
    quiet = len(norms) // (1 if runs.disturbance is None else 2)
    is_held = held(norms, quiet)[..., None]
    centre, seen = paths[0, -1], np.zeros((0, paths.shape[2]))
    if isinstance(cost, Tracking) and cost.output is None:
        targets = [
            np.asarray(each.problem._tracking.targets)[:: len(cost.knots) - 1] for each in nominals
        ]
        paths = np.concatenate(
            [paths, [np.broadcast_to(each, paths.shape[1:]) for each in targets]]
        )
    if sensors is not None or runs.disturbance is not None:
        # Disturbances enter anywhere, and a filter must know what its readings will come to mean.
        first = nominals[0]
        parts = [first.gains[len(first.gains) // 3, :, 1:] @ first.space.duals, sensors]
        rows = np.concatenate([each for each in parts if each is not None])
        seen = observable(
            discretise(pilot.optimiser.problem), first.states[-1], -first.gains[-1, :, 0], rows
        )
    controls = np.where(is_held[:, :-1], runs.controls, np.nan)
    return Snapshots(
        centre, np.where(is_held, departures, 0), controls, paths - centre, seen, quiet
    )


def held(norms: np.ndarray, quiet: int) -> np.ndarray:
    """Whether each run has stayed near so far. A quarter of the runs may be all that do."""
    peaks = [part.max(axis=1)[np.isfinite(part[:, -1])] for part in (norms[:quiet], norms[quiet:])]
    reach = max([norms[:, 0].max(), *(np.quantile(each, 0.25) for each in peaks if len(each))])
    return np.logical_and.accumulate(norms <= RUNAWAY / 2 * reach, axis=1)


def choose_modes(
    shots: Snapshots, inner: matrices.Matrix, given: int | None, least: int, can_split: bool
) -> Windows:
    """As many as the snapshots ask for, and at least `least`; or exactly those `given`.

    The horizon is split into windows if that saves a third of the modes.
    """
    size, steps = len(shots.centre), shots.departures.shape[1] - 1

    @functools.cache
    def basis(start: int, stop: int, count: int = len(shots.departures)) -> Basis:
        runs = shots.departures[:count, start : stop + 1]
        paths = shots.paths[:, start : stop + 1] if shots.paths.shape[1] > 1 else shots.paths
        energy = np.linalg.norm(runs) or 1.0
        # The starts are few among the snapshots, but each must be represented.
        rows = [runs, runs[:, 0] * (runs.shape[1] / 16) ** 0.5]
        # Nominal runs that hardly move are round-off, and are not magnified.
        rows.append(paths * energy / max(2 * np.linalg.norm(paths), 1e-6 * energy))
        rows.append(shots.seen * _SEEN * energy / (np.linalg.norm(shots.seen) or 1))
        joined = np.concatenate([each.reshape(-1, size) for each in rows])
        return host_pod(joined, inner, max(SIZES[-1], given or 0))

    def needed(start: int, stop: int) -> int:
        # Noise fills every mode, so only the quiet runs say how many matter.
        spare = SIZES[0] * (shots.quiet < len(shots.departures))
        quiet = basis(start, stop, shots.quiet) if spare else basis(start, stop)
        return min(max(enough(quiet, _CAPTURED) + spare, least), size, SIZES[-1])

    ends, modes = [0, steps], min(given or needed(0, steps), size)
    if can_split and not given and modes > SIZES[1]:
        halved = halve(lambda *window: -needed(*window), steps, 0, _WINDOWS)
        fewer = max(needed(*window) for window in pairwise(halved))
        if 1 - fewer / modes >= _SAVING:
            ends, modes = halved, fewer
    bases = [Basis(each.modes[:modes], each.singular_values) for each in map(basis, ends, ends[1:])]
    return Windows(
        stacked([spanned(shots.centre, each.modes, inner) for each in bases]), ends, bases
    )
