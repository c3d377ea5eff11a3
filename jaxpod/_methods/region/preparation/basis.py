"""The POD of the snapshots: how many modes to keep, and in which windows of time."""

import functools
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np

from ...._base.padding import spare
from ...._base.tree import Array, stacked
from ...._laws.region import RegionLaw
from ...._operators import matrices
from ...._problem import Problem
from ...._reduction.pod import Basis, leading_modes
from ...._reduction.subspace import SIZES, Subspace, enough, spanned
from ...._reduction.windows import halve, times
from .snapshots import Snapshots


class Truncation(NamedTuple):
    """How many modes are enough, and when windows of time are worth having."""

    captured: float = 0.998  # of the singular values' sum, which about meets the next
    error: float = 0.005  # of the reduced cost: beyond it the gap, about its square, begins to show
    windows: int = 4  # the most
    saving: float = 1 / 3  # of the modes: what windows must save, to repay their changes of basis
    seen: float = 10.0  # the weight of what the gains and sensors see, which is seldom energetic


TRUNCATION = Truncation()


class Windows(NamedTuple):
    spaces: Subspace  # stacked
    ends: list[int]
    bases: list[Basis]
    whole: Array  # (size, n): the duals of the modes of the whole horizon


def choose_modes(
    snapshots: Snapshots, inner: matrices.Matrix, given: int | None, least: int, can_split: bool
) -> Windows:
    """Keep as many modes as the snapshots ask for and at least `least`, or exactly those `given`.

    The horizon is split into windows if that saves a third of the modes.
    """
    parts = snapshots.departures, snapshots.paths, snapshots.seen
    (runs, length, size), steps = parts[0].shape, parts[0].shape[1] - 1
    rows = np.concatenate([part.reshape(-1, size) for part in parts])
    # Rows with no weight fill them up to what a padded horizon would have.
    by_step = runs + len(parts[1]) * (parts[1].shape[1] > 1) + len(parts[2]) // steps
    filling = np.zeros(spare(steps) * by_step)
    rows = jax.device_put(np.pad(rows, ((0, len(filling)), (0, 0))))
    squares = [matrices.norms(inner, part) ** 2 for part in parts]

    @functools.cache
    def basis(start: int, stop: int, count: int = runs) -> Basis:
        when = times(start, stop, length)
        of_runs = np.outer(np.arange(runs) < count, when)
        of_paths = np.ones(squares[1].shape) * (when if squares[1].shape[1] > 1 else 1)
        energy = np.sum(of_runs * squares[0]) or 1.0
        # The starts are few among the snapshots, but each must be represented.
        of_runs[:count, start] += (stop + 1 - start) / 16
        # Nominal runs that hardly move are round-off, and are not magnified.
        of_paths *= energy / max(4 * np.sum(of_paths * squares[1]), 1e-12 * energy)
        of_seen = np.full(len(squares[2]), TRUNCATION.seen**2 * energy / (squares[2].sum() or 1))
        weights = np.sqrt(np.concatenate([of_runs.ravel(), of_paths.ravel(), of_seen, filling]))
        return leading_modes(rows, inner, max(SIZES[-1], given or 0), weights)

    def needed(start: int, stop: int) -> int:
        # Noise fills every mode, so only the quiet runs say how many matter.
        spare = SIZES[0] * (snapshots.quiet < runs)
        quiet = basis(start, stop, snapshots.quiet) if spare else basis(start, stop)
        return min(max(enough(quiet, TRUNCATION.captured) + spare, least), size, SIZES[-1])

    ends, modes = [0, steps], min(given or needed(0, steps), size)
    if can_split and not given and modes > SIZES[1]:
        halved = halve(lambda *window: -needed(*window), steps, 0, TRUNCATION.windows)
        fewer = max(needed(*window) for window in pairwise(halved))
        if 1 - fewer / modes >= TRUNCATION.saving:
            ends, modes = halved, fewer
    bases = [Basis(each.modes[:modes], each.singular_values) for each in map(basis, ends, ends[1:])]
    spaces = stacked([spanned(snapshots.centre, each.modes, inner) for each in bases])
    return Windows(spaces, ends, bases, matrices.apply(inner, basis(0, steps).modes[:modes]))


def windows_of(law: RegionLaw, problem: Problem) -> Windows:
    """Recover the windows and the modes that a law was designed on."""
    ends = [0, *(np.flatnonzero(np.diff(law.window)) + 1).tolist(), problem.steps]
    bases = [Basis(each, np.zeros(0)) for each in law.spaces.modes]
    return Windows(law.spaces, ends, bases, np.asarray(law.spaces.duals[0]))
