"""The search for better routes, which no gradient along the law's own runs can show.

It is Bellman's minimum over a few discrete candidates, each of which spans several steps.
"""

import jax
import jax.numpy as jnp

from ..._base.network import Network
from ..._base.randomness import as_normal
from ..._base.tree import Array, Index, Scalar, stacked
from .evaluation import Detour, Draws, Guide, Runs, total_costs
from .improvement import cost_scales
from .reduced import Reduced

_LONGEST = 0.2  # of the time in which the runs settle
_NEIGHBOUR = 0.3  # of the family's spread: how far off the state whose route is followed lies
_BOLD, _BOLDNESS = 0.3, 2.0  # the share that hold a control; and its size, beside the usual ones
_WORTHWHILE = 0.01  # of a run's cost: a smaller gain is left to the gradients
_EMPHASIS = 20  # times the share that a detour saves is added to its weight: H underrates a route


def with_detours(
    reduced: Reduced,
    policy: Network,
    mentor: Network,
    draws: Draws,
    length: Index,
    uniforms: Array,
    is_upset: Array,
) -> Draws:
    """From each start try the `mentor`, two opposite detours and any lesson, and keep the best run.

    Most detours follow the route of a neighbouring state. The rest hold a bold control, which can
    find a route that the law takes nowhere. `uniforms` has shape (runs, 3 + m + size). A run that
    `is_upset` takes its first detour whatever that costs.
    """
    # Half begin at once, where the routes part most often.
    first = (length * jnp.maximum(uniforms[:, 0] - 0.5, 0)).astype(int)
    last = first + 1 + (length * _LONGEST * uniforms[:, 1]).astype(int)
    scales, zero = reduced.scales, 0 * first
    normals = jnp.split(as_normal(uniforms[:, 3:]), [len(scales.control)], axis=1)
    push = _BOLDNESS * scales.control[None] * normals[0]
    shift = _NEIGHBOUR * normals[1] @ reduced.jitter
    guide = zero + jnp.where(uniforms[:, 2] < _BOLD, Guide.HELD, Guide.LAW)
    none = Detour(zero, zero, guide, 0 * shift, push, zero, jnp.zeros(len(first)))
    own = [none] + [
        Detour(first, last, guide, side * shift, scales.usual[None] + side * push, zero, none.gain)
        for side in (1, -1)
    ]
    mentored = none._replace(last=zero + length, guide=zero + Guide.MENTOR)
    if reduced.lessons is not None:
        apart = (draws.starts[:, None] - reduced.lessons.paths.states[None, :, 0]) @ scales.state[0]
        nearest = jnp.nan_to_num(jnp.sum(apart**2, axis=2), nan=jnp.inf).argmin(axis=1)
        own.append(mentored._replace(guide=zero + Guide.LESSON, lesson=nearest))

    def costs_with(detour: Detour) -> Array:
        return total_costs(reduced, policy, draws._replace(detour=detour), length)

    costs = jnp.vstack(
        [jax.vmap(costs_with)(stacked(own)), total_costs(reduced, mentor, draws, length)]
    )
    gains = jnp.nan_to_num((costs[:1] - costs) / abs(costs[:1]), posinf=0, neginf=0)
    winners = jnp.where(gains.max(axis=0) > _WORTHWHILE, gains.argmax(axis=0), 0)
    # A law that learnt only from the best runs would never learn to recover from a poor one.
    winners = jnp.where(is_upset & (length > 0), 1, winners)
    best, candidates = (winners, jnp.arange(len(winners))), stacked([*own, mentored])
    chosen = jax.tree.map(lambda part: part[best], candidates._replace(gain=gains))
    return draws._replace(detour=chosen)


def credited(detour: Detour | None, runs: Runs, savings: Array) -> tuple[Runs, Array, Scalar]:
    """Share what each detour gained among its steps' savings, and give their examples' emphasis.

    If a detour gained nothing, only the steps after it are learnt from.
    """
    if detour is None:
        return runs, savings, 1.0
    steps = jnp.arange(savings.shape[1])
    is_on = jax.vmap(detour.covers, out_axes=1)(steps)
    is_kept = (detour.gain > 0)[:, None] | (steps[None] >= detour.last[:, None])
    gains = is_on * jnp.maximum(detour.gain, 0)[:, None]
    shares = gains / jnp.maximum(is_on.sum(axis=1, keepdims=True), 1)
    savings = is_kept * savings + shares * cost_scales(runs)
    return runs._replace(is_used=runs.is_used & is_kept), savings, 1 + _EMPHASIS * gains
