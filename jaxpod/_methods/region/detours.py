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
_BOLDNESS = 2.0  # of a detour's control, in units of the usual ones
_WORTHWHILE = 0.01  # of a run's cost: a smaller gain is left to the gradients
_EMPHASIS = 20  # for each share gained: a wrong route costs far more than H in (6) knows


def with_detours(
    reduced: Reduced, policy: Network, mentor: Network, draws: Draws, length: Index, uniforms: Array
) -> Draws:
    """From each start try two opposite detours and the `mentor`, and keep whichever run is best.

    `uniforms` has shape (runs, 2 + m).
    """
    # Half begin at once, where the routes part most often.
    first = (length * jnp.maximum(uniforms[:, 0] - 0.5, 0)).astype(int)
    last = first + 1 + (length * _LONGEST * uniforms[:, 1]).astype(int)
    push = _BOLDNESS * reduced.scales.control[None] * as_normal(uniforms[:, 2:])
    usual, zero, no = reduced.scales.usual[None], 0 * first, first < 0
    none = Detour(zero, zero, push, no, jnp.zeros(len(push)))
    held = none._replace(first=first, last=last)
    own = [none, held._replace(control=usual + push), held._replace(control=usual - push)]

    def costs_with(detour: Detour) -> Array:
        return total_costs(reduced, policy, draws._replace(detour=detour), length)

    costs = jnp.vstack(
        [jax.vmap(costs_with)(stacked(own)), total_costs(reduced, mentor, draws, length)]
    )
    candidates = stacked([*own, none._replace(last=zero + length, is_mentored=~no)])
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
