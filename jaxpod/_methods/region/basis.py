"""POD of the family: the modes, the time windows, and the first law in them."""

import functools
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np

from ..._base.tree import Array
from ..._problem import matrices
from ..._problem.controls import widths
from ..._problem.costs import Tracking
from ..._problem.ensemble import Ensemble
from ..._reduction.galerkin import restricted
from ..._reduction.pod import Basis, host_pod
from ..._reduction.subspace import SIZES, Subspace, enough, spanned
from ..._reduction.windows import halve, window_of_each_time
from .law import GATE, Anchor, Scales
from .nominal import Nominal

RUNAWAY = 8  # a run is lost beyond this many times the family's usual reach
_CAPTURED = 0.998  # of the singular values' sum
_WINDOWS = 4
_FLATTEST = 1e-3  # no mode is stretched as if it held less than this share of the first


class Snapshots(NamedTuple):
    """Runs about their nominal ones. A run that is lost stays at zero from then on."""

    centre: np.ndarray  # (n,): where the first nominal run ends
    departures: np.ndarray  # (runs, steps + 1, n)
    controls: np.ndarray  # (runs, steps, m)
    others: np.ndarray  # (count, steps + 1 or 1, n), from the centre: what else the modes must hold


class Windows(NamedTuple):
    spaces: Subspace  # stacked
    ends: list[int]
    bases: list[Basis]


def snapshots(runs: Ensemble, nominals: list[Nominal]) -> Snapshots:
    """Run i is about nominal i, counted round."""
    paths, inner = np.array([each.states for each in nominals]), nominals[0].problem.model._inner
    centre, cost = paths[0, -1], nominals[0].problem._cost
    with np.errstate(all="ignore"):
        departures = np.asarray(runs.states, float) - paths[np.arange(len(runs.states)) % len(paths)]
        norms = np.sqrt(np.sum(departures * matrices.apply(inner, departures), axis=2))
    peaks = norms.max(axis=1)[np.isfinite(runs.totals)]
    reach = max(norms[:, 0].max(), np.quantile(peaks, 0.25) if len(peaks) else 0)
    is_held = np.logical_and.accumulate(norms <= RUNAWAY / 2 * reach, axis=1)[..., None]
    if isinstance(cost, Tracking) and cost.output is None:
        targets = [np.asarray(each.problem._cost.targets)[:: len(cost.knots) - 1] for each in nominals]
        paths = np.concatenate([paths, [np.broadcast_to(each, paths.shape[1:]) for each in targets]])
    controls = np.where(is_held[:, :-1], runs.controls, np.nan)
    return Snapshots(centre, np.where(is_held, departures, 0), controls, paths - centre)


def choose_modes(
    shots: Snapshots, inner: matrices.Matrix, least: int, given: int | None, can_split: bool
) -> Windows:
    """At least `least` modes. The horizon is split into windows if that saves a third of them."""
    size, steps = len(shots.centre), shots.departures.shape[1] - 1

    @functools.cache
    def basis(start: int, stop: int) -> Basis:
        runs = shots.departures[:, start : stop + 1]
        others = shots.others[:, start : stop + 1] if shots.others.shape[1] > 1 else shots.others
        # The starts are few among the snapshots, but each must be represented.
        rows = [runs, runs[:, 0] * (runs.shape[1] / 16) ** 0.5, others]
        rows[2] = others * (np.linalg.norm(runs) / max(np.linalg.norm(others), 1e-6 * np.linalg.norm(runs), 1e-300) / 2)
        return host_pod(np.concatenate([each.reshape(-1, size) for each in rows]), inner, max(SIZES[-1], given or 0))

    def needed(*window: int) -> int:
        return min(given or max(enough(basis(*window), _CAPTURED), least), size)

    ends, modes = [0, steps], needed(0, steps)
    if can_split and modes > SIZES[1] and not given:
        halved = halve(lambda *window: -needed(*window), steps, 0, _WINDOWS)
        if (fewer := max(needed(*window) for window in pairwise(halved))) <= 2 * modes / 3:
            ends, modes = halved, fewer
    bases = [Basis(each.modes[:modes], each.singular_values) for each in map(basis, ends, ends[1:])]
    spaces = [spanned(shots.centre, each.modes, inner) for each in bases]
    return Windows(jax.tree.map(lambda *parts: np.stack(parts), *spaces), ends, bases)


def anchored(nominal: Nominal, spaces: Subspace, window: np.ndarray, aim: Array) -> Anchor:
    """The nominal in the modes. `aim` holds the coordinates of its target."""
    states = np.einsum("krn,kn->kr", spaces.duals[window], nominal.states - spaces.centre[0])
    modes = (spaces.modes @ nominal.space.duals.T)[window]
    gains, values = restricted(nominal.gains, nominal.values, modes)
    context = np.concatenate([_clock(len(window) - 1), np.tile(aim, (len(window), 1))], axis=1)
    return Anchor(states, gains, values, nominal.curvatures, context)


def _clock(steps: int) -> np.ndarray:
    """The time, and how near it is to each end, on short scales and long. With no end, nothing."""
    if not steps:
        return np.zeros((1, 0))
    k = np.arange(steps + 1)[:, None]
    lengths, turns = np.array([2, 1 + steps / 8]), np.pi * k / steps
    return np.hstack([np.exp(-k / lengths), np.exp((k - steps) / lengths), np.cos(turns * [1, 2, 3]) / 2])


def scales_for(shots: Snapshots, spaces: Subspace, nominal: Nominal, inner: matrices.Matrix) -> Scales:
    """Each principal axis is divided by √(σᵢ σ₁): halfway to whitening."""
    departures, problem = shots.departures, nominal.problem
    duals = spaces.duals[0]
    if len(spaces.duals) > 1:
        duals = matrices.apply(inner, host_pod(departures.reshape(-1, duals.shape[1]), inner, len(duals)).modes)
    x = departures @ duals.T
    variances, axes = np.linalg.eigh(np.einsum("mkr,mks->rs", x, x))
    sizes = np.sqrt(np.maximum(variances, _FLATTEST**2 * variances[-1]) / (variances[-1] or 1) + 1e-300)
    axes *= np.sign(np.sin(np.arange(1.0, len(axes) + 1) ** 2) @ axes) / np.sqrt(sizes)
    squares = np.mean(np.sum((x @ axes) ** 2, axis=2), axis=0)
    state = spaces.modes @ duals.T @ axes / (np.sqrt(squares.max()) or 1)

    # Steps count by how far their states are from the nominal run.
    weights = np.where(np.isfinite(shots.controls), squares[None, :-1, None] + 1e-300, 0)
    controls = np.nan_to_num(shots.controls, posinf=0, neginf=0)
    usual = np.average(controls, (0, 1), weights)
    control = np.sqrt(np.average((controls - usual) ** 2, (0, 1), weights))
    effects = np.sqrt(abs(np.diagonal(nominal.curvatures[0])))
    control = np.maximum(control, 0.1 * np.max(control * effects) / np.where(effects > 0, effects, np.inf))
    control = np.where(control > 0, np.minimum(control, np.maximum(widths(problem._controls), 1e-6 * control)), 1)
    floor = 0.0 if problem.infinite else GATE / 4
    return Scales(state, control, usual, np.float64(floor), np.zeros(len(nominal.states)))


def windows_by_step(windows: Windows, nominal: Nominal) -> np.ndarray:
    return window_of_each_time(windows.ends)[: len(nominal.states)]
