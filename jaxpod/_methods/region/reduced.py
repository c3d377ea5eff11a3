"""Putting the reduced problem together: its plants, its anchors and its scales."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.compiling import compiled
from ..._base.tree import Array, stacked, unstacked, updated
from ..._objective.controls import Finite, bounds, widths
from ..._operators import matrices
from ..._problem import Problem, discretise, repartitioned
from ..._reduction.galerkin import galerkin, projected_cost, restricted
from ..._reduction.pod import host_pod
from ..._reduction.subspace import Subspace
from ..._reduction.windows import window_of_each_time
from ..._simulation.accuracy import coarsened
from ..._simulation.ensemble import Ensemble
from ..._stepping.expansion import off_zero
from ..._stepping.plant import Plant
from .basis import RUNAWAY, Snapshots, Windows
from .evaluation import Reduced
from .law import GATE, Anchor, Scales
from .pilot import Nominal, Pilot

# Of the integration. The law feels the square of the error; a linear step is cheap, so less there.
_TOLERANCE, _LINEAR_TOLERANCE = 1e-2, 5e-4
_LEVELS = 0, 1, 2, *range(4, 30, 3)
_FLATTEST = 1e-3  # of the first mode's spread: stretching a flatter one would magnify round-off


def reduce(pilot: Pilot, shots: Snapshots, windows: Windows, old: Scales | None) -> Reduced:
    """It keeps the `old` scales of the controls, in which an earlier network speaks."""
    problem, spaces, atlas = pilot.problem, windows.spaces, pilot.atlas
    first, window = unstacked(spaces)[0], window_of_each_time(windows.ends)
    plants, scales = _plants(pilot, spaces), _scales(pilot, shots, spaces)
    if old is not None:
        scales = updated(scales, control=old.control, usual=old.usual)
    aims = np.zeros((1, 0)) if atlas is None else atlas.coordinates(atlas.nodes)
    anchors = stacked(
        [_anchor(each, spaces, window, aim) for each, aim in zip(pilot.nominals, aims, strict=True)]
    )
    costs: list[Any] = [projected_cost(each.problem._cost, first) for each in pilot.nominals]
    starts = first.encode(pilot.runs.states[:, 0])[:, None] - anchors.state[None, :, 0]
    reach = max(np.linalg.norm(starts @ scales.state[0], axis=2).max(), 2.0)
    spread = None
    if pilot.runs.disturbance is not None:
        spread = np.asarray(_spread(plants[0], anchors.state[0, -1], scales.usual))
    return Reduced(
        plants=stacked(plants),
        changes=None
        if len(plants) == 1
        else np.einsum("arn,bsn->abrs", spaces.modes, spaces.duals),
        window=window,
        anchors=anchors,
        goals=None if atlas is None else stacked([(each.targets, each.hold) for each in costs]),
        scales=scales,
        spread=spread,
        decay=np.exp(
            -problem.infinite * problem.discount * plants[0].dt * np.arange(problem.steps)
        ),
        limit=np.float64(RUNAWAY * reach),
    )


def _plants(pilot: Pilot, spaces: Subspace) -> list[Plant]:
    """One for each window, on the coarsest partition that integrates the pilot's runs."""
    smalls = [projected_coarsely(pilot.problem, each, pilot.runs) for each in unstacked(spaces)]
    partition = max((each._partition for each in smalls), key=lambda each: len(each.rungs))
    return [discretise(repartitioned(each, partition)) for each in smalls]


def projected_coarsely(problem: Problem, space: Subspace, runs: Ensemble) -> Problem:
    tolerance = _LINEAR_TOLERANCE if problem.model._f is None else _TOLERANCE
    runs = runs._replace(states=space.encode(runs.states), disturbance=None)
    return coarsened(galerkin(problem, space), runs, tolerance, _LEVELS)


@compiled()
def _spread(plant: Plant, x: Array, u: Array) -> Array:
    return jax.jacfwd(lambda push: plant.path(0, off_zero(x), u, push)[-1])(jnp.zeros_like(x))


def _anchor(nominal: Nominal, spaces: Subspace, window: np.ndarray, aim: Array) -> Anchor:
    """The nominal in the modes. `aim` holds the coordinates of its target."""
    window = window[: len(nominal.states)]
    states = np.einsum("krn,kn->kr", spaces.duals[window], nominal.states - spaces.centre[0])
    gains, values = restricted(
        nominal.gains, nominal.values, (spaces.modes @ nominal.space.duals.T)[window]
    )
    context = np.concatenate([clock(len(window) - 1), np.tile(aim, (len(window), 1))], axis=1)
    return Anchor(states, gains, values, nominal.curvatures, context)


def clock(steps: int) -> np.ndarray:
    """The time, and how near it is to each end, on short scales and long. With no end, nothing."""
    if not steps:
        return np.zeros((1, 0))
    k = np.arange(steps + 1)[:, None]
    lengths, turns = np.array([2, 1 + steps / 8]), np.pi * k / steps
    return np.hstack(
        [np.exp(-k / lengths), np.exp((k - steps) / lengths), np.cos(turns * [1, 2, 3]) / 2]
    )


def half_whitening(x: np.ndarray) -> np.ndarray:
    """The principal axes of runs, as columns, each divided by √(σᵢ / σ₁)."""
    axes, variances, _ = np.linalg.svd(np.tensordot(x, x, ([0, 1], [0, 1])), hermitian=True)
    shares = np.maximum(variances / (variances[0] or 1), _FLATTEST**2)
    return axes * np.sign(np.sin(np.arange(1.0, len(axes) + 1) ** 2) @ axes) / shares**0.25


def _scales(pilot: Pilot, shots: Snapshots, spaces: Subspace) -> Scales:
    problem, nominal, duals = pilot.problem, pilot.nominals[0], spaces.duals[0]
    if len(spaces.duals) > 1:  # The network sees one set of axes, whatever the window.
        inner, rows = problem.model._inner, shots.departures.reshape(-1, duals.shape[1])
        duals = matrices.apply(inner, host_pod(rows, inner, len(duals)).modes)
    x = shots.departures @ duals.T
    axes = half_whitening(x)
    squares = np.mean(np.sum((x @ axes) ** 2, axis=2), axis=0)
    state = spaces.modes @ duals.T @ axes / (np.sqrt(squares.max()) or 1)

    # Steps count by how far their states are from the nominal run.
    weights = np.where(np.isfinite(shots.controls), squares[None, :-1, None], 0) + 1e-300
    controls = np.nan_to_num(shots.controls, posinf=0, neginf=0)
    usual = np.average(controls, (0, 1), weights)
    control = np.sqrt(np.average((controls - usual) ** 2, (0, 1), weights))
    # An input that the first law leaves idle is given a tenth of the busiest one's effect.
    effects = np.sqrt(abs(np.diagonal(nominal.curvatures[0])))
    least = 0.1 * np.max(control * effects) / np.where(effects > 0, effects, np.inf)
    control = np.minimum(np.maximum(control, least), widths(problem._controls))

    # The Riccati law is exact on the nominal run, unless something there is not smooth.
    lower, upper = bounds(problem._controls)
    own = np.array([-each.gains[..., 0] for each in pilot.nominals])
    is_rough = (own <= lower).any() or (own >= upper).any() or isinstance(problem._controls, Finite)
    is_open = not problem.infinite and (is_rough or pilot.runs.disturbance is not None)
    floor, values = np.float64(GATE / 4 * is_open), np.zeros(len(nominal.states))
    return Scales(state, np.where(control > 0, control, 1), usual, floor, values)
