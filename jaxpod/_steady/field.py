"""The steady state at which a field of controls holds a target with the least effort.

A field has as many directions as nodes, so every step here is one sparse system of equations.
The target must be held exactly: the nearest steady state would take controls that swing by node.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax.tree_util import Partial

from .._base.tree import Array
from .._models.linear_part import sparse_jacobian, value_of
from .._models.model import Model
from .._objective.controls import bounds
from .._objective.costs import Tracking
from .._operators import matrices
from .._stepping.plant import Plant
from .steady import Steady
from .tangent import round_off

_EFFORT = 1e-9  # of the control's own price: it only settles what the target leaves free
_ITERATIONS = 30


def steady_field(plant: Plant) -> Steady:
    """By Gauss-Newton steps, each with a new guess at which nodes lie on a bound."""
    model, cost = plant.stepper.model, plant.cost
    if not (isinstance(cost, Tracking) and (matrices.diagonal(cost.control_weight) > 0).all()):
        raise ValueError(
            "With infinite=True a field of controls needs a Quadratic cost with a positive "
            "control_weight, by which to choose among the fields that hold the target."
        )
    target, start = np.asarray(cost.targets[0], float), np.asarray(plant.initial, float)
    lower, upper = (np.asarray(each, float) for each in bounds(plant.controls))
    y, u = target if cost.output is None else start, np.clip(0, lower, upper)
    held, weight = np.full(len(u), np.nan), _sparse(cost.weight)
    narrowest = np.nan_to_num((upper - lower).min(), posinf=0)

    def norm(outputs: Array) -> float:
        return float(abs(outputs @ (weight @ outputs)) ** 0.5)

    ranges = []
    for _ in range(_ITERATIONS):
        last, (y, u, wanted) = y, _least_effort(cost, _linearised(model, y, u), y, u, held)
        ranges.append(f"{u.min():.3g} to {u.max():.3g}")
        size, effort = abs(y).max() + abs(start).max(), abs(u).max()
        slack, nearest = round_off() * max(effort, narrowest), np.clip(wanted, lower, upper)
        held = np.where((abs(wanted - nearest) > slack) | (nearest == held), nearest, np.nan)
        is_still = abs(y - last).max() <= round_off() ** 0.5 * size
        if is_still := is_still and abs(u - nearest).max() <= slack:
            break
    miss, away = (norm(cost.observe(each, u) - target) for each in (y, start))
    if not (is_still and miss <= 1e-3 * away + 100 * round_off() * norm(target)):
        raise ValueError(
            f"No field within the bounds holds the target. To come near it takes controls from "
            f"about {ranges[0]}. Widen the bounds, give a target that is a steady state, put the "
            "cost on a few outputs, or use a finite horizon."
        )
    return Steady(y, nearest, np.repeat([size, effort], [len(y), len(u)]))


class _Linearised(NamedTuple):
    """A model's rate, or a sampled one's change over a step; and its sparse slopes."""

    rate: np.ndarray
    by_state: Any
    by_control: Any


def _linearised(model: Model, y: np.ndarray, u: np.ndarray) -> _Linearised:
    A, B = _sparse(model._A), model._B.on_host()
    A = A if model.dt is None else A - _sparse(model._mass)
    rate = A @ y + B @ u + (0 if model._drift is None else np.asarray(model._drift))
    if (f := model._f) is None:
        return _Linearised(rate, A, B)
    at, swapped = (y, u, np.zeros(())), (u, y, np.zeros(()))
    slopes = sparse_jacobian(f, at), sparse_jacobian(Partial(_swapped, f), swapped)
    return _Linearised(rate + np.asarray(value_of(f, at)), A + slopes[0], B + slopes[1])


def _swapped(f: Callable[..., Array], u: Array, y: Array, t: Array) -> Array:
    return f(y, u, t)


def _least_effort(
    cost: Tracking, linear: _Linearised, y: np.ndarray, u: np.ndarray, held: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the next state and field, with the nodes that are `held`; and what each would rather."""
    (rate, A, B), is_free = linear, np.isnan(held)
    R, W = _EFFORT * _sparse(cost.control_weight), _sparse(cost.weight)
    C = scipy.sparse.eye_array(len(y)) if cost.output is None else _sparse(cost.output)
    D = _sparse(np.zeros((1, 1))) if cost.feedthrough is None else _sparse(cost.feedthrough)
    D.resize((C.shape[0], len(u)))
    free, fixed = (scipy.sparse.diags_array(1.0 * each) for each in (is_free, ~is_free))
    # The unknowns are the changes of y and of u, the error, and the multipliers of the rate.
    system = scipy.sparse.block_array(
        [
            [A, B, None, None],
            [C, D, -scipy.sparse.eye_array(C.shape[0]), None],
            [None, None, C.T @ W, A.T],
            [None, free @ R + fixed, free @ D.T @ W, free @ B.T],
        ],
        format="csc",
    )
    error = C @ y + D @ u - np.asarray(cost.targets[0], float)
    right = np.concatenate([-rate, -error, 0 * y, np.where(is_free, -(R @ u), held - u)])
    try:
        found = scipy.sparse.linalg.splu(system).solve(right)
    except RuntimeError:  # The steady states leave a mode free, which the cost does not see.
        found = scipy.sparse.linalg.lsmr(system, right, 0, 1e-14, 1e-14, 0)[0]
    dy, du, error, multipliers = np.split(found, np.cumsum([len(y), len(u), len(error)]))
    slope = R @ (u + du) + D.T @ (W @ error) + B.T @ multipliers
    return y + dy, u + du, u + du - ~is_free * slope / R.diagonal()


def _sparse(matrix: matrices.Matrix) -> Any:
    return scipy.sparse.csr_array(matrices.to_host(matrix), dtype=float)
