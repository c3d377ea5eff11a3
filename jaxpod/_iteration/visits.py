"""The states that the rounds' runs have visited, from which later fits learn."""

from typing import NamedTuple

import jax.numpy as jnp

from .._base.tree import Array
from .._laws.report import NOTICEABLE
from .closed_loop import ClosedLoop
from .evaluation import Runs
from .improvement import cost_scales, resampled, shares


class Visits(NamedTuple):
    """States that the runs have visited, a row for each."""

    scenarios: Array
    steps: Array
    states: Array
    controls: Array
    offsets: Array  # a tenth of the way from the state to that of another run at the same step
    costs: Array  # to go
    rises: Array  # of the cost to go, along the offset
    sizes: Array  # that the errors are measured by


def visits(closed: ClosedLoop, scenarios: Array, runs: Runs, count: int, uniform: Array) -> Visits:
    """Draw half by their cost to go, and half from the first steps, where few runs have been."""
    early = jnp.where(runs.is_used, 0.3 ** jnp.arange(runs.costs.shape[1])[None], 0)
    run, k = resampled(shares(runs, runs.costs) + early / (early.sum() + 1e-30), count, uniform)
    distances, states = runs.distances, runs.states[run, k]
    nearness = jnp.minimum(1, distances / (distances.mean(axis=0, keepdims=True) + 1e-30))
    others = runs.states[(run + 1 + jnp.arange(count)) % len(scenarios), k]
    offsets = nearness[run, k, None] * (others - states) / 10
    costs, rises = runs.costs[run, k], jnp.sum(runs.costates[run, k] * offsets, axis=1)
    sizes = abs(costs) + NOTICEABLE * cost_scales(runs)[run, 0]
    undiscounted = (
        jnp.stack([costs, rises, sizes]) / jnp.maximum(closed.system.decay(k), 1e-20)[None]
    )
    parts = scenarios[run], k, states, runs.controls[run, k], offsets
    return Visits(*parts, *undiscounted)
