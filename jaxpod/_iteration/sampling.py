"""Where a round's runs start, and which scenarios and disturbances they meet."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._base.randomness import as_normal
from .._base.tree import Array, Index, Scalar, pytree, take
from .._laws.family import BATCH, HELD_BACK, Family
from .draws import Demonstrations, Draws

# The scenarios are so many to learn from, then those held back, and then the nominal ones.
FRESH = 2048
NOMINAL = FRESH + HELD_BACK


def plain_runs(runs: int) -> int:
    """Say how many of a validation's runs can be compared with the full model's."""
    return min(BATCH, runs // 2)


class Scatter(NamedTuple):
    """How far the starts stray from the samples, as shares of the family's spread."""

    jitter: float = 0.03  # along every mode, so that the law meets those which the samples lack
    nearby: float = 0.1  # the furthest from the poorest starts that the next ones lie
    persistence: float = 0.7  # A kept start is ranked by this share of its gap, so others can win.


SCATTER = Scatter()


class Floors(NamedTuple):
    """The full state's entries that starts keep positive: `levels` + x · `rows`."""

    levels: Array  # (n,)
    rows: Array  # (size, n)
    duals: Array  # (size, n): from a change of those entries to that of x

    def kept(self, starts: Array) -> Array:
        return starts + jnp.maximum(-self.levels[None] - starts @ self.rows, 0) @ self.duals.T


@pytree
class Sampler:
    """Draws fresh starts like the samples, and a quarter near those where the law was poorest."""

    family: Family
    dimension: Scalar  # that the samples fill
    destination: Array  # where runs tend, from which starts are stretched
    jitter: Array  # rows that mix to a change of scaled length one
    balance: Array  # factors that bring the state's entries to one unit
    reach: Scalar  # of the scaled distance from the nominal run. A run beyond it is lost.
    args: Any = None  # for the system and the policy, stacked by scenario
    arrivals: Array | None = None  # (FRESH, size): where other runs end, and a quarter start
    spread: Array | None = None  # (size, size): what a disturbance adds to the next state
    demonstrations: Demonstrations | None = None
    floors: Floors | None = None

    def args_of(self, scenario: Index) -> Any:
        return take(self.args, scenario)

    def draw(
        self,
        poorest: Draws,
        is_validation: Array,
        uniform: Array,
        for_starts: Array,
        for_pushes: Array,
    ) -> Draws:
        """Draw a round's starts, or take the validation starts.

        The first `plain_runs` of those are undisturbed, and in the first nominal scenario.
        """
        family, normals, kept = self.family, as_normal(for_starts), len(poorest.starts)
        starts = family.draw(self.destination, uniform[:2], normals[:, :2].T, self.dimension)
        rows, fresh = jnp.arange(len(starts)), (FRESH * uniform[2]).astype(jnp.int32)
        if self.arrivals is not None:
            starts = jnp.where(rows[:, None] % 4 == 0, self.arrivals[jnp.roll(fresh, 1)], starts)
        scenarios = jnp.concatenate([poorest.scenarios, fresh[kept:]])
        nearby: Scalar = SCATTER.nearby
        if (shown := self.demonstrations) is not None:  # An eighth start where one of them does.
            chosen = (len(shown.scenarios) * uniform[0]).astype(int)
            is_shown = (rows >= kept) & (rows % 6 == 1)
            starts = jnp.where(is_shown[:, None], shown.paths.states[chosen, 0], starts)
            scenarios = jnp.where(is_shown, shown.scenarios[chosen], scenarios)
            nearby *= uniform[0] ** 3  # Between two routes the law may fail in a thin layer alone.
        sizes = jnp.where(rows < kept, nearby, SCATTER.jitter)
        jitter = sizes[:, None] * normals[:, 2:] @ self.jitter
        starts = jnp.concatenate([poorest.starts, starts[kept:]]) + jitter
        starts = starts if self.floors is None else self.floors.kept(starts)

        is_plain = is_validation & (rows < plain_runs(len(rows)))
        held_back = jnp.where(is_plain, NOMINAL, FRESH + (rows + rows // HELD_BACK) % HELD_BACK)
        starts = jnp.where(is_validation, family.held_back[rows % HELD_BACK], starts)
        scenarios = jnp.where(is_validation, held_back, scenarios).astype(jnp.int32)
        if family.disturbance is None:
            return Draws(starts, scenarios, None)
        pushes = ~is_plain[:, None, None] * as_normal(for_pushes) @ family.disturbance
        return Draws(starts, scenarios, pushes)


def poorest_of(earlier: Draws, draws: Draws, gaps: Array) -> Draws:
    """Keep the starts from which the law did worst. The first `draws` lay near `earlier`."""
    count = len(earlier.starts)
    # Those stay where they were, or they would drift to the edge of what can be held.
    starts = jnp.concatenate([earlier.starts, draws.starts[count:]])
    ranks = jnp.append(SCATTER.persistence * gaps[:count], gaps[count:])
    rows = jax.lax.top_k(ranks, count)[1]
    return Draws(starts[rows], draws.scenarios[rows], None)
