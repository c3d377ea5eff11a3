"""Making the filter: its model of a step, its noises and its prior."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from ..._base import network
from ..._base.compiling import compiled
from ..._base.network import Axes, Fit
from ..._base.tree import Array, unstacked, updated
from ..._objective.controls import bounds
from ..._stepping.expansion import off_zero
from ..._stepping.plant import Plant
from ..region.audit import Audit
from ..region.closed_loop import CHECKED, with_runs_of
from ..region.improvement import drawn, shares
from ..region.reduced import clock
from ..region.rounds import RUNS, Rounds
from .kalman import Belief, Filter, Motion
from .loop import Loop
from .sensors import Sensors

_BATCHES, _EACH = 6, 4096  # of runs, and of states from each, that the network learns from
_RECURRENCE = 3000  # horizons between new starts. At 100, the noise let in can cost 2% more.
_WIDTH, _HIDDEN, _FITS, _RATE = 48, 2, 16, 4e-3


def with_filter(audit: Audit, sensors: Sensors) -> Loop:
    law, rounds = audit.law, audit.rounds
    space, motion = unstacked(law.spaces)[0], _motion(audit)
    starts = np.concatenate([rounds.draw().starts for _ in range(8)])
    prior = Belief(starts.mean(axis=0), np.atleast_2d(np.cov(starts.T)))
    process, missed = _left_out(audit, motion)
    if (pushes := rounds.family.disturbance) is not None:
        assert rounds.reduced.spread is not None
        moves = pushes @ rounds.reduced.spread.T
        process += moves.T @ moves
    elif not law.steps:
        # Told of no disturbance, a filter that runs for ever would stop listening to its sensors.
        process += prior.covariance / (_RECURRENCE * audit.pilot.problem.steps)
    output = sensors.C @ np.concatenate([space.centre[None], space.modes]).T
    unmodelled = np.mean((missed @ sensors.C.T) ** 2, axis=0)
    return Loop(audit.valued.result(), Filter(motion, process, output, unmodelled, prior), sensors)


def _left_out(audit: Audit, motion: Motion) -> tuple[Array, Array]:
    """On full-model runs: a reduced step's error covariance, and the states off the modes."""
    space, reduced = unstacked(audit.law.spaces)[0], audit.rounds.reduced
    runs = with_runs_of(audit.law, audit.pilot).runs
    # The later runs are the Riccati law's, and are the only disturbed ones.
    runs = runs.members(slice(2 * CHECKED if runs.disturbance is None else None))
    runs = runs.members(np.isfinite(runs.totals))
    x = space.encode(np.asarray(runs.states, float))
    errors = x[:, 1:] - np.asarray(_stepped(motion, x[:, :-1], runs.controls))
    if runs.disturbance is not None:
        assert reduced.spread is not None
        errors -= runs.disturbance @ space.duals.T @ reduced.spread.T
    departures = x[:, :-1] - reduced.anchors.state[0, None, : errors.shape[1]]
    is_kept = np.linalg.norm(departures @ reduced.scales.state[0], axis=2) < reduced.limit / 2
    errors, missed = errors[is_kept], (runs.states - space.decode(x))[:, :-1][is_kept]
    return errors.T @ errors / len(errors), missed[:: 1 + len(missed) // 1000]


def _motion(audit: Audit) -> Motion:
    """The reduced step, linearised along the nominal run, and a network for the rest of it."""
    reduced, law, random = audit.rounds.reduced, audit.law, audit.rounds.random
    plant = unstacked(reduced.plants)[0]
    scales = law.scales
    steps = max(law.steps, 1)
    nominal = (
        law.anchors.state[:steps],
        np.clip(-law.anchors.gain[:steps, :, 0], *bounds(law.controls)),
    )
    linear = np.asarray(step_matrices(plant, *nominal), float)
    if plant.is_linear:
        return Motion(linear, None, None, None)

    scale = scipy.linalg.block_diag(scales.state[0].T, np.diag(1 / scales.control))
    context = clock(law.steps)[:steps]
    features = np.zeros((steps, len(scale) + context.shape[1], 1 + len(scale)))
    features[:, : len(scale), 1:] = scale
    features[:, :, 0] = np.hstack([-np.hstack(nominal) @ scale.T, context])
    k, x, u = _states_to_learn(audit.rounds, law.policy)
    z, rows = np.hstack([np.ones((len(x), 1)), x, u]), np.minimum(k, steps - 1)
    inputs = np.zeros((len(z), features.shape[1]))
    misses = np.array(_true_steps(plant, k, x, u), float)
    for row in range(steps):
        chosen = rows == row
        inputs[chosen] = z[chosen] @ features[row].T
        misses[chosen] -= z[chosen] @ linear[row].T
    misses = np.nan_to_num(misses, posinf=0, neginf=0) @ scales.state[0]
    size = np.median(np.linalg.norm(misses, axis=1)) or 1.0
    layers = _fitted(inputs, misses / size, random)
    motion = Motion(linear, features, layers, size * np.linalg.pinv(scales.state[0]))
    # The linearisation is exact, so the network's own is taken out again.
    return updated(motion, linear=2 * linear - np.asarray(step_matrices(motion, *nominal)))


def _fitted(inputs: Array, outputs: Array, random: np.random.Generator) -> network.Network:
    fit = Fit.of(network.blank(inputs.shape[1], _WIDTH, outputs.shape[1], random, _HIDDEN))
    for rate in _RATE * np.linspace(1, 0.05, _FITS):
        rows = network.batches(len(inputs), random)
        fit = jax.device_get(_improve(fit, network.axes_of(fit), (inputs, outputs), rows, rate))
    return fit.network


def _states_to_learn(rounds: Rounds, policy: network.Network) -> tuple[np.ndarray, ...]:
    """Steps, states and controls near the law's runs, like a filter's guesses and controls."""
    found, random, scales = [], rounds.random, rounds.reduced.scales
    for _ in range(_BATCHES):
        runs = rounds.run(policy, rounds.draw())
        run, k = drawn(shares(runs, runs.costs), _EACH, random)
        x = runs.states[run, k]
        towards = runs.states[random.integers(RUNS, size=_EACH), k] - x
        shift = 0.2 * random.standard_normal((_EACH, 1)) * towards
        others = np.where(random.random(_EACH) < 0.5, run, random.integers(RUNS, size=_EACH))
        u = runs.better[others, k]
        u = u + 0.2 * scales.control * random.standard_normal(u.shape)
        found.append((k, rounds.nudged(x + shift, 0.05), np.clip(u, *bounds(rounds.controls))))
    return tuple(np.concatenate(each) for each in zip(*found, strict=True))


@compiled()
def step_matrices(system: Plant | Motion, states: Array, controls: Array) -> Array:
    """Each step as a matrix that acts on (1, x, u)."""

    def at(k: Array, x: Array, u: Array) -> Array:
        def step(z: Array) -> Array:
            x, u = jnp.split(z, [states.shape[1]])
            return system(k, x, u) if isinstance(system, Motion) else system.path(k, x, u)[-1]

        z = jnp.concatenate([x, u])
        slopes = jax.jacfwd(step)(off_zero(z))
        return jnp.concatenate([(step(z) - slopes @ z)[:, None], slopes], axis=1)

    return jax.lax.map(lambda row: at(*row), (jnp.arange(len(states)), states, controls))


@compiled()
def _true_steps(plant: Plant, k: Array, x: Array, u: Array) -> Array:
    return jax.lax.map(lambda row: plant.path(*row)[-1], (k, x, u), batch_size=_EACH)


@compiled()
def _stepped(motion: Motion, states: Array, controls: Array) -> Array:
    each_run = jax.vmap(motion.__call__, (None, 0, 0))
    steps = jnp.arange(states.shape[1]), states.swapaxes(0, 1), controls.swapaxes(0, 1)
    return jax.lax.map(lambda row: each_run(*row), steps).swapaxes(0, 1)


@compiled(is_hot=True)
def _improve(fit: Fit, axes: Axes, known: tuple, rows: Array, rate: Array) -> Fit:
    def error(layers: network.Network, example: tuple[Array, Array]) -> Array:
        inputs, wanted = example
        return jnp.sqrt(0.01 + jnp.sum((network.evaluate(layers, inputs) - wanted) ** 2))

    return network.descend(fit, axes, error, known, rows, rate)
