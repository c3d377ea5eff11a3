"""Policy evaluation: the Bellman equation along an ensemble of reduced runs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.compiling import compiled
from ..._base.devices import shard
from ..._base.network import Network
from ..._base.tree import Array, Index, Scalar, pytree, take, updated
from ..._objective.controls import Interval, bounds, nearest, relaxed
from ..._stepping.expansion import off_zero
from ..._stepping.plant import Plant
from ...hjb._search import quadratic_minimiser
from .law import Anchor, Scales, View
from .targets import blended

_STEEPEST = 100  # the value's relative slope is cut off here: beyond lies chaos, not information


@pytree
class Reduced:
    """The reduced problem, for every window and target."""

    plants: Plant  # stacked by window
    changes: Array | None  # (windows, windows, size, size): from one window's modes to another's
    window: Array  # (steps + 1,)
    anchors: Anchor  # stacked by target, then by step
    goals: tuple[Array, Array] | None  # by target: the cost's `targets` and `hold`
    scales: Scales
    spread: Array | None  # (size, size): how a disturbance moves the next state
    decay: Array  # (steps,): the discount that stationary anchors leave out, or ones
    limit: Scalar  # of the scaled distance from the nominal run. A run stands still beyond it.


class Draws(NamedTuple):
    starts: Array  # (runs, size)
    aims: Array  # (runs, targets): the weights of the nodes
    disturbance: Array | None  # (runs, steps, size)
    length: Index  # the steps to run. Short of the end, the Riccati value stands for the rest.
    costate_decay: Scalar  # the share of the value's gradient that each step passes back: 1 for all


class Runs(NamedTuple):
    """Each has the leading shape (runs, steps)."""

    states: Array
    views: View
    costs: Array  # from each step to the end
    slopes: Array  # of those, in the state: the value's gradient along the characteristic
    better: Array  # the Bellman minimiser, before it is clipped
    gains: Array  # what that promises to save
    is_lost: Array
    is_used: Array  # neither lost nor beyond the length

    @property
    def distances(self) -> np.ndarray:
        """From the nominal run, as `Scales.state` measures them."""
        return np.linalg.norm(self.views.features[..., : self.states.shape[-1]], axis=-1)


def anchor_at(reduced: Reduced, aim: Array, k: Array) -> Anchor:
    anchors = reduced.anchors
    here = jax.tree.map(lambda leaf: leaf[:, jnp.minimum(k, leaf.shape[1] - 1)], anchors)
    return blended(aim, here) if len(aim) > 1 else take(here, 0)


@compiled(is_hot=True)
def evaluate(reduced: Reduced, policy: Network, draws: Draws) -> Runs:
    """Run the law forwards, and carry the value's gradient back."""

    first = take(reduced.plants, 0)  # Once, or each step would copy it.

    def along(start: Array, aim: Array, disturbance: Array | None) -> Runs:
        return _Characteristic(reduced, first, policy, aim, disturbance, *draws[3:]).solve(start)

    return shard(lambda batch: jax.vmap(along)(*batch), draws[:3], 0)


class _Characteristic(NamedTuple):
    """One run of the law. Its last four fields are those of `Draws`."""

    reduced: Reduced
    first: Plant  # of the first window
    policy: Network
    aim: Array
    disturbance: Array | None
    length: Any
    costate_decay: Scalar

    def solve(self, start: Array) -> Runs:
        steps = jnp.arange(self.first.steps)
        carry = start, jnp.zeros(()), len(steps) + jnp.zeros((), int)
        (final, _, lost_at), (views, *run) = _scan(self.advance, carry, steps, self.length)
        end, is_lost = jax.value_and_grad(self.terminal)(off_zero(final)), steps >= lost_at
        _, found = _scan(self.retreat, end, (steps, *run, is_lost), self.length, reverse=True)
        to_go, slopes, better, gains = found
        is_used = ~is_lost & (steps < self.length)
        return Runs(run[0], views, to_go, slopes, better, gains, is_lost, is_used)

    def advance(self, carry: tuple[Array, Array, Array], k: Array) -> tuple[tuple, tuple]:
        """A run that is lost stands still, and pays its last step's cost again and again."""
        (x, last_cost, lost_at), anchor = carry, self.anchor(k)
        u, view = self.decide(k, x)
        applied = nearest(self.first.controls, u, anchor.curvature)
        after, cost = self.step(k, x, applied)
        distance = jnp.linalg.norm((after - anchor.state) @ self.metric(k))
        is_lost = (lost_at < k) | ~((distance < self.reduced.limit) & jnp.isfinite(cost))
        after, cost = jnp.where(is_lost, x, after), jnp.where(is_lost, last_cost, cost)
        lost_at = jnp.where(is_lost, jnp.minimum(k, lost_at), lost_at)
        return (after, cost, lost_at), (view, x, u, applied, cost)

    def retreat(self, ahead: tuple[Array, Array], at: tuple) -> tuple[tuple, tuple]:
        """The cost to go and its gradient, one step back; and the Bellman minimiser there."""
        (to_go, slope), (k, x, u, applied, cost, is_lost) = ahead, at
        anchor, to_go = self.anchor(k), to_go + cost
        _, through_step = jax.vjp(lambda x, u: self.step(k, x, u), off_zero(x), off_zero(applied))
        costate = self.costate_decay * (slope - self.noise_in_slope(k))
        by_state, by_control = through_step((costate, jnp.ones(())))
        H = anchor.curvature * self.reduced.decay[k]
        # For a finite set, the slope is carried from the member applied to the law's own control.
        by_control = jnp.where(is_lost, 0, by_control + 2 * H @ (u - applied))
        slope = by_state + jax.vjp(lambda x: self.decide(k, x)[0], x)[1](by_control)[0]
        # A lost run's cost goes on as a quadratic's would, which tells earlier steps the way back.
        departure = x - anchor.state
        outwards = self.metric(k) @ (departure @ self.metric(k))
        outwards *= 2 * abs(to_go) / (outwards @ departure + 1e-30)
        size = abs(to_go) + abs(departure @ anchor.value[1:, 1:] @ departure)
        slope = clipped_slope(jnp.where(is_lost, outwards, slope), departure, size)
        better = _minimiser(by_control / 2, H, u, self.box, self.reduced.scales.control)
        return (to_go, slope), (to_go, slope, *better)

    def decide(self, k: Array, x: Array) -> tuple[Array, View]:
        scales = self.reduced.scales
        view = scales.view(self.anchor(k), self.reduced.window[k], x)
        return jnp.clip(scales.wanted(self.policy, view), *bounds(self.box)), view

    def step(self, k: Array, x: Array, u: Array) -> tuple[Array, Array]:
        push = None if self.disturbance is None else self.disturbance[k]
        after, cost = self.plant(k).step(k, x, u, push)
        changes, window = self.reduced.changes, self.reduced.window
        return after if changes is None else after @ changes[window[k], window[k + 1]], cost

    def terminal(self, x: Array) -> Array:
        plant, anchor = self.plant(self.first.steps), self.anchor(self.length)
        z = jnp.append(1.0, x - anchor.state)
        riccati = z @ anchor.value @ z
        if plant.tail is not None:
            return plant.discounted(plant.dt * self.length.astype(float)) * riccati
        return jnp.where(self.length < plant.steps, riccati, plant.terminal_cost(x))

    def noise_in_slope(self, k: Array) -> Scalar:
        """Most of what step k's disturbance adds to the value's gradient. Its mean is zero."""
        if self.disturbance is None or self.reduced.spread is None:
            return 0.0
        P = self.anchor(k + 1).value[1:, 1:] * self.reduced.decay[k]
        return 2 * P @ (self.reduced.spread @ self.disturbance[k])

    def plant(self, k: Index) -> Plant:
        reduced = self.reduced
        plant = self.first if reduced.changes is None else take(reduced.plants, reduced.window[k])
        if reduced.goals is None:
            return plant
        targets, hold = blended(self.aim, reduced.goals)
        return updated(plant, cost=updated(plant.cost, targets=targets, hold=hold))

    def anchor(self, k: Array) -> Anchor:
        return anchor_at(self.reduced, self.aim, k)

    def metric(self, k: Array) -> Array:
        return self.reduced.scales.state[self.reduced.window[k]]

    @property
    def box(self) -> Interval:
        return relaxed(self.first.controls)


def clipped_slope(slope: Array, departure: Array, size: Array) -> Array:
    """A value's gradient, cut off where it is far steeper than a quadratic of that `size`."""
    steepness, allowed = jnp.linalg.norm(slope) * jnp.linalg.norm(departure), _STEEPEST * size
    slope *= jnp.where(steepness > allowed, allowed / steepness, 1)
    return jnp.nan_to_num(slope, posinf=0, neginf=0)


def _scan(step: Callable, carry: Any, inputs: Any, length: Array, reverse: bool = False) -> tuple:
    """`lax.scan` over the first `length` inputs, which may be traced. Other outputs are zero."""
    step, count = jax.jit(step), len(jax.tree.leaves(inputs)[0])  # Jitted to be traced only once.
    shapes = jax.eval_shape(step, carry, take(inputs, 0))[1]

    def turn(index: Array, state: tuple) -> tuple:
        k = length - 1 - index if reverse else index
        carry, outputs = step(state[0], take(inputs, k))
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=k, axis=0)
        return carry, jax.tree.map(put, state[1], outputs)

    outputs = jax.tree.map(lambda each: jnp.zeros((count, *each.shape), each.dtype), shapes)
    return jax.lax.fori_loop(0, length, turn, (carry, outputs))


def _minimiser(
    slope: Array, H: Array, u: Array, box: Interval, scale: Array
) -> tuple[Array, Array]:
    """A Newton step on the Bellman objective, softly limited to `scale`; and what it saves."""
    move = quadratic_minimiser(slope, H, updated(box, lower=box.lower - u, upper=box.upper - u))
    diagonal = jnp.diagonal(H)
    wanted = move - (slope + H @ move) / jnp.where(diagonal > 0, diagonal, jnp.inf)
    limit = jax.lax.rsqrt(1 + (wanted / scale) ** 2)
    move *= jax.lax.rsqrt(1 + jnp.mean((move / scale) ** 2))
    return jax.tree.map(jnp.nan_to_num, (u + limit * wanted, -move @ (2 * slope + H @ move)))
