"""The peer that a JAX user would write: a small policy, trained by Adam through the full model."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpod
from jaxpod._problem import repartitioned
from jaxpod._stepping.partition import Partition

WIDTH, BATCH = 64, 32


def train(problem: jaxpod.Problem, samples: np.ndarray, steps: int, rate: float) -> Callable:
    """Return the policy (y, t) -> u: two layers of 64, with a tanh at the bounds."""
    # Its writer would take one Runge-Kutta step for each control, and check no accuracy.
    problem = repartitioned(problem, Partition(1))
    lower, upper = problem.controls.lower, problem.controls.upper
    mean, spread = samples.mean(axis=0), samples.std()

    def policy(layers: list, y: jax.Array, t: jax.Array) -> jax.Array:
        x = jnp.append((y - mean) / spread, 2 * t / problem.horizon - 1)
        for weights, bias in layers:
            x = jnp.tanh(x @ weights + bias)
        return lower + (upper - lower) * (x + 1) / 2

    def loss(layers: list, starts: jax.Array) -> jax.Array:
        law = jax.tree_util.Partial(policy, layers)
        return jax.vmap(lambda y: jaxpod.simulate(problem, law, y).cost)(starts).mean()

    schedule = optax.cosine_decay_schedule(rate, steps)
    adam = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))

    def step(state: tuple, starts: jax.Array) -> tuple[tuple, None]:
        layers, memory = state
        moves, memory = adam.update(jax.grad(loss)(layers, starts), memory)
        return (optax.apply_updates(layers, moves), memory), None

    random, sizes = np.random.default_rng(0), [len(mean) + 1, WIDTH, WIDTH, problem.model.inputs]
    layers = [
        (random.normal(0, gain / a**0.5, (a, b)), np.zeros(b))
        for a, b, gain in zip(sizes, sizes[1:], (1, 1, 0.1), strict=False)
    ]
    batches = samples[random.integers(len(samples), size=(steps, BATCH))]
    descend = jax.jit(lambda layers, rows: jax.lax.scan(step, (layers, adam.init(layers)), rows))
    return jax.tree_util.Partial(policy, descend(layers, batches)[0][0])
