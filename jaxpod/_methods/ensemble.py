"""The ensemble of full-model runs that tells the tube method where the closed loop goes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._base.compiling import compiled
from .._base.devices import shard
from .._base.tree import Array
from .._problem.controls import nearest
from .._problem.plant import Plant
from .law import Law

# The first members run with no noise, from y0 and from 1 ± 1.5 × spread times it.
JUDGES = np.array([0.0, 1.5, -1.5])
_RUNAWAY = 100  # times the median cost


class Drive(NamedTuple):
    """Each member applies the admissible control nearest law + shift, plus its noise.

    The noise is not clipped, so that a saturated ensemble keeps its spread.
    """

    initial: Array  # (1, members, n)
    has_law: Array
    shift: Array  # (steps, m)
    noise: Array  # (steps, members, m)


class Ensemble(NamedTuple):
    """Members that ran away are put on the centre. One that blew up has an infinite cost."""

    centres: Array  # (steps + 1, n)
    deviations: Array  # (steps + 1, members, n)
    controls: Array  # (steps, members, m), with their noise
    costs: Array  # (members,)
    predicted: Array  # the law's value at the first member's start
    outside: Array  # the share of its steps that began off the law's grid

    @property
    def score(self) -> float:
        return float(np.mean(np.asarray(self.costs)[: len(JUDGES)]))


def draw(
    plant: Plant, members: int, spread: float, directions: Array, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Initial states, and standard noise for the controls, as `Drive` shapes them."""
    random, judges = np.random.default_rng(seed), len(JUDGES)

    def noise(times: int, size: int) -> np.ndarray:
        normal = random.standard_normal((times, members - judges, size))
        normal -= normal.mean(axis=1, keepdims=True)
        return np.pad(normal, ((0, 0), (judges, 0), (0, 0)))

    amplitudes = noise(1, 1)
    amplitudes[0, :judges, 0] = JUDGES
    initial = np.asarray(plant.initial) * (1 + spread * amplitudes)
    if directions is not None:
        initial = initial + noise(1, len(directions)) @ directions
    return initial, noise(plant.steps, plant.inputs)


@compiled("mesh")
def explore(plant: Plant, law: Law, drive: Drive, mesh: Mesh | None) -> Ensemble:
    """Run every member on the full model."""

    def member(initial: Array, noise: Array) -> tuple[Array, Array, Array]:
        def advance(y: Array, k: Array) -> tuple[Array, tuple[Array, ...]]:
            value, u, is_outside = law.decide(k, y)
            u = nearest(plant.controls, jnp.where(drive.has_law, u, 0) + drive.shift[k]) + noise[k]
            after, cost = plant.step(k, y, u)
            return after, (y, u, jnp.stack([cost, value, is_outside.astype(float)]))

        final, (states, controls, log) = jax.lax.scan(advance, initial[0], jnp.arange(plant.steps))
        cost = jnp.sum(log[:, 0]) + plant.terminal_cost(final)
        cost = jnp.where(jnp.isfinite(cost + jnp.sum(final)), cost, jnp.inf)
        scores = jnp.stack([cost, log[0, 1], jnp.mean(log[:, 2])])
        return jnp.concatenate([states, final[None]]), controls, scores

    def members(batch: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        return jax.vmap(member, in_axes=1, out_axes=1)(*batch)

    states, controls, scores = shard(members, (drive.initial, drive.noise), 1, mesh)
    costs, predicted, outside = scores
    typical = jnp.sort(costs)[len(costs) // 2]
    is_sound = jnp.isfinite(costs) & (costs <= typical + _RUNAWAY * jnp.abs(typical))
    sound, count = is_sound[:, None], jnp.maximum(jnp.sum(is_sound.astype(float)), 1)

    def mean(runs: Array) -> Array:
        # One time after another, so that no second copy of the states is made.
        return jax.lax.map(lambda now: jnp.sum(jnp.where(sound, now, 0), axis=0) / count, runs)

    centres = mean(states)
    deviations = jnp.where(sound[None], states - centres[:, None], 0)
    controls = jnp.where(sound[None], controls, mean(controls)[:, None])
    return Ensemble(centres, deviations, controls, costs, predicted[0], outside[0])


@compiled()
def departure(law: Law, ensemble: Ensemble) -> Array:
    """Along the first member's path: its controls less the law's, shape (steps, m)."""
    path = ensemble.centres[:-1] + ensemble.deviations[:-1, 0]
    chosen = jax.lax.map(lambda at: law.decide(*at)[1], (jnp.arange(law.steps), path))
    return jnp.nan_to_num(ensemble.controls[:, 0] - chosen)
