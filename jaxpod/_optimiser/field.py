"""The optimal run under a field of controls, by the spectral projected gradient method.

Gauss-Newton steps would take the cube of the inputs. These take one adjoint run each, and their
number does not grow with the mesh, since they are measured by the control's own price.
(Birgin, Martínez and Raydan, SIAM J. Optim. 10, 2000.)
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.compiling import compiled
from .._base.devices import on_cpu
from .._base.tree import Array, Scalar, concatenated, select, stacked, unstacked
from .._objective.controls import Moves, bounds, idle
from .._objective.limits import Penalty, units_of
from .._operators import matrices
from .._problem import Problem, system_of
from .._simulation.accuracy import accurate_runs
from .._simulation.ensemble import Ensemble, batches
from .._simulation.excess import excesses
from .._simulation.simulate import checkpointed_scan
from .._stepping import expansion
from .._stepping.plant import Plant
from .._systems.constrained import Constrained
from .._systems.system import System
from .constrained import within_limits
from .descent import Stop
from .paths import LANES
from .ramps import nearest_ramps

_PROBES = 8  # of the length of each row of a Hessian
_MEMORY = 10  # A step may cost as much as the worst of so many before it.
_PATIENCE = 40  # steps that gain less than the tolerance in all, after which there is no more


class FieldOptimum(NamedTuple):
    """A run, in arrays that may have a leading axis for the starts."""

    states: Array
    controls: Array
    cost: Array
    slopes: Array  # the gradient over the control's price. Less these, a control is the costate's.
    prices: Array  # (m,): that price, for a unit of time
    has_converged: Array
    excess: Scalar  # the most by which it passes a limit, in that limit's unit
    price: Scalar = 0.0  # as an `Optimum`'s

    @property
    def run(self) -> tuple[Array, Array]:
        return self.states, self.controls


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
    starts, count = np.asarray(starts, float), len(starts)
    shape = count, problem.steps, problem.model.inputs
    guesses = np.broadcast_to(np.asarray(guesses, float), shape)
    stop = Stop(np.float64(stop.tolerance), np.int32(stop.iterations))
    system, moves = system_of(problem), problem._moves
    moves = moves if moves is not None and np.isfinite(moves.reach).any() else None

    def descents(system: System, rows: Any, guesses: Array) -> FieldOptimum:
        return jax.device_get(_descents(system, moves, starts[rows], guesses, stop))

    def constrained(row: int) -> FieldOptimum:
        def best(penalty: Penalty, last: FieldOptimum | None) -> FieldOptimum:
            guess = guesses[row] if last is None else last.controls
            return unstacked(descents(Constrained(system, penalty), [row], guess[None]))[0]

        # The limits are measured by runs that ignore them, since the optimum may lie on one.
        free = descents(system, [row], guesses[[row]])
        unaided = _replays(
            system, starts[[row]], np.tile(idle(problem._controls), (1, shape[1], 1))
        )
        assert problem._limits is not None
        both = np.vstack([excesses(problem, *run) for run in (free.run, unaided[:2])])
        size = float(abs(free.cost[0])) if 0 < abs(free.cost[0]) < np.inf else 1.0
        return within_limits(problem, units_of(problem._limits, both), size, stop.tolerance, best)

    if problem._limits is not None:
        return stacked([constrained(row) for row in range(count)])
    # On a CPU a start that has converged would wait for the rest of its batch.
    rows = batches(count, 1 if on_cpu() else min(count, LANES))
    found = concatenated([descents(system, each, guesses[each]) for each in rows])
    return jax.tree.map(lambda part: part[:count], found)


def accurate_fields(
    problem: Problem, starts: Array, controls: Array, warns: bool = True
) -> Ensemble:
    """Integrate the runs under these controls accurately."""

    def run(problem: Problem) -> Ensemble:
        return jax.device_get(_replays(system_of(problem), starts, controls))

    return accurate_runs(problem, run, warns)


def _prices(plant: Plant, y: Array, u: Array) -> Array:
    """Give the running cost's curvature in each input, with each row of its Hessian lumped.

    A row of a mass matrix may sum to nothing or less, so none counts for less than its length.
    """
    slope = jax.grad(lambda u: plant.cost.running(y, u, plant.dt * plant.steps / 2))
    signs = jax.random.rademacher(jax.random.key(0), (_PROBES, len(u)), u.dtype)
    sums = expansion.slopes(slope, u, jnp.vstack([jnp.ones_like(u), signs]))[1]
    return jnp.maximum(sums[0], jnp.sqrt(jnp.mean(sums[1:] ** 2, axis=0)))


@compiled()
def _replays(system: System, starts: Array, controls: Array) -> Ensemble:
    return jax.vmap(lambda y, u: Ensemble(*_run(system, y, u)))(starts, controls)


def _run(system: System, start: Array, controls: Array) -> tuple[Array, Array, Array]:
    """Scan over the controls. To index them would add up a whole gradient at each step."""

    def step(z: Array, at: tuple[Array, Array]) -> tuple[Array, tuple]:
        after, cost = system.step(at[0], z, at[1])
        return after, (system.observe(after), cost)

    steps = jnp.arange(system.steps), controls
    final, (states, costs) = checkpointed_scan(step, system.start(start), steps)
    costs = jnp.append(costs, system.terminal(final))
    return jnp.concatenate([start[None], states]), controls, costs


@compiled()
def _descents(
    system: System, moves: Moves | None, starts: Array, guesses: Array, stop: Stop
) -> FieldOptimum:
    return jax.vmap(lambda y, u: _descend(system, moves, y, u, stop))(starts, guesses)


def _descend(
    system: System, moves: Moves | None, start: Array, guess: Array, stop: Stop
) -> FieldOptimum:
    """`moves` are given if they limit the rate."""
    plant = system.plant
    lower, upper = (each[None] for each in bounds(plant.controls))
    weights = plant.dt * plant.discounted(plant.dt * jnp.arange(float(plant.steps)))
    price = _prices(plant, start, guess[0])
    is_priced = price > 0
    quadrature = jnp.asarray(matrices.diagonal(plant.stepper.model._B.weight))
    widths: Array = jnp.where(jnp.isfinite(upper - lower) & (upper > lower), upper - lower, 1)[0]

    def admitted(controls: Array) -> Array:
        if moves is None:
            return jnp.clip(controls, lower, upper)
        return nearest_ramps(controls, weights, bounds(plant.controls), moves)

    def total(controls: Array) -> tuple[Array, Array]:
        states, _, costs = _run(system, start, controls)
        return costs.sum(), states

    def prices_for(cost: Array) -> Array:
        """An input with no price is given one at which the whole box would cost as much."""
        lent = quadrature * jnp.abs(cost) / (weights.sum() * jnp.vdot(quadrature, widths**2))
        return jnp.where(is_priced, price, lent + 1e-30)

    def iterate(search: _Search) -> _Search:
        best, is_first = search.best, search.trials == 0
        trial = admitted(search.controls - search.length * search.slopes)
        (cost, states), gradient = jax.value_and_grad(total, has_aux=True)(trial)
        prices = prices_for(jnp.where(is_first, cost, best.cost))
        metric = weights[:, None] * prices[None]
        slopes, move = gradient / metric, trial - search.controls
        is_taken = jnp.isfinite(cost + gradient.sum()) & (cost < search.costs.max())
        bend = jnp.sum(metric * move * (slopes - search.slopes))
        length = jnp.where(bend > 0, jnp.sum(metric * move**2) / bend, 2 * search.length)

        # If the rest of the cost is convex, no run gains more than this.
        step = admitted(trial - slopes) - trial
        promised = -jnp.sum(step * (gradient + is_priced[None] * metric * step / 2))
        found = FieldOptimum(
            states, trial, cost, slopes, prices, jnp.zeros((), bool), jnp.zeros(())
        )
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
    none = FieldOptimum(states, guess, never[0], guess, price, jnp.zeros((), bool), jnp.zeros(()))
    first = _Search(
        none, guess, 0 * guess, jnp.ones(()), never[:_MEMORY], never, jnp.zeros((), int)
    )
    best = jax.lax.while_loop(goes_on, iterate, first).best
    return best._replace(cost=jnp.where(jnp.isnan(best.cost), np.inf, best.cost))
