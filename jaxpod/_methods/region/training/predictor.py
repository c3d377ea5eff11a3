"""Fitting the step (9) to the reduced model, so that a guard or a filter needs no model to run."""

import abc
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.tree_util import Partial

from ...._base import network
from ...._base.compiling import compiled
from ...._base.network import Annealing, Network
from ...._base.padding import filled, padded
from ...._base.randomness import as_normal, key_for, uniforms
from ...._base.tree import Array, Scalar, pytree, select, updated
from ...._iteration.closed_loop import ClosedLoop
from ...._iteration.rounds import Learner, visited_share
from ...._laws.region import RegionLaw
from ...._objective.controls import bounds
from ...._policies.formulas import Scales
from ...._policies.guarded import Predictor
from ...._systems.system import System
from ..preparation.nominal import clock
from ..preparation.projection import WIDTH
from ..preparation.system import systems_at_nodes
from .trainee import Trainee

_ANNEALING = Annealing(steps=150, batch=256, rate=8e-3)  # A guard needs it precise.


class Predicted(abc.ABC):
    """What a `Predictor` foresees of a step."""

    spread: ClassVar[float] = 1.0  # of the examples about the law's runs
    floor: ClassVar[float] = 0.01  # of the squared error, below which it counts as a square
    keeps_slopes: ClassVar[bool] = (
        True  # The linearisation is exact, so the network's own is undone.
    )

    def size(self, law: RegionLaw) -> int:
        """Count the entries of the law's state that it is foreseen from."""
        return law.modes

    @abc.abstractmethod
    def __call__(self, system: System, k: Array, z: Array, u: Array) -> Array: ...

    def told(self, system: System, parameters: Array) -> System:
        """Change a system as far as it is known exactly how θ does. The network learns the rest."""
        return system

    def is_linear(self, system: System) -> bool:
        return system.plant.is_linear

    def whitening(self, scales: Scales, modes: int) -> Array:
        """Give the matrix that brings errors of the outcome to one unit."""
        return scales.state[0][:modes, :modes]

    def importance(self, outcome: Array) -> Array:
        """Weigh the errors of an example's entries. The greatest weight is the example's odds."""
        return jnp.ones(len(outcome))


@pytree
class NextState(Predicted):
    """The reduced state after a step, from the state before it and the control that acts."""

    def __call__(self, system: System, k: Array, z: Array, u: Array) -> Array:
        return system.plant.path(k, z, u)[-1]


def fit_predictor(trainee: Trainee, seed: int) -> Predictor:
    """Fit the reduced step, for a filter."""
    predictor = linear_predictor(trainee.law, trainee.system, NextState(), seed)
    return (
        predictor
        if predictor.network is None
        else with_network(predictor, trainee, NextState(), seed)
    )


def has_varied_step(system: System) -> bool:
    """Tell whether parameters enter the dynamics, and not only the cost or the bounds."""
    first, *others = (jax.tree.leaves(each.plant.stepper) for each in systems_at_nodes(system))
    return not all(all(map(np.array_equal, first, each)) for each in others)


def linear_predictor(law: RegionLaw, system: System, outcome: Predicted, seed: int) -> Predictor:
    """Linearise an outcome along the nominal run. Unless that is exact, add a blank network."""
    first, size, own = systems_at_nodes(system)[0], outcome.size(law), law.parameters
    nominal = _nominal(law, size)
    linear = step_matrices(Partial(_exact, outcome, padded(first, first.steps)), *nominal)
    if outcome.is_linear(first) and not has_varied_step(system):
        return Predictor(linear, None, None, None)
    whitening, context = law.scales.state[0][:size, :size], clock(law.steps)[: len(linear)]
    scale = scipy.linalg.block_diag(whitening.T, np.diag(1 / law.scales.control), np.eye(len(own)))
    features = np.zeros((len(linear), len(scale) + context.shape[1], 1 + len(scale)))
    features[:, : len(scale), 1:] = scale
    features[:, :, 0] = np.hstack([-np.hstack(nominal) @ scale.T, context])
    width = 3 * WIDTH // 4 * (1 + bool(len(own)))
    blank = network.blank([features.shape[1], width, width, linear.shape[1]], seed)
    return Predictor(
        linear, features, blank, np.linalg.pinv(outcome.whitening(law.scales, law.modes))
    )


def with_network(blank: Predictor, trainee: Trainee, outcome: Predicted, seed: int) -> Predictor:
    """Fit the network of a `linear_predictor` to the rest of the outcome."""
    assert blank.network is not None and blank.reach is not None
    law, steps, inputs = trainee.law, trainee.system.steps, len(blank.network[0]) - 1
    given = (
        *padded((blank, outcome, trainee.closed), steps),
        trainee.training.learner,
        key_for(seed, -2),
    )
    examples, picks, usual = _examples(*given)
    layers = _fitted(network.for_fit(blank.network), examples, picks, outcome.floor)
    layers = network.from_fit(jax.device_get(layers), inputs)
    predictor = updated(blank, network=layers, reach=np.asarray(usual) * blank.reach)
    if not outcome.keeps_slopes:
        return predictor
    own, nominal = law.parameters, _nominal(law, outcome.size(law))
    errors = step_matrices(padded(predictor, steps), *nominal) - blank.linear
    errors[:, :, 0] += errors[:, :, errors.shape[2] - len(own) :] @ own
    errors[:, :, errors.shape[2] - len(own) :] = 0
    return updated(predictor, linear=blank.linear - errors)


def _nominal(law: RegionLaw, size: int) -> tuple[Array, Array, Array]:
    steps = max(law.steps, 1)
    controls = np.clip(-law.riccati.gain[:steps, :, 0], *bounds(law.controls))
    return law.riccati.state[:steps, :size], controls, np.tile(law.parameters, (steps, 1))


def _exact(
    outcome: Predicted, system: System, k: Array, z: Array, u: Array, parameters: Array
) -> Array:
    return outcome(outcome.told(system, parameters), k, z, u)


@compiled()
def _examples(
    predictor: Predictor, outcome: Predicted, closed: ClosedLoop, learner: Learner, key: Array
) -> tuple[tuple[Array, ...], Array, Array]:
    """Find what the linear part misses near the law's runs, where a filter's guesses will be.

    Also gives the numbers that pick a fit's batches, and the usual miss, which is their unit.
    """
    assert predictor.features is not None
    features, known, share = predictor.features, learner.visits, visited_share(learner.rounds)
    scales, (count, joint) = closed.policy.core.scales, known.states.shape
    noise, picks = uniforms(key, (count, 3 + joint + len(scales.control)), _ANNEALING.shape)

    def example(uniform: Array) -> tuple[Array, Array, Array]:
        rows, normals = (share * count * uniform[:2]).astype(int), as_normal(uniform[2:])
        visit, other = (jax.tree.map(lambda part, row=row: part[row], known) for row in rows)
        x = visit.states + outcome.spread * (
            2 * normals[0] * visit.offsets + 0.05 * normals[1 : 1 + joint] @ closed.sampler.jitter
        )
        # Half take the control and the parameters of another run, as after a wrong estimate.
        is_other = rows[1] % 2 == 0
        chosen = select(is_other, other, visit)
        u, args = chosen.controls, closed.sampler.args_of(chosen.scenarios)
        system = closed.system.at(args).during(chosen.steps)
        parameters = closed.policy.at(args).parameters_at(chosen.steps)
        u += outcome.spread * 0.2 * scales.control * normals[1 + joint :]
        u = jnp.clip(u, *bounds(system.plant.controls))
        x = x[: predictor.linear.shape[2] - 1 - len(u) - len(parameters)]
        z, k = (
            jnp.concatenate([jnp.ones(1), x, u, parameters]),
            jnp.minimum(visit.steps, len(predictor.linear) - 1),
        )
        exact = outcome(system, visit.steps, x, u)
        miss = (exact - predictor.linear[k] @ z) @ outcome.whitening(
            scales, len(system.plant.initial)
        )
        return features[k] @ z, jnp.nan_to_num(miss, posinf=0, neginf=0), outcome.importance(exact)

    inputs, misses, weights = jax.lax.map(example, noise, batch_size=512)
    odds = weights.max(axis=1)
    rows = jnp.searchsorted(jnp.cumsum(odds), odds.sum() * (np.arange(count) + 0.5) / count)
    inputs, misses, weights = inputs[rows], misses[rows], (weights / odds[:, None])[rows]
    usual = jnp.median(jnp.linalg.norm(weights * misses, axis=1)) + 1e-30
    return (network.inputs_for_fit(inputs), misses / usual, weights), picks, usual


@compiled()
def _fitted(layers: Network, examples: tuple[Array, ...], picks: Array, floor: Scalar) -> Network:
    def error(layers: Network, example: tuple[Array, ...]) -> Array:
        inputs, miss, weights = example
        return jnp.sqrt(floor + jnp.sum((weights * (network.evaluate(layers, inputs) - miss)) ** 2))

    return _ANNEALING.fitted(layers, error, examples, picks)


def step_matrices(system: Callable[..., Array], *nominal: Array) -> np.ndarray:
    """Linearise each step about its state, control and θ, as a matrix on (1, x, u, θ)."""
    steps = len(nominal[0])
    rows = (filled(each, steps) for each in nominal)
    return np.asarray(_step_matrices(system, *rows), float)[:steps]


@compiled()
def _step_matrices(
    system: Callable[..., Array], states: Array, controls: Array, parameters: Array
) -> Array:
    def at(k: Array, *parts: Array) -> Array:
        def step(z: Array) -> Array:
            return system(k, *jnp.split(z, np.cumsum([len(part) for part in parts[:2]])))

        z = jnp.concatenate(parts)
        slopes = jax.jacfwd(step)(z)
        return jnp.concatenate([(step(z) - slopes @ z)[:, None], slopes], axis=1)

    return jax.lax.map(
        lambda row: at(*row), (jnp.arange(len(states)), states, controls, parameters)
    )


def stepped(predictor: Predictor, states: Array, controls: Array, parameters: Array) -> np.ndarray:
    """Predict each step of some runs, shape (runs, steps, size), from its start."""
    steps = states.shape[1]
    states, controls = (filled(each, steps, 1) for each in (states, controls))
    return np.asarray(_stepped(padded(predictor, steps), states, controls, parameters))[:, :steps]


@compiled()
def _stepped(predictor: Predictor, states: Array, controls: Array, parameters: Array) -> Array:
    each_run = jax.vmap(predictor.__call__, (None, 0, 0, 0))
    steps = jnp.arange(states.shape[1]), states.swapaxes(0, 1), controls.swapaxes(0, 1)
    after = jax.lax.map(lambda row: each_run(row[0], row[1], row[2], parameters), steps)
    return after.swapaxes(0, 1)
