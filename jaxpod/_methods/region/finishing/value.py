"""The value function (8): a fit to the last rounds' costs to go, and to their costates."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ...._base.compiling import compiled
from ...._base.network import Annealing, Network, for_fit, from_fit, inputs_for_fit
from ...._base.padding import padded
from ...._base.randomness import key_for, uniforms
from ...._base.tree import Array, Index, numpy_for, updated
from ...._laws.policy import Scales, ValueFeatures
from ..draft import Draft
from ..preparation.reduced import Reduced
from ..preparation.scaling import radii
from ..training.rounds import Learner, visited_share
from ..training.visits import Visits

# Two neighbours, their values, and their scale
Pair: TypeAlias = tuple[ValueFeatures, Array, Array]

_ANNEALING = Annealing(descents=10, rate=0.016)


def with_value(draft: Draft) -> Draft:
    """Fit the value, and measure how far the law's runs reach."""
    law, (learner, best, *_), key = draft.law, draft.training, key_for(draft.spec.seed, -1)
    # The law's hidden layers have found the features that matter, which spares a third of the fit.
    *hidden, last = law.policy
    critic = [*hidden, np.zeros((len(last), 1))]
    critic, scales = fit_value(draft.reduced, critic, learner, best.typical, key)
    scales, extent = (
        updated(law.scales, values=scales.values),
        radii(law, best.reach, draft.snapshots),
    )
    return draft._replace(law=updated(law, critic=critic, scales=scales, radii=extent))


def fit_value(
    reduced: Reduced, critic: Network, learner: Learner, typical: Array, key: Array
) -> tuple[Network, Scales]:
    """Fit the critic to the latest visits. `typical` is each step's cost to go."""
    xp = numpy_for(reduced, typical)
    # Away from a nominal run that is not smooth, the value may fall below its tangent there.
    floors = abs(xp.asarray(reduced.riccati.value)[:, :, 0, 0]).mean(axis=0)
    floors = floors + 0.3 * (reduced.scales.floor > 0) * xp.append(typical, 0)[: len(floors)]
    bare = updated(reduced.without_model(), scales=updated(reduced.scales, values=floors))
    pairs = _pairs(padded(bare, bare.systems.steps), learner.visits)
    fitted = _critic(for_fit(critic), pairs, learner.rounds, key)
    return from_fit(fitted, len(critic[0]) - 1), bare.scales


@compiled()
def _pairs(reduced: Reduced, visits: Visits) -> Pair:
    """Stand in for each visit's gradient by two neighbours, which needs no second derivative."""
    scales, sides = reduced.scales, jnp.array([-0.5, 0.5])

    def pair(visit: Visits) -> Pair:
        k, riccati = visit.steps, reduced.riccati_at(visit.blends, visit.steps)
        at = (
            updated(riccati, context=visit.contexts),
            jnp.minimum(k, len(scales.values) - 1),
            reduced.window[k],
        )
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
