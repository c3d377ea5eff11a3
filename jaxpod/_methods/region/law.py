"""The regional law: a Riccati law about a nominal run, plus a network that corrects it.

Equations are numbered as in docs/method.md.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base import network
from ..._base.compiling import precisely
from ..._base.network import Network
from ..._base.tree import Array, Scalar, numpy_for, pytree, static, take, updated
from ..._objective.controls import Controls, nearest
from ..._objective.costs import Cost, Tracking
from ..._reduction.subspace import Subspace
from ..._stepping.partition import Partition
from ..._stepping.plant import step_at
from ..law import Law
from .family import Family
from .spline import Spline, blended, through

GATE = 0.05  # c in (3): the squared distance from the nominal run at which half of N acts


@pytree
class Riccati:
    """The optimum to second order about the nominal run, stacked by step.

    With no end there is one step, at the steady state. The gain and the value act on (1, δ), where
    δ is the departure from `state`.
    """

    state: Array  # (size,)
    gain: Array  # (m, 1 + size): the control before clipping is −gain (1, δ)
    value: Array  # (1 + size, 1 + size): the cost to go, as a quadratic form
    curvature: Array  # (m, m): H in (5). A control that is off by e costs eᵀ H e more.
    context: Array  # what the networks are told of the time and the target


class Features(NamedTuple):
    """The parts of the law (3) that do not depend on its network."""

    linear: Array  # the Riccati law's control
    inputs: Array  # of the network
    gate: Array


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


@pytree
class Scales:
    """The scales that make the networks' inputs and outputs of order one."""

    state: Array  # (windows, size, size): δ @ state has length about one among the starts
    control: Array  # (m,)
    usual: Array  # (m,): the mean control
    floor: Scalar  # the gate's opening on the nominal run. With no end it is zero.
    values: Array  # (steps + 1,): the least size of the value's correction

    def features(self, riccati: Riccati, window: Array, x: Array) -> Features:
        departure = x - riccati.state
        z = departure @ take(self.state, window if len(self.state) > 1 else 0)
        linear = -riccati.gain[:, 0] - riccati.gain[:, 1:] @ departure
        pull = (linear - self.usual) / self.control
        inputs = jnp.concatenate([z, pull * jax.lax.rsqrt(1 + pull**2 / 9), riccati.context])
        distance = jnp.sum(z * z) + self.floor
        return Features(linear, inputs, distance / (GATE + distance))

    def control_from(self, policy: Network, features: Features) -> Array:
        """Evaluate the law (3), short of bringing its control into the admissible set."""
        correction = self.control * network.evaluate(policy, features.inputs)
        return features.linear + features.gate * correction

    def value_features(self, riccati: Riccati, k: Array, window: Array, x: Array) -> ValueFeatures:
        features, departure = self.features(riccati, window, x), x - riccati.state
        square = departure @ riccati.value[1:, 1:] @ departure
        level = riccati.value[0, 0] + 2 * riccati.value[0, 1:] @ departure
        return ValueFeatures(level + square, abs(square) + self.values[k], *features[1:])

    @property
    def jitter(self) -> Array:
        """Rows that mix to a change of scaled length one, mostly along the family's main axes."""
        xp = numpy_for(self.state)
        unscale = xp.linalg.pinv(self.state[0], 1e-3)
        lengths = xp.linalg.norm(unscale, axis=1, keepdims=True)
        return unscale * lengths / xp.linalg.norm(lengths)


@pytree
class RegionLaw(Law):
    spaces: Subspace  # stacked by window
    window: Array  # (steps + 1,). With no end every stack has one step.
    riccati: Riccati
    scales: Scales
    policy: Network  # N in (3)
    critic: Network  # M in (8)
    controls: Controls
    dt: Array
    discount: Scalar  # of a value with no end; any other is discounted already
    radii: Array  # (steps + 1, 2): how far the runs went within the modes, and off them
    family: Family  # in the first window's coordinates, for `retune`
    spline: Spline | None  # of `riccati`, over the targets
    partition: Partition | None = static(default=None)  # of the reduced step, for `retune`

    @property
    def size(self) -> int:
        return self.spaces.modes.shape[-1]

    @property
    def inputs(self) -> int:
        return self.scales.control.shape[-1]

    @property
    def modes(self) -> int:
        return self.spaces.size

    @property
    def steps(self) -> int:
        """The number of steps, or zero with no end."""
        return self.window.shape[-1] - 1

    def step_at(self, t: Scalar) -> Array:
        return step_at(t, self.dt, self.steps) if self.steps else jnp.zeros((), jnp.int32)

    def space_at(self, k: Array) -> Subspace:
        return take(self.spaces, self.window[k] if len(self.spaces.modes) > 1 else 0)

    def decide(self, k: Array, x: Array) -> Array:
        """Give step k's control at the reduced coordinates x."""
        riccati = take(self.riccati, k)
        features = self.scales.features(riccati, self.window[k], x)
        wanted = self.scales.control_from(self.policy, features)
        return nearest(self.controls, wanted, riccati.curvature)

    def __call__(self, y: Array, t: Array) -> Array:
        k = self.step_at(t)
        return self.decide(k, self.space_at(k).encode(y))

    def value(self, y: Array, t: Scalar) -> Array:
        def at_step(k: Array) -> Array:
            riccati, x = take(self.riccati, k), self.space_at(k).encode(y)
            return self.scales.value_features(riccati, k, self.window[k], x).value(self.critic)

        k = self.step_at(t)
        if not self.steps:
            return jnp.exp(-self.discount * t) * at_step(k)
        now, later = jax.lax.map(at_step, jnp.stack([k, k + 1]))
        return now + jnp.clip(t / self.dt - k.astype(float), 0, 1) * (later - now)

    def is_outside(self, y: Array, t: Array) -> Array:
        k = self.step_at(t)
        space = self.space_at(k)
        x = space.encode(y)
        z = (x - self.riccati.state[k]) @ self.scales.state[self.window[k]]
        distances = jnp.stack([jnp.linalg.norm(z), jnp.linalg.norm(y - space.decode(x))])
        return ~jnp.all(distances <= self.radii[k])

    def decode(self, x: Array, t: Scalar) -> Array:
        k = self.step_at(t)
        unscale = jnp.linalg.pinv(self.scales.state[self.window[k]])
        return self.space_at(k).decode(self.riccati.state[k] + self.radii[k, 0] / 2 * x @ unscale)

    @precisely
    def aimed(self, target: Any) -> "RegionLaw":
        if self.spline is None:
            return super().aimed(target)  # type: ignore[return-value]
        return updated(self, riccati=blended(self.spline.weights(target), self.spline.values))

    def lifted(self, space: Subspace, cost: Tracking | Cost) -> "RegionLaw":
        centres, modes, duals = map(np.asarray, jax.tree.leaves(self.spaces))
        spaces = Subspace(space.decode(centres), modes @ space.modes, duals @ space.duals)
        # A reduced norm says little of a Euclidean one, so the modes' mean length converts.
        stretch = np.sqrt(np.mean(np.sum(space.modes**2, axis=1)))
        if (spline := self.spline) is not None:
            assert isinstance(cost, Tracking)
            C, nodes = cost.output, spline.nodes
            nodes = space.decode(nodes) if C is None else nodes + C @ space.centre
            spline = through(nodes, spline.values)
        radii = self.radii * np.array([1, stretch])
        return updated(self, spaces=spaces, radii=radii, spline=spline)

    def describe(self) -> str:
        length = f"{self.steps} steps" if self.steps else "no end"
        hidden = f"{len(self.policy) - 1} × {self.policy[0].shape[-1]}"
        return f"{length}, {self.modes} modes, network {hidden}"
