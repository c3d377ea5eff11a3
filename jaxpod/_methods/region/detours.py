"""The search for better routes, which no gradient along the law's own runs can show.

It is Bellman's minimum over a few discrete candidates, each of which spans several steps.
"""

import jax
import jax.numpy as jnp

from ..._base.network import Network
from ..._base.randomness import as_normal
from ..._base.tree import Array, Index, Scalar, stacked
from .evaluation import Detour, Draws, Runs, total_costs
from .improvement import cost_scales
from .reduced import Reduced

_LONGEST = 0.2  # of the time in which the runs settle
_NEIGHBOUR = 0.3  # of the family's spread: how far off the state whose route is followed lies
_BOLD, _BOLDNESS = 0.3, 2.0  # the share that hold a control; and its size, beside the usual ones
_WORTHWHILE = 0.01  # of a run's cost: a smaller gain is left to the gradients
_EMPHASIS = 20  # for each share gained: a wrong route costs far more than H in (6) knows


def with_detours(
    reduced: Reduced, policy: Network, mentor: Network, draws: Draws, length: Index, uniforms: Array
) -> Draws:
    """From each start try two opposite detours and the `mentor`, and keep whichever run is best.

    Most detours follow the route of a neighbouring state. The rest hold a bold control, which can
    find a route that the law takes nowhere. `uniforms` has shape (runs, 3 + m + size).
    """
    # Half begin at once, where the routes part most often.
    first = (length * jnp.maximum(uniforms[:, 0] - 0.5, 0)).astype(int)
    last = first + 1 + (length * _LONGEST * uniforms[:, 1]).astype(int)
    scales, is_bold = reduced.scales, uniforms[:, 2:3] < _BOLD
    push, shift = jnp.split(as_normal(uniforms[:, 3:]), [len(scales.control)], axis=1)
    push = jnp.where(is_bold, _BOLDNESS * scales.control[None] * push, jnp.nan)
    shift = _NEIGHBOUR * shift @ reduced.jitter
    zero, no, gain = 0 * first, first < 0, jnp.zeros(len(first))
    none = Detour(zero, zero, shift, push, no, gain)
    own = [none] + [
        Detour(first, last, side * shift, scales.usual[None] + side * push, no, gain)
        for side in (1, -1)
    ]

    def costs_with(detour: Detour) -> Array:
        return total_costs(reduced, policy, draws._replace(detour=detour), length)

    costs = jnp.vstack(
        [jax.vmap(costs_with)(stacked(own)), total_costs(reduced, mentor, draws, length)]
    )
    candidates = stacked(
        [*own, none._replace(last=zero + length, shift=0 * shift, is_mentored=~no)]
    )
    gains = jnp.nan_to_num((costs[:1] - costs) / abs(costs[:1]), posinf=0, neginf=0)
    winners = jnp.where(gains.max(axis=0) > _WORTHWHILE, gains.argmax(axis=0), 0)
    best = winners, jnp.arange(len(winners))
    chosen = jax.tree.map(lambda part: part[best], candidates._replace(gain=gains))
    return draws._replace(detour=chosen)


def credited(detour: Detour | None, runs: Runs, savings: Array) -> tuple[Array, Scalar]:
    """Share what each detour gained among its steps' savings, and give their examples' emphasis."""
    if detour is None:
        return savings, 1.0
    is_on = jax.vmap(detour.covers, out_axes=1)(jnp.arange(savings.shape[1]))
    gains = is_on * detour.gain[:, None]
    shares = gains / jnp.maximum(is_on.sum(axis=1, keepdims=True), 1)
    return savings + shares * cost_scales(runs), 1 + _EMPHASIS * gains
