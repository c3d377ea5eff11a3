"""The Riccati equations of a step's linear-quadratic model, in NumPy's float64."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._base.compiling import compiled
from .._base.tree import Array, Index, pytree, updated
from .._stepping.expansion import expand, off_zero
from .._stepping.plant import Plant


class Step(NamedTuple):
    """In z = (1, x, u), about some point: (1, x⁺) = motion z, at a cost of zᵀ form z."""

    motion: np.ndarray
    form: np.ndarray


@pytree
class Optimum:
    """u = −gain (1, x) is the best control, and (1, x)ᵀ value (1, x) the cost from x on."""

    gain: Array
    value: Array
    curvature: Array  # (m, m): a control that is off by e costs eᵀ curvature e more


def linearised(plant: Plant, k: int, y: Array, u: Array, like: Step | None = None) -> Step:
    """Step k about (y, u), discounted to its own time. It shares the matrices of `like`."""
    plant, size = updated(plant, present=k * plant.dt), len(y)
    if like is None:
        ends, bend = (np.asarray(each, float) for each in _expansion(plant, k, y, u))
        like = Step(scipy.linalg.block_diag(1.0, ends.T), np.pad((bend + bend.T) / 2, (1, 0)))
    (cost, after), slopes = jax.device_get(_gradient(plant, k, y, u))
    motion, form = like.motion.copy(), like.form.copy()
    motion[1 : 1 + size, 0] = after - y
    form[0] = form[:, 0] = np.append(cost, np.concatenate(slopes) / 2)
    return Step(motion, form)


@compiled()
def _expansion(plant: Plant, k: Index, y: Array, u: Array) -> tuple[Array, Array]:
    return expand(plant, k, y, u, jnp.eye(len(y)))


@compiled()
def _gradient(plant: Plant, k: Index, y: Array, u: Array) -> tuple:
    step = jax.value_and_grad(lambda y, u: plant.step(k, y, u)[::-1], (0, 1), has_aux=True)
    return step(off_zero(y), off_zero(u))


def minimised(step: Step, ahead: np.ndarray) -> Optimum:
    """One step back from the value `ahead`."""
    size = len(ahead)
    total = step.form + step.motion.T @ ahead @ step.motion
    bend = total[size:, size:]
    # Scaled to a unit diagonal, or an input in small units would be dropped as round-off.
    scale = np.sqrt(np.where(bend.diagonal() > 0, bend.diagonal(), 1))
    scales = np.outer(scale, scale)
    gain = scipy.linalg.pinvh(bend / scales) / scales @ total[size:, :size]
    value = total[:size, :size] - total[:size, size:] @ gain
    return Optimum(gain, (value + value.T) / 2, bend)


def stationary(step: Step, decay: float) -> Optimum:
    """With no end. Without discount, the value is relative to that of x = 0.

    Raises `LinAlgError` or `ValueError` if no law stabilises the step.
    """
    size = len(step.motion)
    A, B = np.split(np.sqrt(decay) * step.motion[1:, 1:], [size - 1], axis=1)
    Q, N, R = step.form[1:size, 1:size], step.form[1:size, size:], step.form[size:, size:]
    # In units where the state's cost and each input's are of order one.
    unit = np.trace(Q) / len(Q) or 1.0
    scale = np.sqrt(unit / np.where(R.diagonal() > 0, R.diagonal(), unit))
    value = np.zeros((size, size))
    value[1:, 1:] = unit * scipy.linalg.solve_discrete_are(
        A, B * scale, Q / unit, R * np.outer(scale, scale) / unit, s=N * scale / unit
    )
    # What is left is linear: the value's slope, and then its level.
    first = minimised(step, decay * value)
    closed = np.sqrt(decay) * (A - B @ first.gain[:, 1:])
    if not max(abs(np.linalg.eigvals(closed))) < np.sqrt(decay):
        raise np.linalg.LinAlgError("its closed loop is not stable")
    value[0, 1:] = value[1:, 0] = np.linalg.solve(np.eye(size - 1) - closed.T, first.value[1:, 0])
    second = minimised(step, decay * value)
    value[0, 0] = second.value[0, 0] / (1 - decay) if decay < 1 else 0.0
    return Optimum(second.gain, value, second.curvature)
