"""A small smooth network, and its fit to examples."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .tree import Array, Scalar, numpy_for

# A matrix for each layer, shape (inputs + 1, outputs). The last row is the bias.
Network: TypeAlias = list[Array]

_INPUTS = 32  # that those of a fit are rounded up to
_SINGLE = np.float32  # for every fit: it is twice as quick, and a batch's noise dwarfs round-off
_RECENT = 32  # gradients, from whose second moments the next descent takes its axes


def blank(sizes: list[int], seed: Any) -> Network:
    """Make a network with layers of these sizes, whose output is zero everywhere."""
    random, hidden = np.random.default_rng(seed), pairwise(sizes[:-1])
    layers = [random.normal(0, (1.5 / a) ** 0.5, (a + 1, b)) for a, b in hidden]
    return [*layers, np.zeros((sizes[-2] + 1, sizes[-1]))]


def inputs_for_fit(inputs: Array) -> Array:
    """Pad a network's inputs with zeros, so that one compiled fit serves many problems."""
    spare = [(0, 0)] * (inputs.ndim - 1) + [(0, -inputs.shape[-1] % _INPUTS)]
    return numpy_for(inputs).pad(inputs, spare).astype(_SINGLE)


def for_fit(network: Network) -> Network:
    """Give the network that reads `inputs_for_fit`."""
    xp = numpy_for(network)
    first, *rest = (xp.asarray(layer, _SINGLE) for layer in network)
    return [xp.vstack([inputs_for_fit(first[:-1].T).T, first[-1:]]), *rest]


def from_fit(network: Network, inputs: int) -> Network:
    """Undo `for_fit`."""
    xp = numpy_for(network)
    first, *rest = (xp.asarray(layer, jax.dtypes.canonicalize_dtype(float)) for layer in network)
    return [xp.vstack([first[:inputs], first[-1:]]), *rest]


def evaluate(network: Network, inputs: Array) -> Array:
    for layer in network[:-1]:
        inputs = activation(inputs @ layer[:-1] + layer[-1])
    return inputs @ network[-1][:-1] + network[-1][-1]


@jax.custom_jvp
def activation(x: Array) -> Array:
    """Apply a smooth ramp like SiLU, which needs no exponential."""
    return x * (1 + x * jax.lax.rsqrt(1 + x * x)) / 2


@activation.defjvp
def _activation_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Give the slope as one factor, where JAX would keep four arrays for the reverse pass."""
    (x,), (change,) = primals, tangents
    root = jax.lax.rsqrt(1 + x * x)
    return x * (1 + x * root) / 2, change * ((1 + x * root * (1 + root * root)) / 2)


class FitState(NamedTuple):
    """A network, and for each layer the second moments of its gradient's rows and columns."""

    network: Network
    moments: list[tuple[Array, ...]]

    @classmethod
    def of(cls, network: Network) -> "FitState":
        return cls(
            network,
            [tuple(np.zeros((n, n), _SINGLE) for n in layer.shape) for layer in network],
        )


def descend(
    fit: FitState, error: Callable[[Network, Any], Array], examples: Any, picks: Array, rate: Scalar
) -> FitState:
    """Lower the mean `error` of the examples, by Adam along the gradients' principal axes.

    That is SOAP (Vyas and others, 2024), which fits a small network far sooner than Adam alone.
    `picks` has a row of uniform numbers for each step, which choose its batch.
    """
    steps, axes = len(picks), jax.tree.map(_principal_axes, fit.moments)
    adam = optax.scale_by_adam(b1=0.9, b2=0.97, eps=1e-12)
    # The rate rises and falls, since Adam starts afresh and the last steps set the noise.
    rates = rate * np.interp(np.arange(steps), [-1, steps / 10, steps], [0, 1, 0])

    def loss(network: Network, picks: Array) -> Array:
        batch = jax.tree.map(lambda part: part[(len(part) * picks).astype(jnp.uint32)], examples)
        return jnp.mean(jax.vmap(error, (None, 0))(network, batch))

    def step(state: tuple[Network, Any], at: tuple[Array, Array]) -> tuple[tuple, Network]:
        (network, memory), (picks, rate) = state, at
        slopes = jax.grad(loss)(network, picks)
        turned = [left.T @ each @ right for each, (left, right) in zip(slopes, axes, strict=True)]
        moves, memory = adam.update(turned, memory)
        network = [
            layer - rate * (left @ move @ right.T)
            for layer, move, (left, right) in zip(network, moves, axes, strict=True)
        ]
        return (network, memory), slopes

    (network, _), slopes = jax.lax.scan(
        step, (fit.network, adam.init(fit.network)), (picks, rates.astype(_SINGLE))
    )
    moments: list[tuple[Array, ...]] = [
        (left / 2 + jnp.einsum("sab,scb->ac", G, G), right / 2 + jnp.einsum("sab,sac->bc", G, G))
        for G, (left, right) in zip((G[-_RECENT:] for G in slopes), fit.moments, strict=True)
    ]
    return FitState(network, moments)


class Annealing(NamedTuple):
    """A whole fit, by several descents at falling rates."""

    descents: int = 16
    steps: int = 100
    batch: int = 128
    rate: float = 0.012

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the uniform numbers that pick the batches."""
        return self.descents, self.steps, self.batch

    def fitted(
        self, network: Network, error: Callable[[Network, Any], Array], examples: Any, picks: Array
    ) -> Network:
        def again(fit: FitState, at: tuple[Array, Array]) -> tuple[FitState, None]:
            return descend(fit, error, examples, *at), None

        rates = self.rate * np.linspace(1, 0.1, self.descents)
        return jax.lax.scan(again, FitState.of(network), (picks, rates))[0].network


@jax.jit
def _principal_axes(moment: Array) -> Array:
    # A graded ridge orders the axes that the gradients leave free, or round-off would.
    ridge = np.diag(np.linspace(1e-6, 2e-6, len(moment), dtype=moment.dtype) / len(moment))
    scaled = moment / (jnp.trace(moment) + jnp.finfo(moment.dtype).tiny)
    return jax.lax.linalg.eigh(jnp.add(scaled, ridge), symmetrize_input=False)[0]
