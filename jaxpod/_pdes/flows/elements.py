"""Quadratic velocities on triangles, in JAX: their convection, their curl and their values."""

import jax.numpy as jnp
import numpy as np

from ..._base.tree import Array, numpy_for, pytree
from ..._operators.matrices import Sparse


@pytree
class Elements:
    """The triangles, each with a node at its corners and then at the middles of 01, 12 and 02."""

    unknowns: Array  # (2, 6, count): where each velocity is in the state; n for one that is fixed
    origins: Array  # (2, count): the first corner
    inverses: Array  # (2, 2, count): from a step in space to one on the reference triangle

    def gathered(self, y: Array) -> Array:
        """The velocities at each triangle's nodes, shape (2, 6, count)."""
        return numpy_for(y, self).append(y, 0)[self.unknowns]

    def gradients(self, nodal: Array, slopes: Array) -> Array:
        """∂vᵢ/∂xⱼ, shape (j, i, points, count), where the shapes have these `slopes`."""
        along, across = slopes[0][None] @ nodal, slopes[1][None] @ nodal
        return self.inverses[0, :, None, None] * along[None] + (
            self.inverses[1, :, None, None] * across[None]
        )


@pytree
class Convection:
    """The force −∫ (y · ∇y) · φ on each unknown: two gathers around a quadrature. It is f."""

    elements: Elements
    values: Array  # (points, 6): of the shape functions
    slopes: Array  # (2, points, 6): theirs on the reference triangle
    weights: Array  # (points, count)
    assembly: Sparse  # from the triangles' forces, flattened, to the unknowns'

    def on_triangles(self, nodal: Array) -> Array:
        """The forces that these velocities put on each triangle's nodes, shape (2, 6, count)."""
        v, gradients = self.values[None] @ nodal, self.elements.gradients(nodal, self.slopes)
        carried = v[:1] * gradients[0] + v[1:] * gradients[1]
        return -self.values.T[None] @ (self.weights[None] * carried)

    def __call__(self, y: Array) -> Array:
        return self.assembly @ self.on_triangles(self.elements.gathered(jnp.asarray(y))).ravel()


def shapes(s: Array, t: Array) -> Array:
    """The six shape functions at points of the reference triangle, along a new last axis."""
    r = 1 - s - t
    corners = [each * (2 * each - 1) for each in (r, s, t)]
    return numpy_for(s, t).stack([*corners, 4 * r * s, 4 * s * t, 4 * r * t], axis=-1)


def slopes(s: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Their derivatives in s and t, shape (2, points, 6), which central differences get exactly."""
    return np.stack([shapes(s + 1, t) - shapes(s - 1, t), shapes(s, t + 1) - shapes(s, t - 1)]) / 2


def probes(elements: Elements, places: Array, size: int) -> tuple[Array, Array]:
    """The rows that read each component at `places`, (2 p, n), and how far outside each place is.

    That distance is in the coordinates of the nearest triangle, whose polynomial is read.
    """
    xp = numpy_for(elements, places)
    offsets = places.T[:, :, None] - elements.origins[:, None]
    s, t = (elements.inverses[:, :, None] * offsets[None]).sum(axis=1)
    depths = xp.minimum(xp.minimum(s, t), 1 - s - t)
    each, nearest = np.arange(len(places)), depths.argmax(axis=1)
    weights = shapes(s[each, nearest], t[each, nearest]).T
    is_there = (
        xp.asarray(elements.unknowns)[:, :, nearest, None] == np.arange(size)[None, None, None]
    )
    return (is_there * weights[None, :, :, None]).sum(axis=1).reshape(-1, size), -depths.max(axis=1)
