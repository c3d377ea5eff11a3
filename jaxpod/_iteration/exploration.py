"""The search for better routes, which no gradient along the law's own runs can show.

It is Bellman's minimum over a few discrete candidates, each of which spans several steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.network import Network
from .._base.randomness import as_normal
from .._base.tree import Array, Index, Scalar, stacked
from .._laws.report import NOTICEABLE
from .closed_loop import ClosedLoop
from .draws import Detour, Draws, Guide
from .evaluation import Runs, total_costs
from .improvement import cost_scales


class Exploration(NamedTuple):
    """The detours that each run tries, beside the law's own route."""

    longest: float = 0.2  # of the time in which the runs settle
    neighbour: float = 0.3  # of the family's spread: how far off the state that one follows lies
    held: float = 0.3  # the share that hold a random control instead
    emphasis: float = 20.0  # times the share that one saves adds to its weight: H underrates it

    def chosen(
        self,
        closed: ClosedLoop,
        network: Network,
        incumbent: Network,
        draws: Draws,
        length: Index,
        uniforms: Array,
    ) -> Draws:
        """Try the `incumbent`, two opposite detours and any demonstration, and keep the best.

        Most detours follow the route of a neighbouring state. The rest hold a large control, which
        can find a route that the law takes nowhere. `uniforms` has shape (runs, 3 + m + size).
        """
        # Half begin at once, where the routes part most often.
        first = (length * jnp.maximum(uniforms[:, 0] - 0.5, 0)).astype(int)
        last = first + 1 + (length * self.longest * uniforms[:, 1]).astype(int)
        scales, zero = closed.policy.core.scales, 0 * first
        normals = jnp.split(as_normal(uniforms[:, 3:]), [len(scales.control)], axis=1)
        push = 2 * scales.control[None] * normals[0]
        shift = self.neighbour * normals[1] @ closed.sampler.jitter
        guide = zero + jnp.where(uniforms[:, 2] < self.held, Guide.HELD, Guide.LAW)
        none = Detour(zero, zero, guide, 0 * shift, push, zero, jnp.zeros(len(first)))
        own = [none] + [
            Detour(
                first, last, guide, side * shift, scales.usual[None] + side * push, zero, none.gain
            )
            for side in (1, -1)
        ]
        followed = none._replace(last=zero + length, guide=zero + Guide.INCUMBENT)
        if (shown := closed.sampler.demonstrations) is not None:
            apart = (draws.starts[:, None] - shown.paths.states[None, :, 0]) @ scales.state[0]
            nearest = jnp.nan_to_num(jnp.sum(apart**2, axis=2), nan=jnp.inf).argmin(axis=1)
            own.append(followed._replace(guide=zero + Guide.DEMONSTRATION, demonstration=nearest))

        def costs_with(detour: Detour) -> Array:
            return total_costs(closed, network, draws._replace(detour=detour), length)

        costs = jnp.vstack(
            [jax.vmap(costs_with)(stacked(own)), total_costs(closed, incumbent, draws, length)]
        )
        gains = jnp.nan_to_num((costs[:1] - costs) / abs(costs[:1]), posinf=0, neginf=0)
        winners = jnp.where(gains.max(axis=0) > NOTICEABLE, gains.argmax(axis=0), 0)
        # A law that learnt only from the best runs would never learn to recover from a poor one.
        rows = np.arange(len(winners))
        is_forced = (rows >= len(rows) // 4) & (rows % 4 == 2)
        winners = jnp.where(is_forced & (length > 0), 1, winners)
        best, candidates = (winners, jnp.arange(len(winners))), stacked([*own, followed])
        chosen = jax.tree.map(lambda part: part[best], candidates._replace(gain=gains))
        return draws._replace(detour=chosen)

    def credited(self, draws: Draws, runs: Runs, savings: Array) -> tuple[Runs, Array, Scalar]:
        """Share what each detour gained among its steps' savings, and give their emphasis.

        If a detour gained nothing, only the steps after it are learnt from.
        """
        detour = draws.detour
        assert detour is not None
        steps = jnp.arange(savings.shape[1])
        is_on = jax.vmap(detour.covers, out_axes=1)(steps)
        is_kept = (detour.gain > 0)[:, None] | (steps[None] >= detour.last[:, None])
        gains = is_on * jnp.maximum(detour.gain, 0)[:, None]
        shares = gains / jnp.maximum(is_on.sum(axis=1, keepdims=True), 1)
        savings = is_kept * savings + shares * cost_scales(runs)
        return runs._replace(is_used=runs.is_used & is_kept), savings, 1 + self.emphasis * gains
