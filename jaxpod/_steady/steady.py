"""The steady state at which a problem with no end should come to rest."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._base.compiling import compiled
from .._base.tree import Array
from .._models.model import Model
from .._objective.costs import Cost, Tracking
from .._operators import matrices
from .._stepping.expansion import off_zero

_ITERATIONS = 50
_NULL = 1e-11  # a singular value below this share of the largest is round-off

# The gradient and Hessian of an objective at z = (y, u), along the rows of a basis.
Objective = Callable[[np.ndarray, np.ndarray], tuple[Array, Array]]


def steady_state(
    model: Model, cost: Tracking | Cost, discount: float, start: Array
) -> tuple[Array, Array]:
    """The steady (y, u) nearest the target, with the least effort; or the best by a `Cost`.

    It is found by Newton's method on the steady states, from the unconstrained best; and if that
    fails, as it does where the model is singular, from the state `start`.
    """
    size, basis = model.size, _basis(model)
    z = np.zeros(size + model.inputs)
    if isinstance(cost, Tracking):
        objectives, discount = [_tracking_error(cost, size), _effort(cost, size)], 0.0
        target = np.asarray(cost.targets[0], float)
        z[:size] = target if cost.output is None else np.linalg.lstsq(cost.output, target)[0]
    else:
        objectives = [lambda z, rows: jax.tree.map(np.float64, _derivatives(cost, z, rows, size))]
        z = _newton(z, lambda z: _best_move(objectives, z, basis, basis))

    def move(z: np.ndarray) -> np.ndarray:
        rate, slopes, _ = _rate(model, z, basis)
        scale = np.linalg.norm(np.asarray_chkfinite(slopes + 0 * rate), axis=1)
        scale[scale == 0] = 1  # Balanced, so that the units of the inputs do not matter.
        slopes, rows = slopes / scale[:, None], basis / scale[:, None]
        onto = -np.linalg.lstsq(slopes.T, rate, _NULL)[0] @ rows
        # Under a discount, the best steady state is stationary along other directions.
        shifted = slopes - discount * matrices.apply(model._mass, rows[:, :size])
        along, tests = (_null_space(each.T) @ rows for each in (slopes, shifted))
        return onto + _best_move(objectives, z + onto, along, tests)

    for guess in z, np.append(start, z[size:]):
        found = _newton(guess, move)
        rate, _, terms = _rate(model, found, basis)
        if np.linalg.norm(rate) <= round_off() * terms:
            return found[:size], found[size:]
    raise ValueError(
        "No steady state was found near the target or the initial state. Give a target that the "
        "inputs can hold, an initial state near a steady one, or a finite horizon."
    )


def round_off() -> float:
    return max(100 * float(jnp.finfo(jnp.result_type(float)).eps), 1e-8)


def _newton(z: np.ndarray, move: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    with contextlib.suppress(np.linalg.LinAlgError, ValueError):  # NaN: the caller checks.
        for _ in range(_ITERATIONS):
            step = move(z)
            z = z + step
            if np.linalg.norm(step) <= round_off() / 100 * np.linalg.norm(z):
                break
    return z


def _best_move(
    objectives: list[Objective], z: np.ndarray, along: np.ndarray, tests: np.ndarray
) -> np.ndarray:
    """A Newton step `along` some rows. Each objective settles what those before it leave free."""
    step = np.zeros_like(z)
    for objective in objectives:
        if not len(along):
            break
        slope, bend = objective(z + step, np.concatenate([tests, along]))
        slope, bend = slope[: len(tests)], bend[: len(tests), len(tests) :]
        step = step - np.linalg.lstsq(bend, slope, _NULL)[0] @ along
        along = tests = _null_space(bend) @ along
    return step


def _null_space(matrix: Array) -> np.ndarray:
    """As rows. A tall matrix is made square first, to spare its left singular vectors."""
    return scipy.linalg.null_space(np.linalg.qr(matrix, mode="r"), _NULL).T


def _basis(model: Model) -> np.ndarray:
    """Rows in (y, u): all, or for a sparse model the inputs and their steady responses."""
    size, inputs = model.size, model.inputs
    if not model._is_sparse:
        return np.eye(size + inputs)
    rows = np.eye(inputs, size + inputs, size)
    with contextlib.suppress(RuntimeError):  # A is singular.
        responses = matrices.lu(_linear_part(model)).solve(np.asarray(model._B, float)).T
        rows = np.concatenate([np.pad(responses, ((0, 0), (0, inputs))), rows])
    return rows


def _linear_part(model: Model) -> Any:
    """Of the rate. A sampled model's rate is its change over a step."""
    A = matrices.to_host(model._A)
    return A if model.dt is None else (A - matrices.to_host(model._mass)) / float(model.dt)


@np.errstate(invalid="ignore")  # f may be singular at a trial point, which is then passed over
def _rate(model: Model, z: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """E y' at z, its change along each row, and the size of the terms that make it up."""
    size = model.size
    A = _linear_part(model)
    per = 1.0 if model.dt is None else float(model.dt)
    B, points = np.asarray(model._B) / per, np.concatenate([z[None], rows])
    rates = (A @ points[:, :size].T).T + points[:, size:] @ B.T
    terms = abs(A) @ abs(z[:size]) + abs(B) @ abs(z[size:])
    if model._drift is not None:
        rates[0] += model._drift / per
    if model._f is not None:
        forces = np.asarray(_forces(model, z, rows), float) / per
        # f may be a difference of large terms, which its slopes reveal.
        rates = rates + forces
        terms = terms + abs(forces[0]) + abs(rows @ z) / np.sum(rows**2, axis=1) @ abs(forces[1:])
    return rates[0], rates[1:], float(np.linalg.norm(terms))


@compiled()
def _forces(model: Model, z: Array, rows: Array) -> Array:
    def force(z: Array) -> Array:
        assert model._f is not None
        return model._f(z[: model.size], z[model.size :], jnp.zeros(()))

    slopes = jax.vmap(lambda row: jax.jvp(force, (off_zero(z),), (row,))[1])(rows)
    return jnp.concatenate([force(z)[None], slopes])


@compiled("size")
def _derivatives(cost: Cost, z: Array, rows: Array, size: int) -> tuple[Array, Array]:
    slope = jax.grad(lambda z: cost.running(z[:size], z[size:], jnp.zeros(())))
    bent = jax.vmap(lambda row: jax.jvp(slope, (off_zero(z),), (row,))[1])(rows)
    return rows @ jnp.nan_to_num(slope(z)), rows @ bent.T


def _tracking_error(cost: Tracking, size: int) -> Objective:
    def derivatives(z: np.ndarray, rows: np.ndarray) -> tuple[Array, Array]:
        seen = cost.observe(rows[:, :size], rows[:, size:])
        weighted = matrices.apply(cost.weight, seen)
        return weighted @ (cost.observe(z[:size], z[size:]) - cost.targets[0]), weighted @ seen.T

    return derivatives


def _effort(cost: Tracking, size: int) -> Objective:
    def derivatives(z: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weighted = rows[:, size:] @ cost.control_weight
        return weighted @ z[size:], weighted @ rows[:, size:].T

    return derivatives
