"""The value function (8): a fit to the last rounds' costs to go, and to their costates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._base import network
from ..._base.compiling import compiled
from ..._base.network import Network
from ..._base.randomness import uniforms
from ..._base.tree import Array, Scalar, updated
from .evaluation import Runs
from .improvement import cost_scales, resampled, shares
from .law import Scales, ValueFeatures
from .reduced import Reduced

_FITS, _STEPS, _BATCH, _RATE = 8, 100, 128, 0.012
_NEIGHBOUR = 0.1  # of the way to another run: the neighbour whose value the costate gives
_SLOPES = 5.0  # the weight of that difference, beside the value's own


class Visits(NamedTuple):
    """States that the runs have visited, a row for each. The filter learns from them too."""

    aims: Array
    steps: Array
    states: Array
    controls: Array
    asides: Array  # from the state towards that of another run at the same step
    costs: Array  # to go
    rises: Array  # of the cost to go, along the aside
    sizes: Array  # that the errors are measured by


def visits(reduced: Reduced, runs: Runs, aims: Array, count: int, uniform: Array) -> Visits:
    """Draw half by their cost to go, and half from the first steps, where few runs have been."""
    early = jnp.where(runs.is_used, 0.3 ** jnp.arange(runs.costs.shape[1])[None], 0)
    run, k = resampled(shares(runs, runs.costs) + early / (early.sum() + 1e-30), count, uniform)
    distances, states = runs.distances, runs.states[run, k]
    nearness = jnp.minimum(1, distances / (distances.mean(axis=0, keepdims=True) + 1e-30))
    others = runs.states[(run + 1 + jnp.arange(count)) % len(aims), k]
    asides = _NEIGHBOUR * nearness[run, k, None] * (others - states)
    costs, rises = runs.costs[run, k], jnp.sum(runs.costates[run, k] * asides, axis=1)
    sizes = abs(costs) + 0.01 * cost_scales(runs)[run, 0]
    undiscounted = jnp.stack([costs, rises, sizes]) / jnp.maximum(reduced.decay[k], 1e-20)[None]
    return Visits(aims[run], k, states, runs.controls[run, k], asides, *undiscounted)


@compiled()
def fit_value(
    reduced: Reduced, critic: Network, known: Visits, filled: Scalar, typical: Array, key: Array
) -> tuple[Network, Scales]:
    """Fit the critic to the first visits, a share `filled`. `typical` is each step's cost to go."""
    # Away from a nominal run that is not smooth, the value may fall below its tangent there.
    floors = jnp.abs(reduced.riccati.value[:, :, 0, 0]).mean(axis=0)
    floors += 0.3 * (reduced.scales.floor > 0) * jnp.append(typical, 0)[: len(floors)]
    scales, sides = updated(reduced.scales, values=floors), jnp.array([-0.5, 0.5])

    def pair(visit: Visits) -> tuple[ValueFeatures, Array, Array]:
        """Stand in for the gradient by two neighbours, which needs no second derivative."""
        k, riccati = visit.steps, reduced.riccati_at(visit.aims, visit.steps)
        at = riccati, jnp.minimum(k, len(floors) - 1), reduced.window[k]
        points = visit.states[None] + sides[:, None] * visit.asides[None]
        features = jax.vmap(lambda x: scales.value_features(*at, x))(points)
        return features, visit.costs + sides * visit.rises, visit.sizes

    def error(critic: Network, example: tuple[ValueFeatures, Array, Array]) -> Array:
        features, values, size = example
        misses = (jax.vmap(ValueFeatures.value, (0, None))(features, critic) - values) / size
        squares = jnp.mean(misses) ** 2 + (_SLOPES * (misses[1] - misses[0])) ** 2
        return jnp.sqrt(1 + 400 * squares)  # Linear in a large miss, so that no outlier rules.

    pairs = jax.lax.map(pair, known, batch_size=256)
    (picks,) = uniforms(key, (_FITS, _STEPS, _BATCH))
    return network.anneal(critic, error, pairs, filled * picks, _RATE), scales
