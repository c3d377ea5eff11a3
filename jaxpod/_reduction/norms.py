"""The inner product in which states are compared, and in which the model is projected."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._base.compiling import compiled
from .._base.padding import padded
from .._base.tree import Array, pytree, updated
from .._models.model import LARGEST_DENSIFIED, Model
from .._objective.controls import bounds, idle
from .._objective.costs import Tracking
from .._operators import matrices
from .._problem import Problem, discretise
from .._stepping.expansion import curvature
from .._stepping.plant import Plant
from .subspace import Subspace

_POINTS = 3  # starts at which the model is linearised, besides the origin of its runs


@pytree
class Chosen(matrices.Diagonal):
    """A norm that has been chosen already: by `in_common_units`, or by a projection."""


def in_common_units(problem: Problem, starts: Array, watched: Array | None = None) -> Problem:
    """Weigh each unknown by the cost that it comes to cause, if the model's norm does not.

    The weights are the diagonal of the observability Gramian, so they follow any change of units.
    The outputs `watched`, a row each, count as much as the cost.
    """
    model, cost = problem.model, problem._cost
    is_the_costs = isinstance(cost, Tracking) and cost.output is None and _is_definite(model)
    is_arbitrary = type(matrices.simplest(model._inner)) is matrices.Diagonal and not model._axes
    if (
        is_the_costs
        or not is_arbitrary
        or model._algebra is not None
        or not 1 < model.size <= LARGEST_DENSIFIED
    ):
        return problem
    origin = starts.mean(axis=0) if problem._equilibrium is None else problem._equilibrium.state
    lower, upper = map(np.asarray, bounds(problem._controls))
    u = np.asarray(idle(problem._controls))
    # Some control is needed to show what a bilinear input couples.
    u = u + np.nan_to_num(np.where(upper - u < u - lower, lower, upper) - u, posinf=0, neginf=0) / 4
    plant = padded(discretise(problem), problem.steps)
    seen, reached = np.zeros(model.size), np.zeros(model.size)
    spreads = np.mean((starts - origin) ** 2, axis=0) + np.mean(starts**2, axis=0) / 100
    for y in origin, *starts[:_POINTS]:
        step, charged = (np.asarray(each, float) for each in _linearised(plant, y, u))
        if not np.isfinite(step.sum() + charged.sum()):
            continue
        step = step / max(abs(np.linalg.eigvals(step)).max(), 1)
        extents = _gramian(step.T, spreads, problem.steps)
        for row in (rows := [] if watched is None else np.asarray(watched) ** 2):
            charged = charged + row * (charged @ extents) / (row @ extents or np.inf) / len(rows)
        seen, reached = seen + _gramian(step, charged, problem.steps), reached + extents
    # An unknown that the cost never sees gets a small share of what the others have.
    unseen = 1e-3 * (np.mean(seen * reached) or 1.0) / np.where(reached > 0, reached, 1)
    weights = np.where(seen > 0, seen, unseen)
    weights /= np.mean(weights * spreads) or np.exp(np.mean(np.log(weights)))
    return updated(problem, model=updated(model, _inner=Chosen(weights)))


def _is_definite(model: Model) -> bool:
    return np.array_equal(matrices.diagonal(model._weight), matrices.diagonal(model._inner))


@compiled()
def _linearised(plant: Plant, y: Array, u: Array) -> tuple[Array, Array]:
    """Give a step's Jacobian, and how much the cost charges for a change in each unknown."""

    def cost(y: Array) -> Array:
        running = plant.dt * plant.cost.running(y, u, plant.dt * plant.length / 2)
        return running + plant.terminal_cost(y) / plant.length

    level, slope = jax.value_and_grad(cost)(y)
    bends = abs(jnp.diagonal(curvature(cost, y, jnp.eye(len(y)))))
    charged = bends + (slope / 2) * jnp.where(level != 0, slope / 2 / abs(level), 0)
    return jax.jacfwd(lambda y: plant.path(0, y, u)[-1])(y), charged


def _gramian(step: np.ndarray, weights: np.ndarray, steps: int) -> np.ndarray:
    """Give the diagonal of Σₖ (stepᵏ)ᵀ diag(weights) stepᵏ, over at least so many steps."""
    total = np.diag(weights)
    for _ in range(steps.bit_length()):
        total, step = total + step.T @ total @ step, step @ step
    return total.diagonal()


def without_false_growth(problem: Problem, spaces: Subspace) -> np.ndarray | None:
    """If these modes make the linear part grow faster than it does, find a norm in which none can.

    That is the norm of a Lyapunov function, which every Galerkin projection in it inherits.
    """
    model, horizon = problem.model, float(problem.horizon)
    if model._is_sparse or model._algebra is not None or spaces.size == model.size:
        return None
    rate = np.linalg.solve(*map(matrices.to_dense, (model._mass, model._A)))

    def growth(rate: np.ndarray) -> float:
        values = np.linalg.eigvals(rate)
        return (
            values.real.max() if model.dt is None else np.log(abs(values).max() + 1e-300) / model.dt
        )

    allowed = max(growth(rate), 0) + 1 / horizon
    if max(map(growth, spaces.duals @ rate @ spaces.modes.swapaxes(1, 2))) <= allowed:
        return None
    units = np.sqrt(matrices.diagonal(model._inner))
    rate = rate * np.outer(units, 1 / units)
    inner = matrices.to_dense(model._inner) / np.outer(units, units)
    if model.dt is None:
        inner = scipy.linalg.solve_continuous_lyapunov(
            rate.T - allowed * np.eye(len(rate)), -inner / horizon
        )
    else:
        inner = scipy.linalg.solve_discrete_lyapunov(rate.T * np.exp(-allowed * model.dt), inner)
    return (inner + inner.T) / 2 * np.outer(units, units)
