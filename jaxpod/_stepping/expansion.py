"""A step's dynamics to first order, and its cost to second, along chosen directions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._base.tree import Array, Index
from .plant import Plant


def responses(plant: Plant, k: Index, y: Array, u: Array, directions: Array) -> tuple[Array, Array]:
    """The step's path, and its change along each direction and input: (nodes, count + m, n)."""
    count, inputs = len(directions), plant.inputs
    changes = jnp.pad(directions, ((0, inputs), (0, 0))), jnp.eye(count + inputs, inputs, -count)

    def respond(*change: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda y, u: plant.path(k, y, u), (y, u), change)

    return jax.vmap(respond, out_axes=(None, 1))(*changes)


def expand(plant: Plant, k: Index, y: Array, u: Array, directions: Array) -> tuple[Array, ...]:
    """The next state, its change (count + m, n), and half the cost's Gauss-Newton Hessian."""
    path, changes = responses(plant, k, y, u, directions)
    count, inputs = len(directions), plant.inputs
    efforts = jnp.eye(count + inputs, inputs, -count)

    def at_node(y: Array, change: Array, t: Array, weight: Array) -> Array:
        def running(z: Array) -> Array:
            return weight * plant.cost.running(z[:-inputs], z[-inputs:], t)

        return curvature(running, jnp.append(y, u), jnp.concatenate([change, efforts], axis=1))

    times, weights = plant.quadrature(k)
    bend = jnp.sum(jax.vmap(at_node)(path, changes, times, weights), axis=0)
    return path[-1], changes[-1], bend


def slopes(function: Callable[..., Array], point: Array, rows: Array) -> tuple[Array, Array]:
    """A function's value, and its change along each row."""
    return jax.vmap(lambda row: jax.jvp(function, (point,), (row,)), out_axes=(None, 0))(rows)


def curvature(function: Callable[[Array], Array], point: Array, directions: Array) -> Array:
    """Half the Hessian of a scalar function, between the rows of `directions`."""
    return directions @ slopes(jax.grad(function), point, directions)[1].T / 2
