"""The value function: a fit to the final runs' costs, and to their gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base import network
from ..._base.compiling import compiled
from ..._base.network import Axes, Fit, Network
from ..._base.tree import Array, updated
from .evaluation import Reduced, Runs, anchor_at
from .improvement import cost_scales, drawn, shares
from .law import Estimate
from .rounds import Rounds

_BATCHES, _EACH, _FITS = 8, 4096, 10  # of runs, of states from each batch, and of fits to them all
_RATE = 4e-3
_STEP = 0.1  # of a state's departure, to the neighbour whose value its gradient gives
_SLOPES = 3.0  # the weight of that difference, beside the value's own


class Pairs(NamedTuple):
    """Each row holds a state and a neighbour: a difference needs no second derivative."""

    estimates: Estimate
    values: Array  # (2,)
    size: Array


def fit_value(rounds: Rounds, policy: Network) -> tuple[Network, np.ndarray, np.ndarray]:
    """The value's network, its `Scales.values`, and how far the runs reach at each step."""
    reduced, random, pairs, reach = rounds.reduced, rounds.random, [], 0.0
    for batch in range(_BATCHES):
        draws = rounds.draw()
        runs = rounds.run(policy, draws)
        reach = np.maximum(reach, np.where(runs.is_lost[:, -1:], 0, runs.distances).max(axis=0))
        if not batch:
            reduced = updated(
                reduced, scales=updated(reduced.scales, values=_floors(reduced, runs))
            )
        # Half are drawn as the law's are, and half from the first steps, where few runs have been.
        early = np.where(runs.is_used, 0.5 ** np.arange(runs.costs.shape[1]), 0)
        run, k = drawn(shares(runs, runs.costs) + early / (2 * early.sum() or 1), _EACH, random)
        states, others = (
            runs.states[run, k],
            runs.states[random.integers(len(runs.states), size=_EACH), k],
        )
        steps = (
            _STEP
            * (others - states)
            * np.minimum(1, runs.distances[run, k] / (runs.distances[:, k].mean(axis=0) + 1e-30))[
                :, None
            ]
        )
        values = runs.costs[run, k, None] + np.sum(
            runs.slopes[run, k] * steps, axis=1, keepdims=True
        ) * [-0.5, 0.5]
        points = states[:, None] + steps[:, None] * np.array([[-0.5], [0.5]])
        size = abs(runs.costs[run, k]) + 0.01 * cost_scales(runs)[run, 0]
        decay = np.maximum(reduced.decay[k], 1e-20)
        pairs.append(
            Pairs(
                _estimates(reduced, draws.aims[run], k, points),
                values / decay[:, None],
                size / decay,
            )
        )
    known = jax.device_put(
        jax.tree.map(lambda *parts: np.concatenate(parts), *jax.device_get(pairs))
    )
    fit = Fit.of(network.blank(len(policy[0]) - 1, network.WIDTH, 1, random))
    for rate in _RATE * np.linspace(1, 0.1, _FITS):
        fit = _improve(
            fit, network.axes_of(fit), known, network.batches(_BATCHES * _EACH, random), rate
        )
    return fit.network, reduced.scales.values, reach


def _floors(reduced: Reduced, runs: Runs) -> np.ndarray:
    """Away from a nominal run that costs nothing, the value may still fall below its tangent."""
    nominal = abs(reduced.anchors.value[:, :, 0, 0]).mean(axis=0)
    typical = np.append(np.median(abs(runs.costs), axis=0), 0)[: len(nominal)]
    return nominal + (0.3 if reduced.scales.floor > 0 else 0) * typical


@compiled()
def _estimates(reduced: Reduced, aims: Array, steps: Array, points: Array) -> Estimate:
    def at(aim: Array, k: Array, pair: Array) -> Estimate:
        anchor, scales = anchor_at(reduced, aim, k), reduced.scales
        level = jnp.minimum(k, len(scales.values) - 1)
        return jax.vmap(lambda x: scales.estimate(anchor, level, reduced.window[k], x))(pair)

    return jax.lax.map(lambda row: at(*row), (aims, steps, points), batch_size=256)


@compiled()
def _improve(fit: Fit, axes: Axes, known: Pairs, rows: Array, rate: Array) -> Fit:
    def error(critic: Network, pair: Pairs) -> Array:
        misses = (
            jax.vmap(Estimate.corrected, (0, None))(pair.estimates, critic) - pair.values
        ) / pair.size
        squares = jnp.mean(misses) ** 2 + (_SLOPES * (misses[1] - misses[0])) ** 2
        return jnp.sqrt(1 + 400 * squares)  # Linear in a large miss, so that no outlier rules.

    return network.descend(fit, axes, error, known, rows, rate)
