"""Fitting the step (9) to the reduced model, so that a guard or a filter needs no model to run."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from ..._base import network
from ..._base.compiling import compiled
from ..._base.network import Annealing
from ..._base.randomness import as_normal, key_for, uniforms
from ..._base.tree import Array, select, unstacked, updated
from ..._laws.guard import Motion
from ..._laws.region import RegionLaw
from ..._objective.controls import bounds
from ..._stepping.plant import Plant
from .preparation.nominal import clock
from .preparation.projection import WIDTH
from .preparation.reduced import Reduced
from .training.rounds import Learner

_ANNEALING = Annealing(descents=16, steps=150, batch=256, rate=8e-3)  # A guard needs it precise.


def fit_motion(law: RegionLaw, reduced: Reduced, learner: Learner, seed: int) -> Motion:
    """Linearise the reduced step along the nominal run, and fit a network to the rest of it."""
    plant = unstacked(reduced.plants)[0]
    steps = max(law.steps, 1)
    size = law.modes
    own = law.parameters
    controls = np.clip(-law.riccati.gain[:steps, :, 0], *bounds(law.controls))
    nominal = law.riccati.state[:steps, :size], controls, np.tile(own, (steps, 1))
    linear = np.asarray(step_matrices(plant, *nominal), float)
    if plant.is_linear and not len(own):
        return Motion(linear, None, None, None)

    whitening, context = law.scales.state[0][:size, :size], clock(law.steps)[:steps]
    scale = scipy.linalg.block_diag(whitening.T, np.diag(1 / law.scales.control), np.eye(len(own)))
    features = np.zeros((steps, len(scale) + context.shape[1], 1 + len(scale)))
    features[:, : len(scale), 1:] = scale
    features[:, :, 0] = np.hstack([-np.hstack(nominal) @ scale.T, context])
    width = 3 * WIDTH // 4 * (1 + bool(len(own)))
    blank = network.blank([features.shape[1], width, width, size], seed)
    motion = Motion(linear, features, blank, np.linalg.pinv(whitening))
    motion = jax.device_get(_fitted(motion, reduced, learner, key_for(seed, -2)))
    # The linearisation in x and u is exact, so the network's own is taken out again.
    errors = np.array(step_matrices(motion, *nominal) - linear)
    errors[:, :, 0] += errors[:, :, errors.shape[2] - len(own) :] @ own
    errors[:, :, errors.shape[2] - len(own) :] = 0
    return updated(motion, linear=linear - errors)


@compiled(is_hot=True)
def _fitted(motion: Motion, reduced: Reduced, learner: Learner, key: Array) -> Motion:
    """Learn from states and controls near the law's runs, as a filter's guesses will be."""
    assert motion.network is not None and motion.features is not None and motion.reach is not None
    features, known, share = motion.features, learner.visits, learner.visited_share
    scales, size, (count, joint) = reduced.scales, motion.linear.shape[1], known.states.shape
    noise, picks = uniforms(key, (count, 3 + joint + len(scales.control)), _ANNEALING.shape)

    def example(uniform: Array) -> tuple[Array, Array]:
        rows, normals = (share * count * uniform[:2]).astype(int), as_normal(uniform[2:])
        visit, other = (jax.tree.map(lambda part, row=row: part[row], known) for row in rows)
        x = (
            visit.states
            + 2 * normals[0] * visit.offsets
            + 0.05 * normals[1 : 1 + joint] @ reduced.jitter
        )
        # Half take the control and the parameters of another run, as after a wrong estimate.
        u, blend = select(
            rows[1] % 2 == 0, (other.controls, other.blends), (visit.controls, visit.blends)
        )
        plant = reduced.plant_at(blend, 0)
        u = jnp.clip(u + 0.2 * scales.control * normals[1 + joint :], *bounds(plant.controls))
        z = jnp.concatenate([jnp.ones(1), x[:size], u, reduced.parameters_at(blend)])
        k = jnp.minimum(visit.steps, len(motion.linear) - 1)
        miss = plant.path(visit.steps, x[:size], u)[-1] - motion.linear[k] @ z
        return features[k] @ z, jnp.nan_to_num(
            miss @ scales.state[0][:size, :size], posinf=0, neginf=0
        )

    def error(layers: network.Network, example: tuple[Array, Array]) -> Array:
        return jnp.sqrt(0.01 + jnp.sum((network.evaluate(layers, example[0]) - example[1]) ** 2))

    inputs, misses = jax.lax.map(example, noise, batch_size=512)
    usual = jnp.median(jnp.linalg.norm(misses, axis=1)) + 1e-30
    layers = _ANNEALING.fitted(motion.network, error, (inputs, misses / usual), picks)
    return updated(motion, network=layers, reach=usual * motion.reach)


@compiled()
def step_matrices(
    system: Plant | Motion, states: Array, controls: Array, parameters: Array
) -> Array:
    """Linearise each step about its state and control, as a matrix that acts on (1, x, u, θ)."""

    def at(k: Array, *parts: Array) -> Array:
        def step(z: Array) -> Array:
            x, u, parameters = jnp.split(z, np.cumsum([len(part) for part in parts[:2]]))
            return (
                system(k, x, u, parameters)
                if isinstance(system, Motion)
                else system.path(k, x, u)[-1]
            )

        z = jnp.concatenate(parts)
        slopes = jax.jacfwd(step)(z)
        return jnp.concatenate([(step(z) - slopes @ z)[:, None], slopes], axis=1)

    return jax.lax.map(
        lambda row: at(*row), (jnp.arange(len(states)), states, controls, parameters)
    )


@compiled()
def stepped(motion: Motion, states: Array, controls: Array, parameters: Array) -> Array:
    """Predict each step of some runs, shape (runs, steps, size), from its start."""
    each_run = jax.vmap(motion.__call__, (None, 0, 0, 0))
    steps = jnp.arange(states.shape[1]), states.swapaxes(0, 1), controls.swapaxes(0, 1)
    after = jax.lax.map(lambda row: each_run(row[0], row[1], row[2], parameters), steps)
    return after.swapaxes(0, 1)
