"""The formulas of the regional law (3) and its value (8), as numbered in docs/method.md."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._base import network
from .._base.network import Network
from .._base.padding import by_step
from .._base.tree import Array, Scalar, numpy_for, pytree, take

GATE = 0.05  # c in (3): the squared distance from the nominal run at which half of N acts


@by_step(state=-2, gain=-3, value=-3, curvature=-3, context=-2)
@pytree
class Riccati:
    """The optimum to second order about the nominal run, stacked by step.

    If infinite there is one step, at the steady state. The gain and the value act on (1, δ), where
    δ is the departure from `state`. If each control is tied to the previous one, the state ends
    with that.
    """

    state: Array  # (size,)
    gain: Array  # (m, 1 + size): the control before clipping is −gain (1, δ)
    value: Array  # (1 + size, 1 + size): the cost to go, as a quadratic form
    curvature: Array  # (m, m): H in (5). A control that is off by e costs eᵀ H e more.
    context: Array  # what the networks are told of the time and the target

    def cost_to_go(self, z: Array) -> Array:
        """By one step's quadratic."""
        departure = jnp.append(1.0, z - self.state)
        return departure @ self.value @ departure


class Schedule(NamedTuple):
    """The parts of a policy that depend on its set-points and parameters."""

    riccati: Any  # a `Riccati`, once the problem has been reduced
    box: Array | None  # (4, m): with parameters, the bounds, a move's reach, and `before`


class Features(NamedTuple):
    """The parts of the law (3) that do not depend on its network."""

    linear: Array  # the Riccati law's control
    inputs: Array  # of the network
    gate: Array

    def control(self, layers: Network, scale: Array) -> Array:
        """Evaluate the law (3), short of bringing its control into the admissible set."""
        return self.linear + self.gate * (scale * network.evaluate(layers, self.inputs))


class ValueFeatures(NamedTuple):
    """The parts of the value (8) that do not depend on its network."""

    riccati: Array
    size: Array  # of the correction
    inputs: Array
    gate: Array

    def value(self, critic: Network) -> Array:
        """Correct the Riccati value by a factor, since it may be off by orders of magnitude."""
        exponent = self.gate * network.evaluate(critic, self.inputs)[0]
        exponent *= jax.lax.rsqrt(1 + (exponent / 12) ** 2)
        return self.riccati + self.size * jnp.expm1(exponent)


@by_step(values=-1)
@pytree
class Scales:
    """The scales that make the networks' inputs and outputs of order one."""

    state: Array  # (windows, size, size): δ @ state has length about one among the starts
    control: Array  # (m,)
    usual: Array  # (m,): the mean control
    floor: Scalar  # D₀ in (3): it opens the gate on the nominal run, or if negative shuts it near
    values: Array  # (steps + 1,): the least size of the value's correction
    fade: Scalar  # φ in (3): one if the Riccati law gives way to the network far out, else zero
    attention: Array | None = None  # the weights of the context's squares in D, if it has a preview

    def features(self, riccati: Riccati, window: Array, x: Array) -> Features:
        departure = x - riccati.state
        z = departure @ self.metric(window)
        linear = -riccati.gain[:, 0] - riccati.gain[:, 1:] @ departure
        pull = (linear - self.usual) / self.control
        inputs = jnp.concatenate([z, pull * jax.lax.rsqrt(1 + pull**2 / 9), riccati.context])
        coming = 0 if self.attention is None else self.attention @ riccati.context**2
        distance = jnp.maximum(jnp.sum(z * z) + coming + self.floor, 0)
        gate = distance / (GATE + distance)
        return Features(linear - self.fade * gate * (linear - self.usual), inputs, gate)

    def price(self, curvature: Array) -> Array:
        """Give the cost of getting the controls wrong by their usual size."""
        return curvature.diagonal() @ self.control**2

    def metric(self, window: Array) -> Array:
        """Give the matrix that scales a departure from the nominal run."""
        return take(self.state, window if len(self.state) > 1 else 0)

    def value_features(self, riccati: Riccati, k: Array, window: Array, x: Array) -> ValueFeatures:
        features, departure = self.features(riccati, window, x), x - riccati.state
        square = departure @ riccati.value[1:, 1:] @ departure
        level = riccati.value[0, 0] + 2 * riccati.value[0, 1:] @ departure
        return ValueFeatures(level + square, abs(square) + self.values[k], *features[1:])

    def balance(self, modes: int) -> Array:
        """Give factors that bring any previous control to the unit of the modes before it."""
        xp = numpy_for(self.state)
        sizes = xp.linalg.norm(self.state[0], axis=1)
        return xp.concatenate([xp.ones(modes), sizes[modes:] / sizes[:modes].min()])

    def jitter(self, modes: int) -> Array:
        """Give rows that mix to a change of scaled length one, mostly along the main axes."""
        xp, balance = numpy_for(self.state), self.balance(modes)
        unscale = xp.linalg.pinv(self.state[0] / balance[:, None], 1e-3)
        lengths = xp.linalg.norm(unscale, axis=1, keepdims=True)
        return unscale * lengths / xp.linalg.norm(lengths) / balance[None]
