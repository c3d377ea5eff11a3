"""The nonlinear part of a fitted step: features of z = (x, u), and their weighted sum."""

import jax.numpy as jnp
import numpy as np

from .._base.tree import Array, numpy_for, pytree

_KNOTS = np.linspace(-1.5, 1.5, 5)  # of a pointwise function, in twice the unknowns' usual size


@pytree
class Kernels:
    """Gaussians of z, each less one, so that wide ones lose no digits in float32."""

    scales: Array  # (len(z),): the inverse of each entry's length scale
    centres: Array  # (count, len(z)), already scaled

    def __call__(self, rows: Array) -> Array:
        xp, rows = numpy_for(self, rows), rows * self.scales[None]
        halves = xp.sum(rows**2, axis=1)[:, None] / 2 + xp.sum(self.centres**2, axis=1)[None] / 2
        return xp.expm1(rows @ self.centres.T - halves)


@pytree
class Pointwise:
    """A few functions of each of some unknowns, projected back on the modes.

    A PDE's nonlinearity is the same at every node, so these need far fewer runs than kernels do.
    """

    points: Array  # (len(z), count): from z to those unknowns, half way through the step
    tests: Array  # (count, modes)

    def __call__(self, rows: Array) -> Array:
        xp, values = numpy_for(self, rows), rows @ self.points
        bends = xp.sqrt(1 + (values[:, None] - _KNOTS[None, :, None]) ** 2) - 1
        return (bends.reshape(-1, len(self.tests)) @ self.tests).reshape(len(rows), -1)


@pytree
class Products:
    """Products of the leading modes and the inputs, as where a control sets a flow or a field.

    Over a whole step such an input acts twice, so its square is among them.
    """

    states: Array  # (len(z), count): from z to those modes, scaled
    inputs: Array  # (len(z), m)

    def __call__(self, rows: Array) -> Array:
        xp, u = numpy_for(self, rows), rows @ self.inputs
        left, right = np.triu_indices(u.shape[1])
        powers = xp.hstack([u, u[:, left] * u[:, right]])
        x = xp.hstack([xp.ones((len(rows), 1)), rows @ self.states])
        return (x[:, :, None] * powers[:, None]).reshape(len(rows), -1)


@pytree
class Nonlinearity:
    """A weighted sum of features, which holds only within a box around the runs.

    Beyond it, the step goes on by a linear map under which nothing grows.
    """

    mean: Array  # (len(z),): the features' origin
    kinds: tuple[Pointwise | Kernels | Products, ...]
    weights: Array  # (features, modes)
    box: Array  # (2, modes)
    beyond: Array  # (modes, modes): that map, less the step's own linear part
    parameters: Array  # (q,): the last entries of z, once they are fixed

    def of_rows(self, rows: Array) -> Array:
        xp, (x, u) = (
            numpy_for(self, rows),
            (rows[:, : len(self.beyond)], rows[:, len(self.beyond) :]),
        )
        inside = xp.clip(x, self.box[:1], self.box[1:])
        z = xp.hstack([inside, u, xp.tile(self.parameters, (len(u), 1))]) - self.mean[None]
        features = xp.hstack([kind(z) for kind in self.kinds])
        return features @ self.weights + (x - inside) @ self.beyond

    def __call__(self, x: Array, u: Array) -> Array:
        return self.of_rows(jnp.concatenate([x, u])[None])[0]
