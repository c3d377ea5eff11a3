"""Policy evaluation: the law's value and its gradient, along an ensemble of reduced runs.

Equations are numbered as in docs/method.md.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...._base.devices import shard
from ...._base.network import Network
from ...._base.padding import scan_to
from ...._base.tree import Array, Index, Scalar, take, updated
from ...._laws.policy import Features, Riccati
from ...._objective.controls import Finite, nearest
from ...._systems.system import System
from ..preparation.reduced import Reduced


class Guide(enum.IntEnum):
    """What decides the controls during a detour."""

    LAW = 0  # as it would at a neighbouring state
    HELD = 1
    INCUMBENT = 2
    DEMONSTRATION = 3


class Detour(NamedTuple):
    """How a run departs from the law, from step `first` up to `last`."""

    first: Array
    last: Array
    guide: Array
    shift: Array  # from the state to that neighbour
    control: Array  # that is held
    demonstration: Array  # the index of the one that is followed
    gain: Array  # the share of the run's cost that it saves

    def covers(self, k: Array) -> Array:
        return (self.first <= k) & (k < self.last)


class Draws(NamedTuple):
    """What differs between the runs of an ensemble."""

    starts: Array  # (runs, size)
    blends: Array  # (runs, nodes): the weights of the spline's nodes
    disturbance: Array | None  # (runs, steps, size)
    detour: Detour | None = None
    signals: Array | None = None  # (runs, length, axes): in place of constant blends


class Lookahead(NamedTuple):
    length: Index  # the steps to run. Short of the end, the Riccati value stands for the rest.
    costate_decay: Scalar  # γ in (4): the share of the costate that each step passes back
    steepest: float = 100.0  # The value's relative slope is cut off here: beyond lies chaos.


class Runs(NamedTuple):
    """An ensemble under the law. Each field has the leading shape (runs, steps)."""

    blends: Array
    states: Array
    features: Features
    controls: Array  # before any rounding to a finite set
    boxes: Array  # (2, m): the bounds that held for each
    costs: Array  # from each step to the end
    costates: Array  # μ in (4): the gradient of those in the state
    slopes: Array  # g in (4): their gradient in the control
    is_lost: Array
    is_used: Array  # neither lost nor beyond the length
    stiffness: Array | None  # `Reduced.stiffness`

    @property
    def distances(self) -> Array:
        """The scaled distances from the nominal run."""
        return jnp.linalg.norm(self.features.inputs[..., : self.states.shape[-1]], axis=-1)


def evaluate(
    reduced: Reduced,
    policy: Network,
    draws: Draws,
    lookahead: Lookahead,
    incumbent: Network | None = None,
) -> Runs:
    """Run the law forwards from each start, and carry the costate back by (4)."""
    return _each_run(_Characteristic.solve, reduced, policy, incumbent, draws, lookahead)


def total_costs(reduced: Reduced, policy: Network, draws: Draws, length: Index) -> Array:
    """Run the law forwards from each start, and give only what that costs."""
    return _each_run(_Characteristic.total, reduced, policy, None, draws, Lookahead(length, 1.0))


def _each_run(
    work: Callable,
    reduced: Reduced,
    policy: Network,
    incumbent: Network | None,
    draws: Draws,
    lookahead: Lookahead,
) -> Any:
    def along(
        start: Array,
        blend: Array,
        disturbance: Array | None,
        detour: Detour | None,
        signal: Array | None,
    ) -> Any:
        first = reduced.system_at(blend, 0)  # Once, or each step would copy it.
        run = _Characteristic(
            reduced, first, policy, incumbent, blend, disturbance, detour, signal, *lookahead
        )
        return work(run, start)

    return shard(lambda batch: jax.vmap(along)(*batch), draws, 0)


class _Characteristic(NamedTuple):
    """One run of the law, along which Bellman's equation is a recursion in time alone."""

    reduced: Reduced
    first: System  # of the first window
    policy: Network
    incumbent: Network | None
    blend: Array
    disturbance: Array | None
    detour: Detour | None
    signal: Array | None
    length: Any
    costate_decay: Scalar
    steepest: float

    def total(self, start: Array) -> Array:
        def add(k: Array, state: tuple[tuple, Array]) -> tuple[tuple, Array]:
            carry, (*_, cost) = self.advance(state[0], k)
            return carry, state[1] + cost

        (final, *_), cost = jax.lax.fori_loop(
            0, self.length, add, (self.begun(start), jnp.zeros(()))
        )
        return cost + self.terminal(final)

    def solve(self, start: Array) -> Runs:
        steps, carry = jnp.arange(self.first.steps), self.begun(start)
        (final, _, lost_at), (features, stiffness, *run) = scan_to(
            self.length, self.advance, carry, steps
        )
        end, is_lost = jax.value_and_grad(self.terminal)(final), steps >= lost_at
        _, found = scan_to(self.length, self.retreat, end, (steps, *run, is_lost), reverse=True)
        to_go, costates, slopes = found
        boxes, is_used = jax.vmap(self.box)(run[0]), ~is_lost & (steps < self.length)
        return Runs(
            jax.vmap(self.blend_at)(steps),
            run[0],
            features,
            run[1],
            boxes,
            to_go,
            costates,
            slopes,
            is_lost,
            is_used,
            stiffness,
        )

    def begun(self, start: Array) -> tuple[Array, Array, Array]:
        """Give what `advance` carries: the state, the last cost, and the step of any loss."""
        riccati = self.riccati(jnp.zeros((), int))
        z = jnp.append(1.0, start - riccati.state)  # A run that is lost at once must pay too.
        return start, abs(z @ riccati.value @ z), self.first.steps + jnp.zeros((), int)

    def advance(self, carry: tuple[Array, Array, Array], k: Array) -> tuple[tuple, tuple]:
        """Take step k. A run that is lost stands still, and pays its last cost again and again."""
        (x, last_cost, lost_at), riccati = carry, self.riccati(k)
        u, features = self.decide(k, x)
        after, cost = self.step(k, x, self.applied(k, u))
        distance = jnp.linalg.norm((after - riccati.state) @ self.metric(k))
        is_lost = (lost_at < k) | ~((distance < self.reduced.limit) & jnp.isfinite(cost))
        after, cost = jnp.where(is_lost, x, after), jnp.where(is_lost, last_cost, cost)
        lost_at = jnp.where(is_lost, jnp.minimum(k, lost_at), lost_at)
        stiffness = self.reduced.stiffness(self.system(k), k, x, u, after)
        return (after, cost, lost_at), (features, stiffness, x, u, cost)

    def retreat(self, ahead: tuple[Array, Array], at: tuple) -> tuple[tuple, tuple]:
        """Take the cost to go and the costate one step back."""
        (to_go, costate), (k, x, u, cost, is_lost) = ahead, at
        riccati, to_go, applied = self.riccati(k), to_go + cost, self.applied(k, u)
        _, through_step = jax.vjp(lambda x, u: self.step(k, x, u), x, applied)
        costate = self.costate_decay * (costate - self.noise_in_costate(k))
        by_state, slope = through_step((costate, jnp.ones(())))
        if applied is not u:  # The slope is carried from a finite set's member to the law's own.
            slope += 2 * self.reduced.decay[k] * riccati.curvature @ (u - applied)
        slope = jnp.where(is_lost, 0, slope)
        costate = by_state + jax.vjp(lambda x: self.decide(k, x, u)[0], x)[1](slope)[0]
        # A lost run's cost goes on as a quadratic's would, which tells earlier steps the way back.
        departure = x - riccati.state
        outwards = self.metric(k) @ (departure @ self.metric(k))
        outwards *= 2 * abs(to_go) / (outwards @ departure + 1e-30)
        size = abs(to_go) + abs(departure @ riccati.value[1:, 1:] @ departure)
        costate, balance = jnp.where(is_lost, outwards, costate), self.reduced.balance
        costate = balance * _clipped(costate / balance, departure * balance, size, self.steepest)
        return (to_go, costate), (to_go, costate, slope)

    def decide(self, k: Array, x: Array, known: Array | None = None) -> tuple[Array, Features]:
        """Give the control. If it is `known` already, a guard need not search for it."""
        scales, detour = self.reduced.scales, self.detour
        read = functools.partial(scales.features, self.riccati(k), self.reduced.window[k])
        features = read(x)
        if detour is None:
            return self.admitted(k, x, scales.control_from(self.policy, features), known), features
        seen = read(x + detour.covers(k) * detour.shift)
        wanted, others = scales.control_from(self.policy, seen), {Guide.HELD: detour.control}
        if self.incumbent is not None:
            others[Guide.INCUMBENT] = scales.control_from(self.incumbent, seen)
        if self.reduced.demonstrations is not None:
            demonstration = jax.tree.map(
                lambda part: part[detour.demonstration, k], self.reduced.demonstrations.paths
            )
            others[Guide.DEMONSTRATION] = demonstration.controls - demonstration.gains @ (
                x - demonstration.states
            )
        for guide, control in others.items():
            wanted = jnp.where(detour.covers(k) & (detour.guide == guide), control, wanted)
        return self.admitted(k, x, wanted, known), features

    def admitted(self, k: Array, x: Array, wanted: Array, known: Array | None) -> Array:
        return self.reduced.guarded(self.blend_at(k), k, x, wanted, self.box(x), known)

    def box(self, x: Array) -> Array:
        return jnp.stack(self.first.bounds(x))

    def applied(self, k: Array, u: Array) -> Array:
        controls = self.first.plant.controls
        return (
            nearest(controls, u, self.riccati(k).curvature) if isinstance(controls, Finite) else u
        )

    def step(self, k: Array, x: Array, u: Array) -> tuple[Array, Array]:
        system, changes, window = self.system(k), self.reduced.changes, self.reduced.window
        push = None if self.disturbance is None else system.observe(self.disturbance[k])
        after, cost = system.step(k, x, u, push)
        return after if changes is None else after @ changes[window[k], window[k + 1]], cost

    def terminal(self, x: Array) -> Array:
        system, riccati = self.system(self.first.steps), self.riccati(self.length)
        z = jnp.append(1.0, x - riccati.state)
        quadratic = z @ riccati.value @ z
        if system.rest is not None:
            return system.plant.discount_at(self.length) * quadratic
        return jnp.where(self.length < system.plant.length, quadratic, system.terminal(x))

    def noise_in_costate(self, k: Array) -> Scalar:
        """Estimate what step k's disturbance adds to the costate. Its mean is zero."""
        if self.disturbance is None or self.reduced.spread is None:
            return 0.0
        P = self.riccati(k + 1).value[1:, 1:] * self.reduced.decay[k]
        return 2 * P @ (self.reduced.spread @ self.disturbance[k])

    def system(self, k: Index) -> System:
        reduced = self.reduced
        if self.signal is not None:
            return reduced.system_at(self.blend_at(k), 0)
        return self.first if reduced.changes is None else take(reduced.systems, reduced.window[k])

    def riccati(self, k: Array) -> Riccati:
        riccati, preview = self.reduced.riccati_at(self.blend_at(k), k), self.reduced.preview
        if self.signal is None or preview is None:
            return riccati
        window = jax.lax.dynamic_slice_in_dim(self.signal, k, preview.ahead + 1)
        return updated(riccati, context=preview.told(riccati.context, window[1:] - window[:1]))

    def blend_at(self, k: Index) -> Array:
        if self.signal is None or self.reduced.spline is None:
            return self.blend
        return self.reduced.spline.weights_at(self.signal[k][None])[0]

    def metric(self, k: Array) -> Array:
        state = self.reduced.scales.state
        return state[self.reduced.window[k] if len(state) > 1 else 0]


def _clipped(costate: Array, departure: Array, size: Array, steepest: float) -> Array:
    """Cut a costate off where it is far steeper than the gradient of a quadratic of that size."""
    steepness = jnp.linalg.norm(costate * (jnp.linalg.norm(departure) / (size + 1e-30)))
    costate *= jnp.minimum(steepest / steepness, 1)
    return jnp.where(jnp.isfinite(costate), costate, 0)
