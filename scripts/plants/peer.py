"""The peer for limits: a network, trained by Adam through the plant under a growing penalty."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .plant import Plant

WIDTH, BATCH, UPDATES, RATE = 64, 32, 4000, 3e-3
PENALTIES = 1.0, 1000.0  # the first and the last, in usual costs, for a unit of excess throughout


def trained(plant: Plant) -> Callable:
    """Return the policy (y, t) -> u: two layers of 64, with a tanh at the bounds."""
    samples, lower, upper = plant.starts(256, 0), np.array(plant.lower), np.array(plant.upper)
    times = plant.horizon * np.arange(plant.steps) / plant.steps
    # Its writer would scale by a few runs, since the states may leave the starts far behind.
    runs = jax.vmap(lambda y: jax.lax.scan(_recorded(plant), y, plant.guesses()[1])[1])(
        samples[:16]
    )
    states, costs = (np.nan_to_num(each, posinf=0, neginf=0) for each in runs)
    mean, spread = states.mean(axis=(0, 1)), states.std(axis=(0, 1)) + 1e-9
    usual = np.median(abs(costs)) or 1.0

    def policy(layers: list, y: jax.Array, t: jax.Array) -> jax.Array:
        x = jnp.append((y - mean) / spread, 2 * t / plant.horizon - 1)
        for weights, bias in layers:
            x = jnp.tanh(x @ weights + bias)
        return lower + (upper - lower) * (x + 1) / 2

    def loss(layers: list, start: jax.Array, penalty: jax.Array) -> jax.Array:
        y, (costs, excesses) = jax.lax.scan(
            lambda y, t: plant.step(y, policy(layers, y, t)), start, times
        )
        cost = costs.sum() + (plant.terminal(y) if plant.terminal else 0)
        return cost / (usual * plant.steps) + penalty * jnp.sum(excesses.clip(0) ** 2) / plant.steps

    adam = optax.adam(optax.cosine_decay_schedule(RATE, UPDATES))
    adam = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1.0), adam)

    def update(state: tuple, at: tuple) -> tuple[tuple, None]:
        slopes = jax.grad(lambda layers: jax.vmap(loss, (None, 0, None))(layers, *at).mean())(
            state[0]
        )
        moves, memory = adam.update(slopes, state[1])
        return (optax.apply_updates(state[0], moves), memory), None

    random, sizes = np.random.default_rng(0), [len(mean) + 1, WIDTH, WIDTH, len(lower)]
    layers = [
        (jnp.asarray(random.normal(0, gain / a**0.5, (a, b))), jnp.zeros(b))
        for a, b, gain in zip(sizes, sizes[1:], (1, 1, 0.1), strict=False)
    ]
    batches = samples[random.integers(len(samples), size=(UPDATES, BATCH))]
    schedule = batches, np.geomspace(*PENALTIES, UPDATES)
    layers = jax.block_until_ready(
        jax.lax.scan(update, (layers, adam.init(layers)), schedule)[0][0]
    )
    return jax.jit(lambda y, t: policy(layers, y, t))


def _recorded(plant: Plant) -> Callable:
    def step(y: jax.Array, u: jax.Array) -> tuple:
        after, (cost, _) = plant.step(y, u)
        return after, (y, cost)

    return step
