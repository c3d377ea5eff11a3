"""The Riccati equations of a step's linear-quadratic model, in NumPy's float64."""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._base.compiling import compiled
from .._base.padding import padded
from .._base.tree import Array, Index, pytree, updated
from .._stepping.adaptive import about
from .._stepping.expansion import curvature
from .._systems.system import System, hamiltonian
from .tangent import reciprocal, round_off

_DOUBLINGS = 24


class Step(NamedTuple):
    """In z = (1, x, u), about some point: (1, x⁺) = dynamics z, at a cost of zᵀ form z."""

    dynamics: np.ndarray
    form: np.ndarray


@pytree
class RiccatiSolution:
    """u = −gain (1, x) is the best control, and (1, x)ᵀ value (1, x) the cost from x on."""

    gain: Array
    value: Array
    curvature: Array  # (m, m): a control that is off by e costs eᵀ curvature e more


def linearised(system: System, k: int, y: Array, u: Array, like: Step | None = None) -> Step:
    """Step k about y, with u held, discounted to its own time. It shares the matrices of `like`."""
    z, system = system.held(y, u), padded(system.with_plant(about(y)), system.steps)
    system = system.with_plant(lambda plant: updated(plant, present=k * plant.dt))
    if like is None:
        ends, bend = (np.asarray(each, float) for each in _expansion(system, k, z, u))
        like = Step(scipy.linalg.block_diag(1.0, ends.T), np.pad((bend + bend.T) / 2, (1, 0)))
    (cost, after), slopes = jax.device_get(_gradient(system, k, z, u))
    dynamics, form = like.dynamics.copy(), like.form.copy()
    dynamics[1:, 0] = after - z
    form[0] = form[:, 0] = np.append(cost, np.concatenate(slopes) / 2)
    return Step(dynamics, form)


def with_curved_dynamics(
    system: System, step: Step, y: Array, u: Array, is_free: np.ndarray, decay: float
) -> Step:
    """Give the step at a steady state the curvature of its Lagrangian, in place of the cost's.

    Where the cost has a slope, as a profit does, the dynamics' own curvature is priced too. The
    costate is the one at which the state and the inputs that are free of their bounds are optimal.
    """
    size = len(step.dynamics) - 1
    rows = np.append(np.ones(size, bool), is_free)
    equations = (np.eye(size + len(u), size) - decay * step.dynamics[1:, 1:].T)[rows]
    units = reciprocal(
        abs(step.dynamics[1:, 1:].T)[rows].max(axis=1) + (np.flatnonzero(rows) < size)
    )
    costate = np.linalg.lstsq(
        units[:, None] * equations, units * 2 * step.form[0, 1:][rows], round_off()
    )[0]
    bare = padded(system.with_plant(about(y)), system.steps)
    bend = np.asarray(
        lagrangian_bend(bare, np.append(system.held(y, u), u), decay * costate), float
    )
    form = step.form.copy()
    form[1:, 1:] = (bend + bend.T) / 2
    return step._replace(form=form) if np.isfinite(form).all() else step


@compiled()
def lagrangian_bend(system: System, point: Array, costate: Array) -> Array:
    """Give half the Hessian of the first step's `hamiltonian`, at a point (z, u)."""
    return curvature(hamiltonian(system, 0, costate), point, jnp.eye(len(point)))


@compiled()
def _expansion(system: System, k: Index, z: Array, u: Array) -> tuple[Array, Array]:
    return system.expand(k, z, u, jnp.eye(len(z) - system.memory))[1:]


@compiled()
def _gradient(system: System, k: Index, z: Array, u: Array) -> tuple:
    return jax.value_and_grad(lambda z, u: system.step(k, z, u)[::-1], (0, 1), has_aux=True)(z, u)


def minimised(step: Step, ahead: np.ndarray) -> RiccatiSolution:
    """One step back from the value `ahead`."""
    size = len(ahead)
    total = step.form + step.dynamics.T @ ahead @ step.dynamics
    bend = total[size:, size:]
    # Scaled to a unit diagonal, or an input in small units would be dropped as round-off.
    scale = np.sqrt(np.where(bend.diagonal() > 0, bend.diagonal(), 1))
    scales = np.outer(scale, scale)
    gain = scipy.linalg.pinvh(bend / scales) / scales @ total[size:, :size]
    value = total[:size, :size] - total[:size, size:] @ gain
    return RiccatiSolution(gain, (value + value.T) / 2, bend)


def stationary(step: Step, decay: float) -> RiccatiSolution:
    """With an infinite horizon. Without discount, the value is relative to that of x = 0.

    A mode that neither grows nor decays, and that the cost does not see, is left as it is. Raises
    `LinAlgError` or `ValueError` if no law stabilises the others.
    """
    size, units = len(step.dynamics), _units(step, decay)
    step = _in_units(step, units)
    A, B = np.split(np.sqrt(decay) * step.dynamics[1:, 1:], [size - 1], axis=1)
    value = np.zeros((size, size))
    value[1:, 1:] = _riccati(A, B, _without_noise(step.form[1:, 1:]))
    # What is left is linear: the value's slope, which no neutral mode has, and then its level.
    first = minimised(step, decay * value)
    closed = A - B @ first.gain[:, 1:]
    neutral = _neutral(closed, value[1:, 1:])
    system = np.eye(size - 1) - np.sqrt(decay) * closed.T + neutral.T @ neutral
    value[0, 1:] = value[1:, 0] = np.linalg.solve(system, first.value[1:, 0])
    second = minimised(step, decay * value)
    value[0, 0] = second.value[0, 0] / (1 - decay) if decay < 1 else 0.0
    x, u = np.split(units, [size])
    gain, curvature = second.gain * np.outer(u, 1 / x), second.curvature / np.outer(u, u)
    return RiccatiSolution(gain, value / np.outer(x, x), curvature)


def neutral_modes(step: Step, optimum: RiccatiSolution, decay: float) -> np.ndarray:
    """Rows that span the modes which `stationary` left as they are, shape (count, n)."""
    size = len(step.dynamics) - 1
    A, B = np.split(step.dynamics[1:, 1:], [size], axis=1)
    closed = A - B @ np.asarray(optimum.gain)[:, 1:]
    if not _is_neutral(np.linalg.eigvals(closed)).any():
        return np.zeros((0, size))
    x = _units(step, decay)[1 : 1 + size]
    value = np.asarray(optimum.value)[1:, 1:] * np.outer(x, x)
    return _neutral(closed * np.outer(1 / x, x), value) * x


def _riccati(A: np.ndarray, B: np.ndarray, form: np.ndarray) -> np.ndarray:
    """The stabilising solution; or, with a neutral mode, its limit as a discount vanishes."""
    size = len(A)
    Q, N, R = form[:size, :size], form[:size, size:], form[size:, size:]

    def solved(shrink: float) -> tuple[np.ndarray, float]:
        a, b = (1 - shrink) * A, (1 - shrink) * B
        P = scipy.linalg.solve_discrete_are(a, b, Q, R, s=N, balanced=False)
        gain = scipy.linalg.pinvh(R + b.T @ P @ b) @ (b.T @ P @ a + N.T)
        return P, max(abs(np.linalg.eigvals(a - b @ gain)))

    with contextlib.suppress(np.linalg.LinAlgError, ValueError):  # Some mode is neutral.
        P, radius = solved(0.0)
        if radius < 1 - round_off() / 100:
            return P
    (near, radius), (far, _) = solved(round_off()), solved(2 * round_off())
    # A neutral mode that is seen costs in proportion to how long the discount lets it last.
    if not (radius < 1 and abs(np.trace(near - far)) <= abs(np.trace(far)) / 4 + round_off()):
        raise np.linalg.LinAlgError("its closed loop is not stable")
    return 2 * near - far


def _is_neutral(poles: np.ndarray) -> np.ndarray:
    return abs(abs(poles) - 1) <= round_off()


def _neutral(closed: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Orthonormal rows for the modes on the unit circle, if the value sees none of them."""
    _, vectors, count = scipy.linalg.schur(closed, sort=lambda x, y: _is_neutral(x + 1j * y))
    rows = vectors[:, :count].T
    is_seen = abs(np.trace(rows @ value @ rows.T)) > round_off() ** 0.5 * max(np.trace(value), 1)
    return rows[:0] if is_seen else rows


def _without_noise(form: np.ndarray) -> np.ndarray:
    """Round-off may make an unseen mode seem to cost, or to pay, and in time that adds up."""
    scale = np.sqrt(abs(form.diagonal()))
    values, vectors = np.linalg.eigh(form * np.outer(reciprocal(scale), reciprocal(scale)))
    is_noise = abs(values) < 4 * jnp.finfo(jnp.result_type(float)).eps * len(form) ** 0.5
    directions = vectors[:, is_noise] * scale[:, None]
    form = form - directions * values[is_noise] @ directions.T
    return (form + form.T) / 2


def _in_units(step: Step, units: np.ndarray) -> Step:
    dynamics = step.dynamics * np.outer(1 / units[: len(step.dynamics)], units)
    return Step(dynamics, step.form * np.outer(units, units))


@np.errstate(all="ignore")  # A mode that grows unseen overflows, and ends the doubling.
def _units(step: Step, decay: float) -> np.ndarray:
    """For (1, x, u): about as much of each as costs one in the long run, in any units of its own.

    The cost is estimated by doubling the horizon. An unknown that it never sees is measured by
    what a unit of input does to it.
    """
    size = len(step.dynamics) - 1
    A, B = np.split(np.sqrt(decay) * np.asarray_chkfinite(step.dynamics)[1:, 1:], [size], axis=1)
    H = np.asarray_chkfinite(step.form)[1 : 1 + size, 1 : 1 + size]
    own = abs(step.form.diagonal()[1 + size :])
    felt, pushed = own + abs(np.sum(B * (H @ B), axis=0)), B
    for _ in range(0 if felt.all() else size):  # A delayed input is charged only once it arrives.
        pushed = A @ pushed
        felt = np.where(felt > 0, felt, abs(np.sum(pushed * (H @ pushed), axis=0)))
    G = B * reciprocal(felt) @ B.T
    costs, reach = abs(H.diagonal()), G.diagonal()
    for _ in range(_DOUBLINGS):
        try:
            moved, pushed = np.hsplit(np.linalg.solve(np.eye(size) + G @ H, np.hstack([A, G])), 2)
        except np.linalg.LinAlgError:
            break
        A, G, H = A @ moved, G + A @ pushed @ A.T, H + A.T @ H @ moved
        if not np.isfinite(G + H).all():
            break
        is_known = (abs(H.diagonal()) <= 1.1 * costs) & ((reach > 0) | (G.diagonal() <= 0))
        costs = np.maximum(costs, abs(H.diagonal()))
        reach = np.where(reach > 0, reach, G.diagonal())
        if is_known.all():
            break
    x = np.sqrt(np.where(costs > 0, reciprocal(costs), np.where(reach > 0, reach, 1.0)))
    prices = own + costs @ B**2
    return np.concatenate([[1.0], x, np.where(prices > 0, prices, 1.0) ** -0.5])
