"""Hyper-reduction: what f adds to the linearised step, as a polynomial in each frame.

Unlike DEIM, a fit of the projected step itself covers its substeps too, and leaves a controller
that does not need f.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._base.tree import Array, cached_arrays, pytree, static
from .frames import Frames


@pytree
class Correction:
    """Cubic in the first `rank` coordinates, and quadratic wherever a control is involved."""

    coefficients: Array  # (steps, size + 1, monomials): for the next state, then the cost
    rank: int = static()

    def __call__(self, frames: Frames, k: Array, x: Array, u: Array) -> Array:
        radii = frames.control_radii[k]
        scaled = (u - frames.control_centres[k]) / jnp.where(radii > 0, radii, 1)
        # Held constant beyond where it was fitted, because a cubic extrapolates wildly.
        variables = jnp.clip(jnp.concatenate([jnp.ones(1), x[: self.rank], scaled]), -1, 1)
        first, second, third = _monomials(self.rank, len(u))
        return self.coefficients[k] @ (variables[first] * variables[second] * variables[third])


def fit_correction(
    missed: Callable[[Array, Array, Array], Array], frames: Frames, rank: int
) -> Correction:
    """Fit `missed(k, x, u)` by least squares, on the same points of each frame."""
    (steps, inputs), size = frames.control_centres.shape, frames.axes.shape[1]
    points, solver = _design(rank, inputs)
    states = np.pad(points[:, :rank], ((0, 0), (0, size - rank)))

    def fit(k: Array) -> Array:
        controls = (
            frames.control_centres[k][None] + points[:, rank:] * frames.control_radii[k][None]
        )
        return (solver @ jax.vmap(missed, (None, 0, 0))(k, states, controls)).T

    return Correction(jax.lax.map(jax.checkpoint(fit, prevent_cse=False), jnp.arange(steps)), rank)


def _monomials(rank: int, inputs: int) -> np.ndarray:
    """Shape (3, monomials): three indices into (1, x, u). Saved files depend on this order."""
    triples = itertools.combinations_with_replacement(range(1 + rank + inputs), 3)
    return np.array([triple for triple in triples if triple[0] == 0 or triple[2] <= rank]).T


@cached_arrays(None)
def _design(rank: int, inputs: int) -> tuple[np.ndarray, np.ndarray]:
    monomials = _monomials(rank, inputs)
    half = np.random.default_rng(0).uniform(-1, 1, (monomials.shape[1] + 8, rank + inputs))
    # Crowded towards the centre, as the ensemble is.
    half *= np.linspace(0.2, 1, len(half))[:, None]
    points = np.concatenate([half, -half])
    variables = np.pad(points, ((0, 0), (1, 0)), constant_values=1)
    return points, np.linalg.pinv(variables[:, monomials].prod(axis=1))
