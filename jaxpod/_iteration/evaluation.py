"""Policy evaluation: the law's value and its gradient, along an ensemble of reduced runs.

Equations are numbered as in docs/method.md.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._base.devices import shard
from .._base.network import Network
from .._base.padding import scan_to
from .._base.tree import Array, Index, Scalar
from .._policies.formulas import Features
from .._policies.policy import Policy
from .._systems.system import System
from .closed_loop import ClosedLoop
from .draws import Detour, Draws, Guide
from .sampling import Sampler


class Lookahead(NamedTuple):
    length: Index  # the steps to run. Short of the end, the Riccati value stands for the rest.
    costate_decay: Scalar  # γ in (4): the share of the costate that each step passes back
    steepest: float = 100.0  # The value's relative slope is cut off here: beyond lies chaos.


class Runs(NamedTuple):
    """An ensemble under the law. Each field has the leading shape (runs, steps)."""

    states: Array
    features: Features
    controls: Array  # before they are `applied`
    boxes: Array  # (2, m): the bounds that held for each
    costs: Array  # from each step to the end
    costates: Array  # μ in (4): the gradient of those in the state
    slopes: Array  # g in (4): their gradient in the control
    is_lost: Array
    is_used: Array  # neither lost nor beyond the length
    prices: Array  # of getting the controls wrong by their usual size
    stiffness: Array  # (m,): the curvature in each input that the residuals add

    @property
    def distances(self) -> Array:
        """The scaled distances from the nominal run."""
        return jnp.linalg.norm(self.features.inputs[..., : self.states.shape[-1]], axis=-1)


def evaluate(
    closed: ClosedLoop,
    network: Network,
    draws: Draws,
    lookahead: Lookahead,
    incumbent: Network | None = None,
) -> Runs:
    """Run the law forwards from each start, and carry the costate back by (4)."""
    return _each_run(_Characteristic.solve, closed, network, incumbent, draws, lookahead)


def total_costs(closed: ClosedLoop, network: Network, draws: Draws, length: Index) -> Array:
    """Run the law forwards from each start, and give only what that costs."""
    return _each_run(_Characteristic.total, closed, network, None, draws, Lookahead(length, 1.0))


def _each_run(
    work: Callable,
    closed: ClosedLoop,
    network: Network,
    incumbent: Network | None,
    draws: Draws,
    lookahead: Lookahead,
) -> Any:
    system, policy, sampler = closed

    def along(both: tuple[Draws, Array]) -> Any:
        own, row = both
        args = sampler.args_of(own.scenarios)
        parts = system.at(args), policy.at(args), sampler, network, incumbent
        return work(
            _Characteristic(*parts, own.disturbance, own.detour, row, *lookahead), own.starts
        )

    return shard(jax.vmap(along), (draws, jnp.arange(len(draws.starts))), 0)


class _Characteristic(NamedTuple):
    """One run of the law, along which Bellman's equation is a recursion in time alone."""

    system: System
    policy: Policy
    sampler: Sampler
    network: Network
    incumbent: Network | None
    disturbance: Array | None
    detour: Detour | None
    row: Array  # of the ensemble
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
        steps, carry = jnp.arange(self.system.steps), self.begun(start)
        (final, _, lost_at), (features, *run) = scan_to(self.length, self.advance, carry, steps)
        (states, controls, _), is_lost = run, steps >= lost_at
        cost, costate = jax.value_and_grad(self.terminal)(final)
        end = cost, jnp.pad(costate[None], ((0, self.probes(start, controls[0])), (0, 0)))
        _, found = scan_to(self.length, self.retreat, end, (steps, *run, is_lost), reverse=True)
        to_go, costates, slopes = found
        return Runs(
            states=states,
            features=features,
            controls=controls,
            boxes=jax.vmap(self.box)(states),
            costs=to_go,
            costates=costates[:, 0],
            slopes=slopes[:, 0],
            is_lost=is_lost,
            is_used=~is_lost & (steps < self.length),
            prices=jax.vmap(self.policy.price)(steps) * self.system.decay(steps),
            stiffness=jnp.sum(slopes[:, 1:] ** 2, axis=1),
        )

    def probes(self, x: Array, u: Array) -> int:
        """Count the further costates, which measure the curvature of any residuals' squares.

        Each residual is turned by a random angle, and they carry the two parts of the sum. So the
        mean square of their slopes is Gauss and Newton's curvature, however late a control acts.
        """
        return 2 * bool(jax.eval_shape(self.system.residuals, 0, x, u, x).size)

    def begun(self, start: Array) -> tuple[Array, Array, Array]:
        """Give what `advance` carries: the state, the last cost, and the step of any loss."""
        cost = self.policy.riccati_at(0).cost_to_go(start)  # A run that is lost at once pays too.
        return start, jnp.abs(cost), self.system.steps + jnp.zeros((), int)

    def advance(self, carry: tuple[Array, Array, Array], k: Array) -> tuple[tuple, tuple]:
        """Take step k. A run that is lost stands still, and pays its last cost again and again."""
        (x, last_cost, lost_at), nominal = carry, self.policy.riccati_at(k).state
        u, features = self.decide(k, x)
        after, cost = self.step(k, x, self.policy.applied(k, u))
        distance = jnp.linalg.norm((after - nominal) @ self.metric(k))
        is_lost = (lost_at < k) | ~((distance < self.sampler.reach) & jnp.isfinite(cost))
        after, cost = jnp.where(is_lost, x, after), jnp.where(is_lost, last_cost, cost)
        lost_at = jnp.where(is_lost, jnp.minimum(k, lost_at), lost_at)
        return (after, cost, lost_at), (features, x, u, cost)

    def retreat(self, ahead: tuple[Array, Array], at: tuple) -> tuple[tuple, tuple]:
        """Take the cost to go, the costate and any `probes` one step back."""
        (to_go, costates), (k, x, u, cost, is_lost) = ahead, at
        riccati, to_go, applied = self.policy.riccati_at(k), to_go + cost, self.policy.applied(k, u)

        def step(x: Array, u: Array) -> tuple[Array, Array]:
            after, cost = self.step(k, x, u)
            residuals = self.system.residuals(k, x, u, after)
            key = jax.random.fold_in(jax.random.fold_in(jax.random.key(0), self.row), k)
            turns = jax.random.uniform(key, residuals.shape, maxval=2 * jnp.pi)
            sums = cost, residuals @ jnp.cos(turns), residuals @ jnp.sin(turns)
            return after, jnp.stack(sums[: len(costates)])

        costates = self.costate_decay * jnp.asarray(costates).at[0].add(-self.noise_in_costate(k))
        through_step = jax.vmap(jax.vjp(step, x, applied)[1])
        by_state, slopes = through_step((costates, jnp.eye(len(costates))))
        if applied is not u:  # The slope is carried from there to the law's own control.
            slopes = slopes.at[0].add(2 * self.system.decay(k) * riccati.curvature @ (u - applied))
        slopes = jnp.where(is_lost, 0, slopes)
        through_law = jax.vmap(jax.vjp(lambda x: self.decide(k, x, u)[0], x)[1])
        costates = by_state + through_law(slopes)[0]
        # A lost run's cost goes on as a quadratic's would, which tells earlier steps the way back.
        departure = x - riccati.state
        outwards = self.metric(k) @ (departure @ self.metric(k))
        outwards *= 2 * abs(to_go) / (outwards @ departure + 1e-30)
        size = abs(to_go) + abs(departure @ riccati.value[1:, 1:] @ departure)
        costates = jnp.where(is_lost, jnp.eye(len(costates), 1) * outwards[None], costates)
        balance = self.sampler.balance
        costates *= _cut(costates[0] / balance, departure * balance, size, self.steepest)
        costates = jnp.where(jnp.isfinite(costates), costates, 0)
        return (to_go, costates), (to_go, costates, slopes)

    def decide(self, k: Array, x: Array, known: Array | None = None) -> tuple[Array, Features]:
        """Give the control. If it is `known` already, the policy need not search for it."""
        features = self.policy.features(k, x, self.policy.riccati_at(k))
        if self.detour is None:
            wanted = features.control(self.network, self.policy.core.scales.control)
        else:
            wanted = self.guided(k, x, self.detour)
        return self.policy.admitted(k, x, wanted, self.box(x), known), features

    def guided(self, k: Array, x: Array, detour: Detour) -> Array:
        policy, scale = self.policy, self.policy.core.scales.control
        seen = policy.features(k, x + detour.covers(k) * detour.shift, policy.riccati_at(k))
        wanted, others = seen.control(self.network, scale), {Guide.HELD: detour.control}
        if self.incumbent is not None:
            others[Guide.INCUMBENT] = seen.control(self.incumbent, scale)
        if (shown := self.sampler.demonstrations) is not None:
            path = jax.tree.map(lambda part: part[detour.demonstration, k], shown.paths)
            others[Guide.DEMONSTRATION] = path.controls - path.gains @ (x - path.states)
        for guide, control in others.items():
            wanted = jnp.where(detour.covers(k) & (detour.guide == guide), control, wanted)
        return wanted

    def box(self, x: Array) -> Array:
        return jnp.stack(self.system.bounds(x))

    def step(self, k: Array, x: Array, u: Array) -> tuple[Array, Array]:
        push = None if self.disturbance is None else self.system.observe(self.disturbance[k])
        return self.system.step(k, x, u, push)

    def terminal(self, x: Array) -> Array:
        rest = self.system.decay(self.length) * self.policy.riccati_at(self.length).cost_to_go(x)
        return jnp.where(self.system.ends_at(self.length), self.system.terminal(x), rest)

    def noise_in_costate(self, k: Array) -> Scalar:
        """Estimate what step k's disturbance adds to the costate. Its mean is zero."""
        if self.disturbance is None or self.sampler.spread is None:
            return 0.0
        P = self.policy.riccati_at(k + 1).value[1:, 1:] * self.system.decay(k)
        return 2 * P @ (self.sampler.spread @ self.disturbance[k])

    def metric(self, k: Array) -> Array:
        return self.policy.core.scales.metric(self.policy.core.window[k])


def _cut(costate: Array, departure: Array, size: Array, steepest: float) -> Array:
    """Give the factor that cuts a costate off, if far steeper than a quadratic's of that size."""
    steepness = jnp.linalg.norm(costate * (jnp.linalg.norm(departure) / (size + 1e-30)))
    return jnp.minimum(steepest / steepness, 1)
