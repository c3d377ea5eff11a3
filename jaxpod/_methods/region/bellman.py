"""The two halves of Howard's policy iteration, along an ensemble of reduced runs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._base import network
from ..._base.compiling import compiled
from ..._base.devices import shard
from ..._base.network import Fit, Network
from ..._base.tree import Array, pytree, take, updated
from ..._problem.controls import bounds, nearest, relaxed
from ..._problem.expansion import off_zero
from ..._problem.plant import Plant
from ...hjb._search import quadratic_minimiser
from .law import Anchor, Scales, View
from .targets import blended

_STEEPEST = 10  # the value's relative slope is cut off here: beyond lies chaos, not information


@pytree
class Reduced:
    """The reduced problem, for every window and target."""

    plants: Plant  # stacked by window
    changes: Array | None  # (windows, windows, size, size): from one window's modes to another's
    window: Array  # (steps + 1,)
    anchors: Anchor  # stacked by target, then by step
    goals: tuple[Array, Array] | None  # by target: the cost's `targets` and `hold`
    scales: Scales
    limit: Array  # of the scaled distance from the nominal run. A run stands still beyond it.


class Draws(NamedTuple):
    starts: Array  # (runs, size)
    aims: Array  # (runs, targets): the weights of the nodes
    disturbance: Array | None  # (runs, steps, size), in the first window's modes


class Runs(NamedTuple):
    """Each has the leading shape (runs, steps)."""

    states: Array
    views: View
    costs: Array  # from each step to the end
    slopes: Array  # of those, in the state: the value's gradient along the characteristic
    better: Array  # the Bellman minimiser, before it is clipped
    gains: Array  # what that promises to save
    is_lost: Array


def anchor_at(reduced: Reduced, aim: Array, k: Array) -> Anchor:
    anchors = reduced.anchors
    here = jax.tree.map(lambda leaf: leaf[:, jnp.minimum(k, leaf.shape[1] - 1)], anchors)
    return blended(aim, here) if len(aim) > 1 else take(here, 0)


@compiled()
def evaluate(reduced: Reduced, policy: Network, draws: Draws) -> Runs:
    """Policy evaluation: run the law forwards, and carry the value's gradient back."""
    return shard(jax.vmap(lambda each: _characteristic(reduced, policy, *each)), draws, 0)


def _characteristic(reduced: Reduced, policy: Network, start: Array, aim: Array, disturbance: Array | None) -> Runs:
    scales, window, first = reduced.scales, reduced.window, take(reduced.plants, 0)
    box, is_endless = relaxed(first.controls), first.tail is not None

    def plant_at(k: Array) -> Plant:
        plant = first if reduced.changes is None else take(reduced.plants, window[k])
        if reduced.goals is None:
            return plant
        targets, hold = blended(aim, reduced.goals)
        return updated(plant, cost=updated(plant.cost, targets=targets, hold=hold))

    def decide(k: Array, x: Array) -> tuple[Array, View]:
        view = scales.view(anchor_at(reduced, aim, k), window[k], x)
        return jnp.clip(scales.wanted(policy, view), *bounds(box)), view

    def step(k: Array, x: Array, u: Array) -> tuple[Array, Array]:
        push = None if disturbance is None else disturbance[k]
        if reduced.changes is None:
            return plant_at(k).step(k, x, u, push)
        push = None if push is None else push @ reduced.changes[0, window[k]]
        after, cost = plant_at(k).step(k, x, u, push)
        return after @ reduced.changes[window[k], window[k + 1]], cost

    def terminal(x: Array) -> Array:
        if not is_endless:
            return plant_at(first.steps).terminal_cost(x)
        rest = anchor_at(reduced, aim, 0)
        z = jnp.append(1.0, x - rest.state)
        return first.discounted(first.dt * first.steps) * (z @ rest.value @ z)

    def advance(carry: tuple[Array, Array, Array], k: Array) -> tuple[tuple, tuple]:
        x, last_cost, was_lost = carry
        anchor = anchor_at(reduced, aim, k)
        u, view = decide(k, x)
        applied = nearest(first.controls, u, anchor.curvature)
        after, cost = step(k, x, applied)
        distance = jnp.linalg.norm((after - anchor.state) @ scales.state[window[k]])
        is_lost = was_lost | ~((distance < reduced.limit) & jnp.isfinite(cost))
        after, cost = jnp.where(is_lost, x, after), jnp.where(is_lost, last_cost, cost)
        return (after, cost, is_lost), (x, u, applied, view, cost, is_lost)

    def retreat(ahead: tuple[Array, Array], at: tuple) -> tuple[tuple, tuple]:
        (to_go, slope), (k, x, u, applied, cost, is_lost) = ahead, at
        anchor, to_go = anchor_at(reduced, aim, k), to_go + cost
        _, through_step = jax.vjp(lambda x, u: step(k, x, u), off_zero(x), off_zero(applied))
        by_state, by_control = through_step((slope, jnp.ones(())))
        H = anchor.curvature * (first.discounted(first.dt * k.astype(float)) if is_endless else 1)
        # For a finite set, the slope is carried from the member applied to the law's own control.
        by_control = jnp.where(is_lost, 0, by_control + 2 * H @ (u - applied))
        slope = by_state + jax.vjp(lambda x: decide(k, x)[0], x)[1](by_control)[0]
        # A lost run's cost goes on as a quadratic's would, which tells earlier steps the way back.
        departure = x - anchor.state
        outwards = scales.state[window[k]] @ (departure @ scales.state[window[k]])
        slope = jnp.where(is_lost, 2 * abs(to_go) * outwards / (outwards @ departure + 1e-30), slope)
        steepness = jnp.linalg.norm(slope) * jnp.linalg.norm(departure)
        allowed = _STEEPEST * (abs(to_go) + abs(departure @ anchor.value[1:, 1:] @ departure))
        slope = jnp.nan_to_num(slope * jnp.where(steepness > allowed, allowed / steepness, 1), posinf=0, neginf=0)
        return (to_go, slope), (to_go, slope, *_minimiser(by_control / 2, H, u, box, scales.control))

    steps = jnp.arange(first.steps)
    carry = start, jnp.zeros(()), jnp.zeros((), bool)
    (final, _, _), (states, controls, applied, views, costs, is_lost) = jax.lax.scan(advance, carry, steps)
    end = jax.value_and_grad(terminal)(off_zero(final))
    _, found = jax.lax.scan(retreat, end, (steps, states, controls, applied, costs, is_lost), reverse=True)
    return Runs(states, views, *found, is_lost)


def _minimiser(slope: Array, H: Array, u: Array, box: Array, scale: Array) -> tuple[Array, Array]:
    """A Newton step on the Bellman objective, softly limited to `scale`; and what it saves."""
    move = quadratic_minimiser(slope, H, updated(box, lower=box.lower - u, upper=box.upper - u))
    diagonal = jnp.diagonal(H)
    wanted = move - (slope + H @ move) / jnp.where(diagonal > 0, diagonal, jnp.inf)
    limit = jax.lax.rsqrt(1 + (wanted / scale) ** 2)
    move *= jax.lax.rsqrt(1 + jnp.mean((move / scale) ** 2))
    return jax.tree.map(jnp.nan_to_num, (u + limit * wanted, -move @ (2 * slope + H @ move)))


def sampled(runs: Runs, uniforms: Array) -> tuple[tuple[Array, Array], Array, Array]:
    """Runs and steps at random, the costly ones more often; how likely each was; and each run's scale."""
    costs = abs(runs.costs)
    scale = costs.max(axis=1, keepdims=True)
    scale += 0.02 * jnp.median(scale) + jnp.finfo(scale.dtype).tiny
    shares = jnp.where(runs.is_lost, 0, jnp.sqrt(costs / scale) + 0.01)
    shares /= jnp.sum(shares)
    flat = jnp.searchsorted(jnp.cumsum(shares), uniforms).clip(max=shares.size - 1)
    run, k = jnp.divmod(flat, shares.shape[1])
    return (run, k), shares[run, k] * shares.size, scale[run, 0]


@compiled()
def improve(reduced: Reduced, fit: Fit, axes: list, runs: Runs, uniforms: Array, rate: Array) -> Fit:
    """Policy improvement: fit the law to the minimisers, by what each error would cost."""
    first, scales = take(reduced.plants, 0), reduced.scales
    lower, upper = bounds(first.controls)
    (run, k), likelihood, scale = sampled(runs, uniforms)
    H = reduced.anchors.curvature.mean(axis=0)[jnp.minimum(k, reduced.anchors.curvature.shape[1] - 1)]
    weights = jnp.where(likelihood > 0, first.steps / (likelihood * scale), 0)
    if first.tail is not None:
        weights *= first.discounted(first.dt * k.astype(float))

    def error(policy: Network, view: View, better: Array, H: Array, weight: Array) -> Array:
        wanted = scales.wanted(policy, view)
        # Where both lie beyond the same bound, the control is right already.
        is_clipped = (jnp.minimum(wanted, better) > upper) | (jnp.maximum(wanted, better) < lower)
        miss = jnp.where(is_clipped, 0, wanted - better)
        return weight * jnp.sum(miss[:, None] * H * miss[None])

    def loss(policy: Network, batch: tuple) -> Array:
        at, H, weights = batch
        views, better = jax.tree.map(lambda part: part[at], (runs.views, runs.better))
        return jnp.mean(jax.vmap(error, (None, 0, 0, 0, 0))(policy, views, better, H, weights))

    return network.descend(fit, axes, loss, ((run, k), H, weights), rate)


@compiled()
def fit_value(
    reduced: Reduced, fit: Fit, axes: list, runs: Runs, aims: Array, uniforms: Array, rate: Array
) -> Fit:
    """Fit the value to the runs' costs and their gradients, each relative to its own size."""
    first, scales = take(reduced.plants, 0), reduced.scales
    at, likelihood, scale = sampled(runs, uniforms)

    def error(critic: Network, run: Array, k: Array, scale: Array) -> Array:
        anchor, x = anchor_at(reduced, aims[run], k), runs.states[run, k]
        level = jnp.minimum(k, len(scales.values) - 1)
        value, slope = jax.value_and_grad(scales.cost_to_go, 4)(critic, anchor, level, reduced.window[k], x)
        decay = 1 if first.tail is None else first.discounted(first.dt * k.astype(float))
        size = abs(runs.costs[run, k]) + 0.01 * scale
        miss, tilt = (decay * value - runs.costs[run, k]) / size, (decay * slope - runs.slopes[run, k]) / size
        squares = miss**2 + 0.03 * jnp.sum(tilt**2) * jnp.sum((x - anchor.state) ** 2)
        return jnp.sqrt(1 + 100 * squares)  # Linear in a large miss, so that no outlier rules.

    def loss(critic: Network, batch: tuple) -> Array:
        return jnp.mean(jax.vmap(error, (None, 0, 0, 0))(critic, *batch))

    return network.descend(fit, axes, loss, (*at, scale), rate)
