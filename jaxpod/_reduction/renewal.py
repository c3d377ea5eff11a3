"""Modes of a large model from its own closed-loop runs, where no Krylov space will do.

With no end, states are compared by the cost that they come to cause, which is the Riccati value,
and the model is projected in that norm. The value is a Lyapunov function of the closed loop, so
that projection invents no growth near the steady state. It also spends the modes where a small
change matters, and not only where the energy is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.tree import Array
from .intermediate import Host, extended, origin
from .regulator import Regulator
from .subspace import Subspace

_TIMES = 100  # the most states that are kept of a run
_FAINT = 0.02  # of a run's largest square: down to this, every state counts alike
_PLAIN = 0.25  # of the value's mean eigenvalue: the weight of the model's own norm beside it
_FORGETTING = 0.6  # the weight of each batch of runs, beside the next
_ESSENTIAL = 100.0  # the weight of the inputs and the gains, which the modes must hold whole
_OVERSAMPLING = 24


class Norm(NamedTuple):
    """The model's own norm, plus any Riccati value."""

    host: Host
    regulator: Regulator | None

    @property
    def plain(self) -> float:
        """The weight of the model's own norm."""
        if self.regulator is None:
            return 1.0
        return _PLAIN * np.trace(self.regulator.value) / self.regulator.space.size or 1.0

    def duals(self, rows: np.ndarray) -> np.ndarray:
        duals = self.plain * (self.host.inner @ rows.T).T
        if self.regulator is None:
            return duals
        onto = self.regulator.space.duals
        return duals + rows @ onto.T @ self.regulator.value @ onto

    def snapshots(self, runs: Array) -> np.ndarray:
        """Thin out runs of departures, shape (runs, times, n), and scale them to a total of one."""
        runs = np.asarray(runs[:, :: -(-runs.shape[1] // _TIMES)], float)
        runs = np.nan_to_num(runs, posinf=0, neginf=0)
        squares = np.array([np.sum(run * self.duals(run), axis=1) for run in runs])
        scales = squares + _FAINT * np.quantile(squares, 0.9, axis=1, keepdims=True)
        scales[scales <= 0] = np.inf
        scales *= np.sum(squares / scales) or 1.0
        return (runs / np.sqrt(scales)[..., None]).reshape(-1, runs.shape[2]).astype(np.float32)


def fixed_snapshots(norm: Norm, starts: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """List what the modes must hold whatever the law: the starts, the inputs and the gains."""
    host, regulator = norm
    parts = [0.6 * norm.snapshots(each[None]) for each in (starts, directions) if len(each)]
    if regulator is None:
        pushes = host.solved(np.asarray(host.problem.model._B, float).T)
        return np.vstack([*parts, norm.snapshots(pushes[:, None])])
    modes, pulses = regulator.space.modes, regulator.responses(host.problem.steps)
    gains = np.linalg.solve(regulator.value + norm.plain * np.eye(len(modes)), regulator.gain.T).T
    essential = norm.snapshots((np.vstack([gains, pulses[:, 0]]) @ modes)[:, None])
    return np.vstack([*parts, 0.4 * norm.snapshots(pulses @ modes), _ESSENTIAL**0.5 * essential])


def modes_of(
    norm: Norm, centre: np.ndarray, fixed: np.ndarray, batches: Sequence[np.ndarray], size: int
) -> Subspace:
    """Take the POD of the fixed snapshots and of some batches of runs, the newest last."""
    shares = _FORGETTING ** np.arange(len(batches))[::-1]
    weights = np.sqrt(shares / shares.sum(), dtype=np.float32)
    rows = np.vstack([fixed, *(w * each for w, each in zip(weights, batches, strict=True))])
    # A random sketch of their span, sharpened by power iteration.
    mixing = np.random.default_rng(0).standard_normal((size + _OVERSAMPLING, len(rows)), np.float32)
    for _ in range(3):
        span = _orthonormal(norm, (mixing @ rows).astype(float))
        mixing = norm.duals(span).astype(np.float32) @ rows.T
    modes = np.linalg.svd(mixing.astype(float), full_matrices=False)[0].T[:size] @ span
    modes = extended(norm.host, origin(centre), norm.host.consistent(modes)).modes
    modes = _orthonormal(norm, np.asarray(modes))
    return Subspace(centre, modes, norm.duals(modes))


def _orthonormal(norm: Norm, rows: np.ndarray) -> np.ndarray:
    """Span the same rows, but for those that only round-off tells from the others."""
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
    squares, vectors = np.linalg.eigh(rows @ norm.duals(rows).T)
    is_real = squares > 1e-11 * squares[-1]
    return (vectors[:, is_real] / np.sqrt(squares[is_real])).T @ rows
