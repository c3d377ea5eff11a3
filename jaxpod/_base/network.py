"""A small smooth network, and fitting it by least squares."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .tree import Array

# A matrix for each layer, shape (inputs + 1, outputs). The last row is the bias.
Network: TypeAlias = list[Array]


def blank(sizes: list[int], random: np.random.Generator) -> Network:
    """Its last layer is zero, and so is its output."""
    layers = [random.normal(0, (1.5 / a) ** 0.5, (a + 1, b)) for a, b in pairwise(sizes)]
    return [*layers[:-1], 0 * layers[-1]]


def widened(network: Network, width: int, random: np.random.Generator) -> Network:
    """The same function with more hidden units. Nothing reads the new ones yet."""
    wider = blank([len(network[0]) - 1, *[width] * (len(network) - 1), network[-1].shape[1]], random)
    for new, old in zip(wider, map(np.asarray, network), strict=True):
        inputs, outputs = old.shape
        new[:, :outputs] = np.insert(old, [inputs - 1] * (len(new) - inputs), 0, axis=0)
    return wider


def evaluate(network: Network, inputs: Array) -> Array:
    for layer in network[:-1]:
        inputs = activation(inputs @ layer[:-1] + layer[-1])
    return inputs @ network[-1][:-1] + network[-1][-1]


def activation(x: Array) -> Array:
    """A smooth ramp like SiLU, without its exponential."""
    return x * (1 + x * jax.lax.rsqrt(1 + x * x)) / 2


class Fit(NamedTuple):
    """A network, and for each layer the second moments of its gradient's rows and columns."""

    network: Network
    moments: list[tuple[Array, Array]]

    @classmethod
    def of(cls, network: Network) -> "Fit":
        moments = [(np.eye(len(each)) * 1e-20, np.eye(each.shape[1]) * 1e-20) for each in network]
        return cls(network, moments)


def axes_of(fit: Fit) -> list[tuple[np.ndarray, np.ndarray]]:
    """The principal axes of the moments, for `descend`."""

    def axes(moment: Array) -> np.ndarray:
        # A graded ridge orders the axes that the gradients leave free, or round-off would.
        moment = np.asarray(moment, float)
        ridge = 1e-6 * np.trace(moment) * np.linspace(1, 2, len(moment)) / len(moment)
        return np.linalg.eigh(moment + np.diag(ridge))[1]

    return jax.tree.map(axes, fit.moments)


def descend(
    fit: Fit, axes: list[tuple[Array, Array]], loss: Callable[[Network, Any], Array], batches: Any, rate: Array
) -> Fit:
    """One Adam step on each of `batches`, taken along the principal axes of earlier gradients.

    That is SOAP (Vyas and others, 2024), which fits a small network far sooner than Adam alone.
    """
    steps = len(jax.tree.leaves(batches)[0])
    adam = optax.scale_by_adam(b1=0.9, b2=0.97, eps=1e-12)
    # The rate rises and falls, since Adam starts afresh and the last steps set the noise.
    shares = np.minimum(np.arange(1, steps + 1) / (0.1 * steps), np.arange(steps, 0, -1) / (0.9 * steps))

    def step(state: tuple[Network, Any], at: tuple[Any, Array]) -> tuple[tuple, Network]:
        (network, memory), (batch, share) = state, at
        slopes = jax.grad(loss)(network, batch)
        turned = [left.T @ each @ right for each, (left, right) in zip(slopes, axes, strict=True)]
        moves, memory = adam.update(turned, memory)
        network = [
            layer - share * rate * (left @ move @ right.T)
            for layer, move, (left, right) in zip(network, moves, axes, strict=True)
        ]
        return (network, memory), slopes

    (network, _), slopes = jax.lax.scan(step, (fit.network, adam.init(fit.network)), (batches, shares))
    moments = [
        (rows / 2 + jnp.einsum("sab,scb->ac", each, each), columns / 2 + jnp.einsum("sab,sac->bc", each, each))
        for each, (rows, columns) in zip(slopes, fit.moments, strict=True)
    ]
    return Fit(network, moments)
