"""The scales of a regional law's networks, and the extent of its family, from the snapshots."""

import numpy as np
import scipy.linalg

from ...._base.tree import Array, unstacked
from ...._laws.region import RegionLaw
from ...._objective.controls import Finite, bounds, widths
from ...._policies.formulas import GATE, Scales
from .basis import Windows
from .nominal import Nominal
from .snapshots import Snapshots

_FLATTEST = 1e-3  # of the first mode's spread: stretching a flatter one would magnify round-off


def choose_scales(
    nominals: list[Nominal], snapshots: Snapshots, windows: Windows, goal: float
) -> Scales:
    # The network sees one set of axes, whatever the window.
    problem, x = nominals[0].problem, snapshots.departures @ windows.whole.T
    axes = _half_whitening(x)
    squares = np.mean(np.sum((x @ axes) ** 2, axis=2), axis=0)
    state = windows.spaces.modes @ windows.whole.T @ axes / (np.sqrt(squares.max()) or 1)

    # Steps count by how far their states are from the nominal run.
    weights = np.where(np.isfinite(snapshots.controls), squares[None, :-1, None], 0) + 1e-300
    controls = np.nan_to_num(snapshots.controls, posinf=0, neginf=0)
    usual = np.average(controls, (0, 1), weights)
    control = np.sqrt(np.average((controls - usual) ** 2, (0, 1), weights))
    # An input that the first law leaves idle is given a tenth of the busiest one's effect.
    effects = np.sqrt(abs(np.diagonal(nominals[0].curvatures[0])))
    least = 0.1 * np.max(control * effects) / np.where(effects > 0, effects, np.inf)
    control = np.minimum(np.maximum(control, least), widths(problem._controls))

    # The Riccati law is exact on the nominal run, unless that is rough or only interpolated.
    lower, upper = bounds(problem._controls)
    own = np.array([-each.gains[..., 0] for each in nominals])
    is_rough = (own <= lower).any() or (own >= upper).any() or isinstance(problem._controls, Finite)
    is_rough |= len(nominals) > 1 or problem._moves is not None or problem._limits is not None
    is_rough |= snapshots.quiet < len(x)
    # If infinite the gate is shut at equilibrium, and as far out as LQR is about within the goal.
    floor = np.float64(-6 * goal * (not is_rough) if problem.infinite else GATE / 4 * is_rough)
    values = np.zeros(len(nominals[0].states))
    control = np.where(control > 0, control, 1)
    if problem._moves is not None:
        previous = np.diag(
            0.5 / np.ravel(problem._moves.held(control)) / problem._moves.memory**0.5
        )
        state = np.stack([scipy.linalg.block_diag(each, previous) for each in state])
    return Scales(state, control, usual, floor, values, np.float64(0), None)


def _half_whitening(x: np.ndarray) -> np.ndarray:
    """Return the principal axes of some runs, as columns, each divided by √(σᵢ / σ₁)."""
    axes, variances, _ = np.linalg.svd(np.tensordot(x, x, ([0, 1], [0, 1])), hermitian=True)
    shares = np.maximum(variances / (variances[0] or 1), _FLATTEST**2)
    return axes * np.sign(np.sin(np.arange(1.0, len(axes) + 1) ** 2) @ axes) / shares**0.25


def radii(law: RegionLaw, reach: Array, snapshots: Snapshots) -> np.ndarray:
    """Bound the family a little beyond all its runs, within the modes and off them.

    `reach` is the furthest scaled distance from the nominal run at each step.
    """
    reach = np.append(reach, reach[-1]) if law.steps else reach.max(keepdims=True)
    space = unstacked(law.spaces)[0]
    states = snapshots.departures[:, :: 10 if len(law.spaces.modes) == 1 else 10**9]
    missed = np.linalg.norm(states - states @ space.duals.T @ space.modes, axis=2).max()
    sizes = [np.linalg.norm(each, axis=2).max() for each in (snapshots.departures, snapshots.paths)]
    off = 2 * missed + 0.1 * sizes[0] + 0.02 * sizes[1]
    return np.stack([1.2 * np.maximum(reach, 0.2 * reach.max()), np.full(len(reach), off)], axis=1)
