"""The regional law: a Riccati law about a nominal run, plus a network that corrects it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base import network
from ..._base.compiling import precisely
from ..._base.network import Network
from ..._base.tree import Array, Scalar, pytree, take, updated
from ..._objective.controls import Controls, nearest
from ..._objective.costs import Cost, Tracking
from ..._problem import Problem
from ..._reduction.subspace import Subspace
from ..._stepping.plant import step_at
from ..law import Law, Solution
from .family import Family
from .targets import Atlas, blended, chart

GATE = 0.05  # the squared distance from the nominal run at which half the correction acts


@pytree
class Anchor:
    """The optimum to second order about the nominal run, stacked by step; or about the rest.

    Forms and gains act on (1, δ), where δ is the departure from `state`.
    """

    state: Array  # (size,)
    gain: Array  # (m, 1 + size): the control before clipping is −gain (1, δ)
    value: Array  # (1 + size, 1 + size): the cost to go
    curvature: Array  # (m, m): a control that is off by e costs eᵀ curvature e more
    context: Array  # what the networks are told of the time and the target


class View(NamedTuple):
    """A state as the networks see it."""

    linear: Array  # the Riccati law's control
    features: Array
    gate: Array


class Estimate(NamedTuple):
    """The Riccati value of a state, and what the network needs to correct it."""

    riccati: Array
    size: Array
    features: Array
    gate: Array

    def corrected(self, critic: Network) -> Array:
        """By a factor, since the Riccati value may be off by orders of magnitude."""
        exponent = self.gate * network.evaluate(critic, self.features)[0]
        return self.riccati + self.size * jnp.expm1(
            exponent * jax.lax.rsqrt(1 + (exponent / 12) ** 2)
        )


@pytree
class Scales:
    """What makes the networks' inputs and outputs of order one."""

    state: Array  # (windows, size, size): δ @ state has length about one among the starts
    control: Array  # (m,)
    usual: Array  # (m,): the mean control
    floor: Scalar  # the gate's opening on the nominal run. With no end it is zero.
    values: Array  # (steps + 1,): the least size of the value's correction

    def view(self, anchor: Anchor, window: Array, x: Array) -> View:
        departure = x - anchor.state
        z = departure @ take(self.state, window if len(self.state) > 1 else 0)
        linear = -anchor.gain[:, 0] - anchor.gain[:, 1:] @ departure
        pull = (linear - self.usual) / self.control
        features = jnp.concatenate([z, pull * jax.lax.rsqrt(1 + pull**2 / 9), anchor.context])
        distance = jnp.sum(z * z) + self.floor
        return View(linear, features, distance / (GATE + distance))

    def wanted(self, policy: Network, view: View) -> Array:
        """The control before it is brought into the set."""
        return view.linear + view.gate * self.control * network.evaluate(policy, view.features)

    def estimate(self, anchor: Anchor, k: Array, window: Array, x: Array) -> Estimate:
        view, departure = self.view(anchor, window, x), x - anchor.state
        square = departure @ anchor.value[1:, 1:] @ departure
        level = anchor.value[0, 0] + 2 * anchor.value[0, 1:] @ departure
        return Estimate(level + square, abs(square) + self.values[k], view.features, view.gate)


@pytree
class RegionLaw(Law):
    spaces: Subspace  # stacked by window
    window: Array  # (steps + 1,). With no end every stack has one step.
    anchors: Anchor
    scales: Scales
    policy: Network
    critic: Network
    controls: Controls
    dt: Array
    discount: Scalar  # of a value with no end; any other is discounted already
    radii: Array  # (steps + 1, 2): how far the runs went within the modes, and off them
    family: Family  # in the first window's coordinates, for `retuned`
    atlas: Atlas | None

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
        """Zero with no end."""
        return self.window.shape[-1] - 1

    def step_at(self, t: Scalar) -> Array:
        return step_at(t, self.dt, self.steps) if self.steps else jnp.zeros((), jnp.int32)

    def space_at(self, k: Array) -> Subspace:
        return take(self.spaces, self.window[k] if len(self.spaces.modes) > 1 else 0)

    def decide(self, k: Array, x: Array) -> Array:
        """The control at reduced coordinates x."""
        anchor = take(self.anchors, k)
        wanted = self.scales.wanted(self.policy, self.scales.view(anchor, self.window[k], x))
        return nearest(self.controls, wanted, anchor.curvature)

    def __call__(self, y: Array, t: Array) -> Array:
        k = self.step_at(t)
        return self.decide(k, self.space_at(k).encode(y))

    def value(self, y: Array, t: Scalar) -> Array:
        def at_step(k: Array) -> Array:
            x = self.space_at(k).encode(y)
            return self.scales.estimate(take(self.anchors, k), k, self.window[k], x).corrected(
                self.critic
            )

        k = self.step_at(t)
        if not self.steps:
            return jnp.exp(-self.discount * t) * at_step(k)
        now, later = jax.lax.map(at_step, jnp.stack([k, k + 1]))
        return now + jnp.clip(t / self.dt - k.astype(float), 0, 1) * (later - now)

    def is_outside(self, y: Array, t: Array) -> Array:
        k = self.step_at(t)
        space = self.space_at(k)
        x = space.encode(y)
        z = (x - self.anchors.state[k]) @ self.scales.state[self.window[k]]
        distances = jnp.stack([jnp.linalg.norm(z), jnp.linalg.norm(y - space.decode(x))])
        return ~jnp.all(distances <= self.radii[k])

    def decode(self, x: Array, t: Scalar) -> Array:
        k = self.step_at(t)
        unscale = jnp.linalg.pinv(self.scales.state[self.window[k]])
        return self.space_at(k).decode(self.anchors.state[k] + self.radii[k, 0] / 2 * x @ unscale)

    @precisely
    def aimed(self, target: Any) -> "RegionLaw":
        if self.atlas is None:
            return super().aimed(target)  # type: ignore[return-value]
        return updated(self, anchors=blended(self.atlas.weights(target), self.atlas.anchors))

    def retuned(self, problem: Problem) -> Solution:
        from .method import carry_on  # The method makes laws, and so imports this module.

        return carry_on(self, problem)

    def lifted(self, space: Subspace, cost: Tracking | Cost) -> "RegionLaw":
        centres, modes, duals = map(np.asarray, jax.tree.leaves(self.spaces))
        spaces = Subspace(space.decode(centres), modes @ space.modes, duals @ space.duals)
        # A reduced norm says little of a Euclidean one, so the modes' mean length converts.
        stretch = np.sqrt(np.mean(np.sum(space.modes**2, axis=1)))
        atlas = self.atlas
        if atlas is not None:
            assert isinstance(cost, Tracking)
            nodes = (
                space.decode(atlas.nodes)
                if cost.output is None
                else atlas.nodes + cost.output @ space.centre
            )
            atlas = updated(chart(nodes), anchors=atlas.anchors)
        return updated(self, spaces=spaces, radii=self.radii * np.array([1, stretch]), atlas=atlas)

    def describe(self) -> str:
        length = f"{self.steps} steps" if self.steps else "no end"
        hidden = f"{len(self.policy) - 1} × {self.policy[0].shape[-1]}"
        return f"{length}, {self.modes} modes, network {hidden}"
