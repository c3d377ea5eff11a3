"""Fitting the filter's step (9) to the reduced model, so that a loop needs no model to run."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from ..._base import network
from ..._base.compiling import compiled
from ..._base.randomness import as_normal, key_for, uniforms
from ..._base.tree import Array, Scalar, take, unstacked, updated
from ..._objective.controls import bounds
from ..._stepping.expansion import off_zero
from ..._stepping.plant import Plant
from ..region.design import Design
from ..region.nominal import clock
from ..region.reduced import Reduced
from ..region.value import Visits
from .kalman import Motion

_WIDTH, _FITS, _STEPS, _BATCH, _RATE = 48, 16, 150, 256, 4e-3


def fit_motion(design: Design) -> Motion:
    """Linearise the reduced step along the nominal run, and fit a network to the rest of it."""
    law, scales, plant = design.law, design.law.scales, unstacked(design.reduced.plants)[0]
    steps = max(law.steps, 1)
    controls = np.clip(-law.riccati.gain[:steps, :, 0], *bounds(law.controls))
    nominal = law.riccati.state[:steps], controls
    linear = np.asarray(step_matrices(plant, *nominal), float)
    if plant.is_linear:
        return Motion(linear, None, None, None)

    scale = scipy.linalg.block_diag(scales.state[0].T, np.diag(1 / scales.control))
    context = clock(law.steps)[:steps]
    features = np.zeros((steps, len(scale) + context.shape[1], 1 + len(scale)))
    features[:, : len(scale), 1:] = scale
    features[:, :, 0] = np.hstack([-np.hstack(nominal) @ scale.T, context])
    blank = network.blank([features.shape[1], _WIDTH, _WIDTH, law.modes], design.spec.seed)
    motion = Motion(linear, features, blank, np.linalg.pinv(scales.state[0]))
    known = design.training.state.visits, design.training.state.share, key_for(design.spec.seed, -2)
    motion = jax.device_get(_fitted(motion, design.reduced, *known))
    # The linearisation is exact, so the network's own is taken out again.
    return updated(motion, linear=2 * linear - np.asarray(step_matrices(motion, *nominal)))


@compiled(is_hot=True)
def _fitted(motion: Motion, reduced: Reduced, known: Visits, share: Scalar, key: Array) -> Motion:
    """Learn from states and controls near the law's runs, as a filter's guesses will be."""
    assert motion.network is not None and motion.features is not None
    plant, scales, (count, size) = take(reduced.plants, 0), reduced.scales, known.states.shape
    *noise, picks = uniforms(key, (2, count, 2 + size + plant.inputs), (_FITS, _STEPS, _BATCH))

    def example(at: tuple[Visits, Array]) -> tuple[Array, Array]:
        (visit, uniform), normals = at, as_normal(at[1])
        x = (
            visit.states
            + 2 * normals[1] * visit.asides
            + 0.05 * normals[2 : 2 + size] @ reduced.jitter
        )
        # Half take the control of some other state, as they would after a wrong estimate.
        other = known.controls[(2 * uniform[0] * share * count).astype(int) % count]
        u = jnp.where(uniform[0] < 0.5, other, visit.controls)
        u = jnp.clip(u + 0.2 * scales.control * normals[2 + size :], *bounds(plant.controls))
        z, k = (
            jnp.concatenate([jnp.ones(1), x, u]),
            jnp.minimum(visit.steps, len(motion.linear) - 1),
        )
        miss = (plant.path(visit.steps, x, u)[-1] - motion.linear[k] @ z) @ scales.state[0]
        return motion.features[k] @ z, jnp.nan_to_num(miss, posinf=0, neginf=0)

    def error(layers: network.Network, example: tuple[Array, Array]) -> Array:
        return jnp.sqrt(0.01 + jnp.sum((network.evaluate(layers, example[0]) - example[1]) ** 2))

    rows = jnp.arange(2 * count) % (share * count).astype(int)
    pairs = jax.tree.map(lambda part: part[rows], known), noise[0].reshape(2 * count, -1)
    inputs, misses = jax.lax.map(example, pairs, batch_size=1024)
    usual = jnp.median(jnp.linalg.norm(misses, axis=1)) + 1e-30
    layers = network.anneal(motion.network, error, (inputs, misses / usual), picks, _RATE)
    return updated(motion, network=layers, reach=usual * motion.reach)


@compiled()
def step_matrices(system: Plant | Motion, states: Array, controls: Array) -> Array:
    """Linearise each step about its state and control, as a matrix that acts on (1, x, u)."""

    def at(k: Array, x: Array, u: Array) -> Array:
        def step(z: Array) -> Array:
            x, u = jnp.split(z, [states.shape[1]])
            return system(k, x, u) if isinstance(system, Motion) else system.path(k, x, u)[-1]

        z = jnp.concatenate([x, u])
        slopes = jax.jacfwd(step)(off_zero(z))
        return jnp.concatenate([(step(z) - slopes @ z)[:, None], slopes], axis=1)

    return jax.lax.map(lambda row: at(*row), (jnp.arange(len(states)), states, controls))
