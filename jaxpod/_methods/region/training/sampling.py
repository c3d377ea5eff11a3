"""Where a round's runs start, and which set-points, parameters and disturbances they meet."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...._base.randomness import as_normal
from ...._base.tree import Array, Scalar
from ...._laws.family import BATCH, HELD_BACK
from ..preparation.reduced import Reduced
from .evaluation import Draws


def plain_runs(runs: int) -> int:
    """Say how many of a validation's runs can be compared with the full model's."""
    return min(BATCH, runs // 2)


class Sampler(NamedTuple):
    """Draws fresh starts like the samples, and a quarter near those where the law was poorest."""

    jitter: float = 0.03  # of the family's spread, along every mode: the law meets those it lacks
    nearby: float = 0.1  # likewise: the furthest from the poorest starts that the next ones lie
    persistence: float = 0.7  # A kept start is ranked by this share of its gap, so others can win.

    def draw(
        self,
        reduced: Reduced,
        poorest: Draws,
        is_validation: Array,
        uniform: Array,
        for_starts: Array,
        for_pushes: Array,
    ) -> Draws:
        """Draw a round's starts, or take the held-back ones for a validation.

        The first `plain_runs` of those are undisturbed and at the first node.
        """
        family, ends, normals = reduced.family, reduced.riccati.state[:, -1], as_normal(for_starts)
        starts = family.draw(ends[0], uniform[:2], normals[:, :2].T, reduced.dimension)
        rows = jnp.arange(len(starts))
        is_plain, kept = (
            (is_validation & (rows < plain_runs(len(rows))))[:, None],
            len(poorest.starts),
        )
        blends = reduced.blends[(len(reduced.blends) * uniform[2]).astype(int)]
        if (spline := reduced.spline) is not None:
            if spline.targets:  # A quarter start at another target, as after a change of set-point.
                others = jnp.roll(blends @ ends, 1, axis=0)
                starts = jnp.where(rows[:, None] % 4 == 0, others, starts)
            blends = jnp.where(is_validation, blends, blends.at[:kept].set(poorest.blends))
            blends = jnp.where(is_plain, jnp.eye(1, len(ends)), blends)
        nearby: Scalar = self.nearby
        if (shown := reduced.demonstrations) is not None:  # An eighth start where one of them does.
            chosen = (len(shown.nodes) * uniform[0]).astype(int)
            is_shown = (~is_validation & (rows >= kept) & (rows % 6 == 1))[:, None]
            starts = jnp.where(is_shown, shown.paths.states[chosen, 0], starts)
            blends = jnp.where(is_shown, jnp.eye(len(ends))[shown.nodes[chosen]], blends)
            nearby *= uniform[0] ** 3  # Between two routes the law may fail in a thin layer alone.
        sizes = jnp.where(rows < kept, nearby, self.jitter)
        jitter = sizes[:, None] * normals[:, 2:] @ reduced.jitter
        starts = jnp.concatenate([poorest.starts, starts[kept:]]) + jitter
        starts = jnp.where(is_validation, family.held_back[rows % HELD_BACK], starts)
        pushes = signals = None
        if family.disturbance is not None:
            pushes = ~is_plain[..., None] * as_normal(for_pushes) @ family.disturbance
        if (bank := reduced.signals) is not None and spline is not None:
            signals = bank.samples[(len(bank.samples) * uniform[2]).astype(int)]
            signals = jnp.where(is_validation, bank.held_back[rows % len(bank.held_back)], signals)
            signals = jnp.where(
                is_plain[..., None], spline.coordinates(spline.nodes[:1])[None], signals
            )
        return Draws(starts, blends, pushes, signals=signals)

    def poorest(self, earlier: Draws, draws: Draws, gaps: Array) -> Draws:
        """Keep the starts from which the law did worst. The first `draws` lay near `earlier`."""
        count = len(earlier.starts)
        # Those stay where they were, or they would drift to the edge of what can be held.
        starts = jnp.concatenate([earlier.starts, draws.starts[count:]])
        ranks = jnp.append(self.persistence * gaps[:count], gaps[count:])
        rows = jax.lax.top_k(ranks, count)[1]
        return Draws(starts[rows], draws.blends[rows], None)


SAMPLER = Sampler()
