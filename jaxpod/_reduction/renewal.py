"""Modes of a large model from its own closed-loop runs, where no Krylov space will do.

States are compared by the cost that they come to cause, which is the Riccati value, and the model
is projected in that norm. The value is a Lyapunov function of the closed loop, so that projection
adds little growth near the steady state. It also spends the modes where a small change matters,
and not only where the energy is.
"""

from typing import NamedTuple

import numpy as np

from .._base.tree import Array
from .intermediate import Host, extended, origin
from .pod import by_snapshots
from .regulator import ReducedRegulator
from .subspace import Subspace

_TIMES = 100  # the most states that are kept of a run
_FAINT = 0.02  # of a run's usual largest square: down to this, every state counts alike
_PLAIN = 0.25  # of the value's mean eigenvalue: the weight of the model's own norm beside it
_ESSENTIAL = 100.0  # the weight of the inputs and the gains, which the modes must hold whole
_OVERSAMPLING = 24


class Norm(NamedTuple):
    """The Riccati value, plus some of the model's own norm for what that does not see."""

    host: Host
    regulator: ReducedRegulator

    @property
    def plain(self) -> float:
        """The weight of the model's own norm."""
        return _PLAIN * np.trace(self.regulator.value) / self.regulator.space.size or 1.0

    def duals(self, rows: np.ndarray) -> np.ndarray:
        onto = self.regulator.space.duals
        valued = rows @ onto.T @ self.regulator.value @ onto
        return valued + self.plain * (self.host.inner @ rows.T).T


class ClosedLoopSnapshots(NamedTuple):
    """States of the full model, a row for each."""

    departures: np.ndarray  # from the steady state
    controls: np.ndarray  # that led to them
    scales: np.ndarray  # that bring their squares to a total of one

    def weighted(self, weight: float) -> "ClosedLoopSnapshots":
        return self._replace(scales=self.scales * weight**0.5)


def snapshots_of(
    norm: Norm, departures: Array, controls: Array | None = None
) -> ClosedLoopSnapshots:
    """Thin out some runs, shape (runs, times, n), and scale up their fainter states."""
    equilibrium = norm.host.problem._equilibrium
    assert equilibrium is not None
    shape, stride = (
        (*departures.shape[:2], len(equilibrium.control)),
        -(-departures.shape[1] // _TIMES),
    )
    controls = np.broadcast_to(equilibrium.control if controls is None else controls, shape)[
        :, ::stride
    ]
    departures = np.asarray(departures[:, ::stride], float)
    squares = np.array([np.sum(run * norm.duals(run), axis=1) for run in departures])
    sizes = squares + _FAINT * np.quantile(squares, 0.9, axis=1, keepdims=True)
    is_kept = squares > 0
    scales = (sizes[is_kept] * np.sum(squares[is_kept] / sizes[is_kept])) ** -0.5
    return ClosedLoopSnapshots(departures[is_kept].astype(np.float32), controls[is_kept], scales)


def joined(parts: list[ClosedLoopSnapshots]) -> ClosedLoopSnapshots:
    return ClosedLoopSnapshots(*map(np.concatenate, zip(*parts, strict=True)))


def pulses(norm: Norm, size: float) -> ClosedLoopSnapshots:
    """Follow a pulse of each input through the linear closed loop, at so small a `size`."""
    responses = norm.regulator.responses(norm.host.problem.steps)
    peaks = np.linalg.norm(responses, axis=2).max(axis=1)[:, None, None]
    return snapshots_of(norm, size * responses / (peaks + 1e-300) @ norm.regulator.space.modes)


def essentials(norm: Norm) -> ClosedLoopSnapshots:
    """List the directions in which the inputs push, and those that the gains read."""
    regulator = norm.regulator
    form = regulator.value + norm.plain * np.eye(regulator.space.size)
    rows = np.vstack([np.linalg.solve(form, regulator.gain.T).T, regulator.responses(1)[:, 0]])
    return snapshots_of(norm, (rows @ regulator.space.modes)[:, None]).weighted(_ESSENTIAL)


def modes_of(norm: Norm, snapshots: ClosedLoopSnapshots, size: int) -> Subspace:
    """Take the POD in this norm, from a random sketch that power iteration sharpens."""
    centre = norm.regulator.space.centre
    rows = snapshots.departures * snapshots.scales[:, None].astype(np.float32)
    mixing = np.random.default_rng(0).standard_normal((size + _OVERSAMPLING, len(rows)), np.float32)
    for _ in range(3):
        span = _orthonormal(norm, (mixing @ rows).astype(float))
        mixing = norm.duals(span).astype(np.float32) @ rows.T
    modes = np.linalg.svd(mixing.astype(float), full_matrices=False)[0].T[:size] @ span
    modes = norm.host.consistent(modes)
    if norm.host.moving is not None and not norm.host.is_constrained:
        modes = np.asarray(extended(norm.host, origin(centre), modes).modes)
    # Each mode is then turned to an axis of the snapshots.
    modes = _orthonormal(norm, modes)
    coordinates = norm.duals(modes) @ rows.T
    modes = np.linalg.eigh(coordinates @ coordinates.T)[1].T[::-1] @ modes
    return Subspace(centre, modes, norm.duals(modes))


def _orthonormal(norm: Norm, rows: np.ndarray) -> np.ndarray:
    """Span the same rows, but for those that only round-off tells from the others."""
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
    return by_snapshots(rows, norm.duals(rows), 3e-6)[1] @ rows
