"""How a law does from the validation starts, and which of two laws is the better."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._base.network import Network
from .._base.padding import by_step
from .._base.tree import Array, Index, Scalar, numpy_for
from .closed_loop import ClosedLoop
from .evaluation import Runs
from .improvement import cost_scales


@by_step(reach=-1, typical=-1)
class Validation(NamedTuple):
    """An ensemble's runs under a law, on the reduced model."""

    network: Network
    fade: Scalar  # that of the law's `Scales`
    costs: Array  # (runs,)
    is_lost: Array  # (runs,)
    gap: Scalar  # by (7): the runs' mean or their summed cost's, if larger. A lost run's is one.
    length: Index  # the steps in which nearly all runs settled
    reach: Array  # (steps,): the furthest scaled distance of a run that was held
    typical: Array  # (steps,): a usual cost to go

    @classmethod
    def of(cls, closed: ClosedLoop, network: Network, runs: int) -> "Validation":
        """Stand for a law that has not been run, which any that has will beat."""
        zeros, unknown = np.zeros(closed.system.steps), np.full(runs, np.inf)
        parts = unknown, np.ones(runs, bool), np.float64(1), closed.length, zeros, zeros
        return cls(
            network, numpy_for(closed.policy).asarray(closed.policy.core.scales.fade, float), *parts
        )

    @property
    def unit(self) -> Scalar:
        """A cost that is small among the family's."""
        xp = numpy_for(self.costs)
        middle = xp.sort(abs(self.costs))[len(self.costs) // 2]
        return xp.where(middle > 0, middle / 10, 1)

    def gains_of(self, other: "Validation") -> Array:
        """Give the share by which the other law is cheaper from each start.

        The shares are weighted half equally and half by cost, so that single starts count as well
        as the sum. To lose a start is worse than any run that is held, and NaN is worst of all.
        """
        xp = numpy_for(self, other)
        costs, is_lost = (xp.stack(pair) for pair in zip(self[2:4], other[2:4], strict=True))
        # Like a logarithm, but for costs that are negative or next to nothing.
        levels = xp.arcsinh(xp.nan_to_num(costs / xp.fmin(self.unit, other.unit), nan=np.inf) / 2)
        worst = xp.where(is_lost, levels.min(), levels).max()
        levels = xp.where(is_lost, 1 + xp.maximum(levels, worst), levels)
        sizes = abs(costs).min(axis=0) * ~is_lost.all(axis=0)
        weights = 1 + xp.nan_to_num(sizes / (sizes.mean() + 1e-30))
        return (levels[0] - levels[1]) * weights / weights.mean()


class Settling(NamedTuple):
    """When the runs count as settled, so that the Riccati value can stand for the rest of them."""

    distance: float = 0.1  # of a run's furthest departure
    stragglers: float = 0.05  # the share of runs that may be cut short, or a few would lengthen all

    def length(self, distances: Array) -> Array:
        is_far = distances > self.distance * distances.max(axis=1, keepdims=True)
        steps = 1 + jnp.arange(is_far.shape[1], dtype=jnp.int32)
        return jnp.max(jnp.where(is_far.mean(axis=0) > self.stragglers, steps, 1))


def summary(
    closed: ClosedLoop, network: Network, runs: Runs, gaps: Array, is_lq: Array | np.bool_
) -> Validation:
    """Sum up an ensemble, given each run's estimated gap."""
    is_lost, (lower, upper) = runs.is_lost[:, -1], jnp.unstack(runs.boxes, axis=2)
    distances, linear = jnp.where(is_lost[:, None], 0, runs.distances), runs.features.linear
    is_finite = jnp.isfinite(sum(layer.sum() for layer in network))
    # Where LQR is optimal, all that the estimate can see is the reduced model's error.
    is_optimal = is_lq & (closed.policy.core.scales.fade == 0) & ~network[-1].any()
    is_step = closed.steps < closed.length
    is_optimal &= jnp.all((lower < linear) & (linear < upper), where=is_step[None, :, None])
    gaps, sizes = jnp.where(is_lost, 1, jnp.minimum(gaps, 1) * ~is_optimal), cost_scales(runs)[:, 0]
    return Validation(
        network=network,
        fade=jnp.asarray(closed.policy.core.scales.fade, float),
        costs=jnp.where(is_finite, runs.costs[:, 0], jnp.inf),
        is_lost=is_lost,
        gap=jnp.fmax(gaps.mean(), jnp.average(gaps, weights=sizes * ~is_lost)),
        length=Settling().length(distances),
        reach=distances.max(axis=0),
        typical=jnp.sqrt(jnp.abs(runs.costs)).mean(axis=0) ** 2,
    )
