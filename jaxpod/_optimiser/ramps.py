"""The nearest controls that keep their bounds and their rate, at every node at once."""

import jax
import jax.numpy as jnp

from .._base.tree import Array
from .._objective.controls import Moves, within_reach

_MOST_SWEEPS = 2000


def nearest_ramps(wanted: Array, weights: Array, box: tuple[Array, Array], moves: Moves) -> Array:
    """Project controls, shape (steps, m), in a norm that gives each step a weight.

    This is the accelerated gradient method on the multipliers of the moves, with adaptive restarts.
    Its result is admissible even if it is cut short.
    """
    ease, reach = (weights.max() / weights)[:, None], moves.reach[None]
    lengths = 1 / (2 * (ease + jnp.roll(ease, 1, axis=0).at[0].set(0)))
    precision = 100 * jnp.finfo(wanted.dtype).eps ** 0.75

    def controls(pulls: Array) -> Array:
        net = -jnp.diff(pulls, axis=0, append=0.0)
        return jnp.clip(wanted - ease * net, box[0][None], box[1][None])

    def sweep(state: tuple) -> tuple:
        pulls, change, age, count, _ = state
        ahead = pulls + age / (age + 3) * change
        trial = ahead + lengths * jnp.diff(controls(ahead), axis=0, prepend=moves.before[None])
        new = trial - jnp.clip(trial, -lengths * reach, lengths * reach)
        is_downhill = jnp.sum((new - ahead) * (new - pulls) / lengths, axis=0, keepdims=True) > 0
        is_open = (abs(new - ahead) > precision * lengths * reach).any()
        return new, new - pulls, is_downhill * (age + 1), count + 1, is_open

    first = 0 * wanted, 0 * wanted, 0 * wanted[:1], 0, True
    pulls = jax.lax.while_loop(lambda x: x[4] & (x[3] < _MOST_SWEEPS), sweep, first)[0]

    def follow(last: Array, u: Array) -> tuple[Array, Array]:
        return (jnp.clip(u, *within_reach(box, last, moves.reach)),) * 2

    return jax.lax.scan(follow, moves.before, controls(pulls))[1]
