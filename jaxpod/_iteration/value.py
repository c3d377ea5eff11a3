"""The value function (8): a fit to the last rounds' costs to go, and to their costates."""

from typing import TypeAlias

import jax
import jax.numpy as jnp

from .._base.compiling import compiled
from .._base.network import Annealing, Network, for_fit, from_fit, inputs_for_fit
from .._base.padding import padded
from .._base.randomness import uniforms
from .._base.tree import Array, Index, numpy_for, updated
from .._policies.formulas import Scales, ValueFeatures
from .._policies.policy import Policy
from .closed_loop import ClosedLoop
from .rounds import Learner, visited_share
from .sampling import Sampler
from .visits import Visits

# Two neighbours, their values, and their scale
Pair: TypeAlias = tuple[ValueFeatures, Array, Array]

_ANNEALING = Annealing(descents=10, rate=0.016)


def fit_value(
    closed: ClosedLoop, critic: Network, learner: Learner, typical: Array, key: Array
) -> tuple[Network, Scales]:
    """Fit the critic to the latest visits. `typical` is each step's cost to go."""
    policy, xp = closed.policy, numpy_for(closed.policy, typical)
    # Away from a nominal run that is not smooth, the value may fall below its tangent there.
    floors = abs(xp.asarray(policy.riccatis.value)[:, :, 0, 0]).mean(axis=0)
    floors = floors + 0.3 * (policy.core.scales.floor > 0) * xp.append(typical, 0)[: len(floors)]
    scales = updated(policy.core.scales, values=floors)
    pairs = _pairs(*padded((policy, closed.sampler, scales), closed.system.steps), learner.visits)
    fitted = _critic(for_fit(critic), pairs, learner.rounds, key)
    return from_fit(fitted, len(critic[0]) - 1), scales


@compiled()
def _pairs(policy: Policy, sampler: Sampler, scales: Scales, visits: Visits) -> Pair:
    """Stand in for each visit's gradient by two neighbours, which needs no second derivative."""
    sides = jnp.array([-0.5, 0.5])

    def pair(visit: Visits) -> Pair:
        k = visit.steps
        riccati = policy.at(sampler.args_of(visit.scenarios)).riccati_at(k)
        at = riccati, jnp.minimum(k, len(scales.values) - 1), policy.core.window[k]
        points = visit.states[None] + sides[:, None] * visit.offsets[None]
        features = jax.vmap(lambda x: scales.value_features(*at, x))(points)
        features = features._replace(inputs=inputs_for_fit(features.inputs))
        return features, visit.costs + sides * visit.rises, visit.sizes

    return jax.lax.map(pair, visits, batch_size=256)


@compiled()
def _critic(critic: Network, pairs: Pair, rounds: Index, key: Array) -> Network:
    def error(critic: Network, example: Pair, slopes: float = 5.0) -> Array:
        """Weigh the error in the neighbours' difference by `slopes`, as they lie close together."""
        features, values, size = example
        misses = (jax.vmap(ValueFeatures.value, (0, None))(features, critic) - values) / size
        squares = jnp.mean(misses) ** 2 + (slopes * (misses[1] - misses[0])) ** 2
        return jnp.sqrt(1 + 400 * squares)  # Linear in a large miss, so that no outlier rules.

    (picks,) = uniforms(key, _ANNEALING.shape)
    return _ANNEALING.fitted(critic, error, pairs, visited_share(rounds) * picks)
