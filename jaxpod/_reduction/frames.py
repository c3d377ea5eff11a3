"""The reduced coordinates at each time step, scaled so that the grid covers [−1, 1]."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._base.tree import Array, Index, pytree, small_product
from .._operators import matrices
from .._operators.matrices import Matrix

_DEVIATIONS = 3.0  # to the grid's edge: all but a few runs in a thousand
_VARIANCE_FLOOR = 1e-3  # of the widest axis's: a flat frame would put any disturbed run outside


@pytree
class Frames:
    """y ≈ centres[k] + (axes[k] x) · modes[window[k]], for k from 0 to steps."""

    modes: Array  # (windows, size, n)
    duals: Array  # the modes times the inner product's matrix
    window: Array  # (steps + 1,)
    centres: Array  # (steps + 1, n)
    axes: Array  # (steps + 1, size, size)
    inverse_axes: Array
    control_centres: Array  # (steps, m): the controls in use are within `control_radii` of these
    control_radii: Array

    def encode(self, k: Index, y: Array) -> Array:
        weights = small_product(self.duals[self.window[k]], y - self.centres[k])
        return small_product(self.inverse_axes[k], weights)

    def encode_change(self, k: Array, change: Array) -> Array:
        return self.inverse_axes[k] @ (self.duals[self.window[k]] @ change)

    def decode(self, k: Index, x: Array) -> Array:
        return self.centres[k] + (self.axes[k] @ x) @ self.modes[self.window[k]]


def whitened_frames(
    centres: np.ndarray,
    deviations: np.ndarray,
    controls: np.ndarray,
    modes: list[Array],
    window: np.ndarray,
    inner: Matrix,
) -> Frames:
    """Frames along the principal axes of an ensemble, widest first.

    `deviations` (steps + 1, members, n) are from `centres`; `controls` is (steps, members, m).
    """
    stacked = np.stack(modes)
    duals = matrices.apply(inner, stacked)
    members = np.stack([each @ duals[w].T for each, w in zip(deviations, window, strict=True)])
    variances, directions = _principal_axes(members)
    # An ensemble that starts from one point takes its first frame's size from the second.
    widest = np.append(variances[:2, 0].max(), variances[1:, 0])
    widest = np.maximum(widest, 1e-12 * widest.max())
    floor = _VARIANCE_FLOOR * np.where(widest > 0, widest, 1)
    radii = _DEVIATIONS * np.sqrt(np.maximum(variances, floor[:, None]))[:, None]
    # Where a bound holds some runs back, they lie far beyond the spread of the rest.
    radii = np.maximum(radii, abs(members @ directions).max(axis=1, keepdims=True))
    return Frames(
        modes=stacked,
        duals=duals,
        window=window,
        centres=centres,
        axes=directions * radii,
        inverse_axes=(directions / radii).swapaxes(1, 2),
        control_centres=controls.mean(axis=1),
        control_radii=_DEVIATIONS * controls.std(axis=1),
    )


def _principal_axes(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each time: the variances of the `members`, falling, and their directions as columns."""
    count = members.shape[1]
    variances, directions = np.linalg.eigh(members.swapaxes(1, 2) @ members / count)
    # Round-off decides an eigenvector's sign, and so would the device. Each is turned towards one
    # fixed, irregular mixture of the members instead.
    mixture = np.sin(np.arange(1.0, count + 1) ** 2) @ members
    directions *= np.where(mixture[:, None] @ directions < 0, -1, 1)
    return variances[:, ::-1], directions[:, :, ::-1]


def aligned(frames: Frames, push: Array, rank: int) -> Frames:
    """Turn the first `rank` coordinates so that, among them, `push` moves only the last.

    The ensemble is round in whitened coordinates, so the grid covers it at any angle.
    """
    last = jnp.eye(rank)[-1]

    def turn(k: Array) -> Array:
        moved = frames.encode_change(k, push)[:rank]
        length = jnp.max(jnp.abs(moved))
        moved = jnp.where(length > 0, moved / jnp.where(length > 0, length, 1), last)
        unit = moved / jnp.linalg.norm(moved) * jnp.where(moved[-1] < 0, -1, 1)
        # The smallest rotation that does it: none at all for frames that are aligned already.
        halfway = unit + last
        change = 2 * jnp.outer(last, unit) - jnp.outer(halfway, halfway) / halfway[-1]
        size = frames.axes.shape[1]
        return jnp.eye(size) + jnp.pad(change, (0, size - rank))

    turns = jax.lax.map(turn, jnp.arange(len(frames.window)))
    return dataclasses.replace(
        frames, axes=frames.axes @ turns.mT, inverse_axes=turns @ frames.inverse_axes
    )
