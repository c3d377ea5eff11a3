"""Discrete empirical interpolation: a linear function of a long array, from a few entries."""

from typing import Any

import numpy as np
import scipy.linalg

from .._base.tree import Array, numpy_for
from .pod import by_snapshots

_NEGLIGIBLE = 1e-4  # of the largest singular value: far below the 0.3% that costs are checked to
_POINTS_A_MODE = 4  # With only one, as in plain DEIM, points drawn at random would amplify errors.
_ROUNDED = 32  # modes, so that the number of points is seldom a new shape to compile
_UNIFORM = 0.2  # the share of points that fall anywhere, for what the snapshots have not shown


class Irreducible(Exception):
    """No few entries of a function's argument give its value."""


def interpolation(sources: list[Array], targets: Array) -> tuple[list[np.ndarray], np.ndarray]:
    """Entries of each source, and the matrix that takes their `real_parts` to the target.

    Both are snapshots, a row each. There are more entries than modes, so it is least squares.
    """
    norms = [np.linalg.norm(np.abs(each).astype(float), axis=1) for each in sources]
    lengths = sum(each / (np.linalg.norm(each) or 1) for each in norms)
    if not np.any(lengths):
        raise Irreducible("The snapshots are all zero, and so say nothing of the array.")
    # Every snapshot counts alike, or those near the target would be lost beside the large ones.
    weights = np.divide(1, lengths, np.zeros(len(targets)), where=np.asarray(lengths) > 0)
    entries, amplitudes, solvers = zip(*(_fit(each, weights) for each in sources), strict=True)
    responses = np.linalg.lstsq(np.hstack(amplitudes), weights[:, None] * targets)[0]
    return list(entries), responses.T @ scipy.linalg.block_diag(*solvers)


def real_parts(values: Any) -> Array:
    """Along the last axis: the real parts, then any imaginary ones."""
    if not np.iscomplexobj(values):
        return values
    return numpy_for(values).concatenate([values.real, values.imag], axis=-1)


def _fit(snapshots: Array, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries, the snapshots' amplitudes in their POD, and the map from those to these."""
    size, rows = snapshots.shape[1], weights[:, None] * real_parts(snapshots)
    scales, mixtures = by_snapshots(rows, rows, _NEGLIGIBLE)
    amplitudes = mixtures.T * scales
    modes = (mixtures @ rows).reshape(len(scales), rows.shape[1] // size, size)
    entries, shares = _draw(np.einsum("kpn,kpn->n", modes, modes), len(scales))
    trust = np.tile(shares**-0.5, modes.shape[1])
    seen = modes[:, :, entries].reshape(len(scales), len(trust)) * trust
    return entries, amplitudes, np.linalg.pinv(seen.T) * trust / scales[:, None]


def _draw(leverage: np.ndarray, modes: int) -> tuple[np.ndarray, np.ndarray]:
    """Entries, in proportion to their leverage; and how likely each was."""
    size = len(leverage)
    count = _POINTS_A_MODE * _ROUNDED * -(-max(modes, 1) // _ROUNDED)
    if count >= size:
        return np.arange(size), np.ones(size)
    shares = leverage / max(modes, 1) + _UNIFORM / size
    marks = (np.arange(count) + np.random.default_rng(0).random(count)) / count
    entries = np.searchsorted(np.cumsum(shares), shares.sum() * marks).clip(max=size - 1)
    return entries, shares[entries]
