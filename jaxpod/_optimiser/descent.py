"""Gauss-Newton descent from one first guess, as a pure loop on the device."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.compiling import compiled
from .._base.padding import by_step
from .._base.tree import Array, Index, Scalar, numpy_for, select
from .._reduction.subspace import with_memory
from .._systems.system import rollout
from .newton import Landscape, Plan, improve

# The shares of a step to try in turn. A negative one ends the search.
_SHARES = 1.0, 0.5, 0.25, 0.1, 0.03, 0.01, -1.0
_FIRST_SHARES = 1.0, 0.3, 0.0, -1.0  # all are tried, since a guess need not obey the model
# Gauss-Newton leaves out f's curvature, and may then creep. A longer step must repay its run.
_LONGER_SHARE, _LONGEST_SHARE = 1.5, 4.0
SAME = 0.01  # of the cost: runs whose controls differ by less lie in one valley
# An input with no curvature of its own takes a long step until the damping is about 1e4.
_LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e8
_ROUND_OFF = 1e3  # in units of the last place: a gain that the cost's own noise can hide
_HOPELESS = 30  # a guess is dropped when this many more of its steps would not catch the best


class Stop(NamedTuple):
    tolerance: Scalar  # of the cost: the least that a step must promise
    iterations: Index


@by_step(states=-2, controls=-2)
class Attempt(NamedTuple):
    """The state of a descent: its best run so far."""

    start: Array
    states: Array
    controls: Array
    cost: Scalar = np.float64(np.inf)
    damping: Scalar = np.float64(0)
    iterations: Index = np.int32(0)
    is_done: Array | np.bool_ = np.False_


@compiled()
def descend(
    landscape: Landscape, attempt: Attempt, rival: Attempt, stop: Stop
) -> tuple[Attempt, Plan]:
    """Carry an attempt on until it converges, falls behind its `rival`, or reaches `stop`.

    Returns it with its last plan, which is that of its run if it is done.
    """

    def iterate(state: tuple[Attempt, Plan]) -> tuple[Attempt, Plan]:
        attempt = state[0]
        plan = improve(landscape, attempt.states, attempt.controls, attempt.damping)
        is_done = (attempt.iterations > 0) & _is_over(attempt, plan, rival, stop.tolerance)
        return _searched(landscape, attempt._replace(is_done=is_done), plan), plan

    def goes_on(state: tuple[Attempt, Plan]) -> Array:
        return jnp.logical_and(~state[0].is_done, state[0].iterations <= stop.iterations)

    shapes = jax.eval_shape(improve, landscape, attempt.states, attempt.controls, attempt.damping)
    return jax.lax.while_loop(goes_on, iterate, (attempt, jax.tree.map(jnp.zeros_like, shapes)))


def distance(plan: Plan, attempt: Attempt, rival: Attempt) -> Array:
    """Price the difference between two runs' controls, as a share of the rival's cost."""
    apart = attempt.controls - rival.controls
    price = (apart[:, :, None] * plan.curvatures * apart[:, None]).sum()
    return abs(price / (numpy_for(plan).abs(rival.cost) + 1e-30))


def _is_over(attempt: Attempt, plan: Plan, rival: Attempt, tolerance: Scalar) -> Array:
    """Tell whether the plan promises too little, or the rival has the same or a far better run."""
    gain, cost = jnp.abs(plan.expected), attempt.cost
    has_converged = gain <= tolerance * jnp.abs(cost)
    is_hopeless = (attempt.iterations > 2) & (cost - _HOPELESS * gain > rival.cost)
    is_outrun = (rival.cost < cost) & (is_hopeless | (distance(plan, attempt, rival) < SAME))
    return jnp.isinf(cost) | ((attempt.damping < _LEAST_DAMPING) & (has_converged | is_outrun))


def _searched(landscape: Landscape, attempt: Attempt, plan: Plan) -> Attempt:
    """Shorten the plan's step until it gains. If none does, damp the next plan."""
    system, is_first = landscape.system, attempt.iterations == 0

    def act(share: Array, *at: Array) -> tuple[Array, None]:
        duals = with_memory(landscape.duals, system.memory)
        return plan.path(share).control(duals, system, *at), None

    def try_share(state: tuple[Attempt, Array, Array]) -> tuple[Attempt, Array, Array]:
        best, tries, share = state
        states, controls, costs = rollout(system, attempt.start, functools.partial(act, share))
        cost = costs @ landscape.weight(np.arange(len(costs)))
        has_gained = (cost < best.cost) & jnp.isfinite(cost + jnp.sum(states[system.plant.length]))
        damping = best.damping * jnp.where(share >= 0.5, 0.1, 1)
        better = best._replace(states=states, controls=controls, cost=cost, damping=damping)
        # The vertex of the parabola through a whole step that gained far more than it promised.
        longer = 1 / jnp.maximum(2 - (cost - best.cost) / plan.expected, 1 / _LONGEST_SHARE)
        longer = jnp.where((share == 1) & has_gained & (longer > _LONGER_SHARE), longer, -1)
        then = jnp.where(has_gained | (share > 1), longer, jnp.array(_SHARES)[tries])
        then = jnp.where(is_first, jnp.array(_FIRST_SHARES)[tries], then)
        return select(has_gained, better, best), tries + 1, then

    start: Any
    start = attempt, jnp.ones((), int), jnp.where(attempt.is_done, -1.0, 1.0).astype(float)
    best = jax.lax.while_loop(lambda state: state[2] >= 0, try_share, start)[0]
    # Once the damping is what sets a step, a hundredth of that step has just failed too.
    damping = jnp.maximum(jnp.where(attempt.damping < 1, 10, 100) * attempt.damping, _LEAST_DAMPING)
    noise = _ROUND_OFF * jnp.finfo(damping.dtype).eps * abs(attempt.cost)
    is_stuck = ((plan.expected <= 0) & (-plan.expected <= noise)) | (damping > _MOST_DAMPING)
    has_failed = ~(best.cost < attempt.cost)
    return best._replace(
        damping=jnp.where(has_failed, damping, best.damping),
        iterations=attempt.iterations + 1,
        is_done=attempt.is_done | (has_failed & is_stuck),
    )
