"""Snapshots: runs of the full model under the Riccati law, from which the modes are taken."""

from typing import NamedTuple

import jax
import numpy as np

from ...._base.tree import Array
from ...._laws.family import Family
from ...._objective.controls import bounds, idle, widths
from ...._objective.costs import Tracking
from ...._operators import matrices
from ...._optimiser.optimise import Optimiser
from ...._problem import Problem, discretise
from ...._reduction.subspace import observable
from ...._simulation.ensemble import Ensemble
from .nominal import Nominal, turned

RUNAWAY = 8  # times the family's usual reach: a run beyond it is lost. The modes see half as far.


class Excitation(NamedTuple):
    """The ensemble that the snapshots are taken from."""

    runs: int = 64
    noise: float = 0.3  # on their controls, as a share of those in use


class Snapshots(NamedTuple):
    """Runs, as departures from their nominal ones. A run that is lost stays at zero from then."""

    centre: np.ndarray  # (n,): where the first nominal run ends
    departures: np.ndarray  # (runs, steps + 1, n)
    controls: np.ndarray  # (runs, steps, m): NaN once a run is lost
    paths: np.ndarray  # (count, steps + 1 or 1, n), from the centre: the nominal runs and targets
    seen: np.ndarray  # (count, n): directions that the law and the sensors respond to
    quiet: int  # the first so many runs are undisturbed
    reach: float  # the largest norm of a departure


def first_runs(
    nominals: list[Nominal], starts: np.ndarray, family: Family, optimiser: Optimiser, seed: int
) -> Ensemble:
    """Run each nominal's Riccati law in turn, with noise that shows what other controls do.

    Only the second half of the runs is disturbed.
    """
    steps, controls, count = optimiser.problem.steps, optimiser.problem._controls, len(nominals)
    laws = [each.law(optimiser) for each in nominals] * (len(starts) // count)
    joint = np.hstack([starts, np.tile(laws[0].states[0, starts.shape[1] :], (len(starts), 1))])
    first = [
        u[0] - K[0] @ (optimiser.duals @ (y - x[0]))
        for y, (x, u, K, *_) in zip(joint, laws, strict=True)
    ]
    used = np.sqrt(np.mean((np.clip(first, *bounds(controls)) - idle(controls)) ** 2, axis=0))
    if not used.any():
        used = np.where(np.isfinite(widths(controls)), widths(controls) / 10, 1.0)
    normals = np.random.default_rng([seed, 3]).standard_normal((len(starts), steps, len(used)))
    moves = optimiser.problem._moves
    noise = (
        Excitation().noise * (used if moves is None else np.minimum(used, moves.reach)) * normals
    )
    paths = [law._replace(noise=each) for law, each in zip(laws, noise, strict=True)]
    if (pushes := family.pushes(len(starts), steps, [seed, 4])) is not None:
        pushes[: len(starts) // 2] = 0
        paths = [path._replace(disturbance=d) for path, d in zip(paths, pushes, strict=True)]
    is_nonlinear = optimiser.problem.model._f is not None
    runs = [
        turned(optimiser, each.problem).follow(starts[i::count], paths[i::count], is_nonlinear)
        for i, each in enumerate(nominals)
    ]
    return jax.tree.map(lambda *parts: np.stack(parts, 1).reshape(-1, *parts[0].shape[1:]), *runs)


def take_snapshots(
    problem: Problem, nominals: list[Nominal], runs: Ensemble, sensors: Array | None
) -> Snapshots:
    """Centre the runs of `first_runs`, and add the other directions that the modes must hold."""
    paths, cost = np.array([each.path for each in nominals], float), problem._cost
    with np.errstate(all="ignore"):
        departures = runs.states - paths[np.arange(len(runs.states)) % len(paths)]
        norms = matrices.norms(problem.model._inner, departures)
    quiet = len(norms) // (1 if runs.disturbance is None else 2)
    is_held = _is_held(norms, quiet)[..., None]
    centre, seen = paths[0, -1], np.zeros((0, paths.shape[2]))
    if isinstance(cost, Tracking) and cost.output is None:
        costs = [each.problem._tracking for each in nominals]  # each on panels of its own
        targets = [np.broadcast_to(x.targets[:: len(x.knots) - 1], paths.shape[1:]) for x in costs]
        paths = np.concatenate([paths, targets])
    if sensors is not None or runs.disturbance is not None:
        # Disturbances enter anywhere, and a filter must know what its readings will come to mean.
        states, gains, duals = nominals[0].path, nominals[0].gains, nominals[0].duals
        parts = [gains[len(gains) // 3, :, 1 : 1 + len(duals)] @ duals, sensors]
        rows = np.concatenate([each for each in parts if each is not None])
        seen = observable(discretise(problem), states[-1], -gains[-1, :, 0], rows)
    controls = np.where(is_held[:, :-1], runs.controls, np.nan)
    departures = np.where(is_held, departures, 0)
    return Snapshots(
        centre, departures, controls, paths - centre, seen, quiet, norms[is_held[..., 0]].max()
    )


def _is_held(norms: np.ndarray, quiet: int) -> np.ndarray:
    """Tell whether each run has stayed near so far. A quarter of the runs may be all that do."""
    peaks = [part.max(axis=1)[np.isfinite(part[:, -1])] for part in (norms[:quiet], norms[quiet:])]
    reach = max([norms[:, 0].max(), *(np.quantile(each, 0.25) for each in peaks if len(each))])
    return np.logical_and.accumulate(norms <= RUNAWAY / 2 * reach, axis=1)
