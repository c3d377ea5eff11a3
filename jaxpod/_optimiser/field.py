"""The optimal run under a field of controls, by the spectral projected gradient method.

Gauss-Newton steps would take the cube of the inputs. These take one adjoint run each, and their
number does not grow with the mesh, since they are measured by the control's own price.
(Birgin, Martínez and Raydan, SIAM J. Optim. 10, 2000.)
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.compiling import compiled
from .._base.devices import on_cpu
from .._base.tree import Array, concatenated, select
from .._objective.controls import bounds
from .._problem import Problem, discretise
from .._simulation.accuracy import accurate_runs
from .._simulation.ensemble import Ensemble, batches
from .._stepping.plant import Plant
from .descent import Stop
from .paths import LANES

_MEMORY = 10  # A step may cost as much as the worst of so many before it.
_PATIENCE = 40  # steps that gain less than the tolerance in all, after which there is no more


class FieldOptimum(NamedTuple):
    """A run, in arrays that may have a leading axis for the starts."""

    states: Array
    controls: Array
    cost: Array
    slopes: Array  # the gradient over the control's price. Less these, a control is the costate's.
    has_converged: Array


class _Search(NamedTuple):
    best: FieldOptimum
    controls: Array
    slopes: Array  # the gradient over the metric
    length: Array  # of the next step. One is Newton's for the control's own price.
    costs: Array  # of the last steps that were taken
    records: Array  # the least cost after each of the last trials
    trials: Array


def optimise_fields(problem: Problem, starts: Array, guesses: Array, stop: Stop) -> FieldOptimum:
    """Descend from each start's guess. `guesses` may be one for all."""
    plant, count = discretise(problem), len(starts)
    starts, guesses = np.asarray(starts, float), np.asarray(guesses, float)
    guesses = np.broadcast_to(guesses, (count, problem.steps, problem.model.inputs))
    # On a CPU a start that has converged would wait for the rest of its batch.
    rows = batches(count, 1 if on_cpu() else min(count, LANES))
    stop = Stop(np.float64(stop.tolerance), np.int32(stop.iterations))
    found = [jax.device_get(_descents(plant, starts[r], guesses[r], stop)) for r in rows]
    return jax.tree.map(lambda part: part[:count], concatenated(found))


def accurate_fields(
    problem: Problem, starts: Array, controls: Array, warns: bool = True
) -> Ensemble:
    """Integrate the runs under these controls accurately."""

    def run(problem: Problem) -> Ensemble:
        return jax.device_get(_replays(discretise(problem), starts, controls))

    return accurate_runs(problem, run, warns)


def _prices(plant: Plant, y: Array, u: Array) -> Array:
    """Give the running cost's curvature in each input, with each row of its Hessian lumped."""
    slope = jax.grad(lambda u: plant.cost.running(y, u, plant.dt * plant.steps / 2))
    return jax.jvp(slope, (u,), (jnp.ones_like(u),))[1]


@compiled()
def _replays(plant: Plant, starts: Array, controls: Array) -> Ensemble:
    return jax.vmap(lambda y, u: Ensemble(*_run(plant, y, u)))(starts, controls)


def _run(plant: Plant, start: Array, controls: Array) -> tuple[Array, Array, Array]:
    """Scan over the controls. To index them would add up a whole gradient at each step."""

    def step(y: Array, at: tuple[Array, Array]) -> tuple[Array, tuple]:
        after, cost = plant.step(at[0], y, at[1])
        return after, (after, cost)

    steps = jnp.arange(plant.steps), controls
    final, (states, costs) = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), start, steps)
    costs = jnp.append(costs, plant.terminal_cost(final))
    return jnp.concatenate([start[None], states]), controls, costs


@compiled()
def _descents(plant: Plant, starts: Array, guesses: Array, stop: Stop) -> FieldOptimum:
    return jax.vmap(_descend, (None, 0, 0, None))(plant, starts, guesses, stop)


def _descend(plant: Plant, start: Array, guess: Array, stop: Stop) -> FieldOptimum:
    lower, upper = (each[None] for each in bounds(plant.controls))
    weights = plant.dt * plant.discounted(plant.dt * jnp.arange(float(plant.steps)))
    price = _prices(plant, start, guess[0])
    is_priced = price > 0
    quadrature = plant.stepper.model._B.weight @ jnp.ones(plant.inputs)
    widths = jnp.where(jnp.isfinite(upper - lower) & (upper > lower), upper - lower, 1)[0]

    def total(controls: Array) -> tuple[Array, Array]:
        states, _, costs = _run(plant, start, controls)
        return costs.sum(), states

    def metric_for(cost: Array) -> Array:
        """An input with no price is given one at which the whole box would cost as much."""
        lent = abs(quadrature) * abs(cost) / (weights.sum() * abs(quadrature) @ widths**2)
        return weights[:, None] * jnp.where(is_priced, price, lent + 1e-30)[None]

    def iterate(search: _Search) -> _Search:
        best, is_first = search.best, search.trials == 0
        trial = jnp.clip(search.controls - search.length * search.slopes, lower, upper)
        (cost, states), gradient = jax.value_and_grad(total, has_aux=True)(trial)
        metric = metric_for(jnp.where(is_first, cost, best.cost))
        slopes, move = gradient / metric, trial - search.controls
        is_taken = jnp.isfinite(cost + gradient.sum()) & (cost < search.costs.max())
        bend = jnp.sum(metric * move * (slopes - search.slopes))
        length = jnp.where(bend > 0, jnp.sum(metric * move**2) / bend, 2 * search.length)

        # If the rest of the cost is convex, no run gains more than this.
        step = jnp.clip(trial - slopes, lower, upper) - trial
        promised = -jnp.sum(step * (gradient + is_priced[None] * metric * step / 2))
        found = FieldOptimum(states, trial, cost, slopes, jnp.zeros((), bool))
        best = select(is_first | (is_taken & (cost < best.cost)), found, best)
        records, enough = (
            jnp.append(search.records[1:], best.cost),
            stop.tolerance * jnp.abs(best.cost),
        )
        has_converged = (is_taken & (promised <= enough)) | (records[0] - best.cost <= enough)

        costs = jnp.where(is_first, cost, jnp.append(search.costs[1:], cost))
        taken = trial, slopes, jnp.where(is_first, 1, length), costs
        refused = search.controls, search.slopes, search.length / 4, search.costs
        best = best._replace(has_converged=has_converged)
        return _Search(best, *select(is_taken, taken, refused), records, search.trials + 1)

    def goes_on(search: _Search) -> Array:
        is_lost = (search.trials > 0) & jnp.isinf(search.costs[0])
        return ~search.best.has_converged & ~is_lost & (search.trials <= stop.iterations)

    states, never = jnp.zeros((plant.steps + 1, len(start))), jnp.full(_PATIENCE, np.inf, float)
    none = FieldOptimum(states, guess, never[0], guess, jnp.zeros((), bool))
    first = _Search(
        none, guess, 0 * guess, jnp.ones(()), never[:_MEMORY], never, jnp.zeros((), int)
    )
    best = jax.lax.while_loop(goes_on, iterate, first).best
    return best._replace(cost=jnp.where(jnp.isnan(best.cost), np.inf, best.cost))
