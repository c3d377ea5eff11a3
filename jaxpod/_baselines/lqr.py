"""The linear-quadratic regulator of the sampled full model, by dense Riccati equations."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._base import checks
from .._base.compiling import compiled
from .._base.tree import Array, pytree
from .._problem import matrices
from .._problem.controls import Controls, nearest
from .._problem.costs import Tracking
from .._problem.plant import Plant, discretise, step_at
from .._problem.problem import Problem, check_problem

LARGEST_RICCATI = 5000


@pytree
class Regulator:
    """u = offsets[k] − gains[k] y, then the nearest admissible control if there are `controls`."""

    gains: Array  # (steps, m, n), or (1, m, n) for an infinite horizon
    offsets: Array  # (steps, m), or (1, m)
    dt: Array
    controls: Controls | None

    def __call__(self, y: Array, t: Array) -> Array:
        return _regulate(self, y, t)

    def __repr__(self) -> str:
        return f"LQR(gains of shape {self.gains.shape}, clipped={self.controls is not None})"


@compiled()
def _regulate(regulator: Regulator, y: Array, t: Array) -> Array:
    k = step_at(t, regulator.dt, len(regulator.gains))
    u = regulator.offsets[k] - regulator.gains[k] @ y
    return u if regulator.controls is None else nearest(regulator.controls, u)


def lqr(problem: Problem, *, infinite: bool = False, clip: bool = False) -> Regulator:
    """The linear-quadratic regulator, as a callable `(y, t) -> u`.

    It is the exact optimum of a linear problem with a `Quadratic` cost and no bounds, for controls
    held over each step. A nonlinear model is linearised at zero. It takes O(n³) work a step, and
    refuses more than 5000 unknowns.

    Args:
        problem: The problem.
        infinite: Use the constant gain of an infinite horizon. The target must then be fixed.
        clip: Apply the nearest control in `problem.controls`.
    """
    check_problem(problem)
    checks.concrete("lqr", problem)
    size, cost = problem.model.size, problem._cost
    if not isinstance(cost, Tracking):
        raise ValueError("lqr needs a Quadratic cost. Use open_loop for any other.")
    if size > LARGEST_RICCATI:
        raise ValueError(
            f"lqr is dense, and takes up to {LARGEST_RICCATI} unknowns, not {size}. Use open_loop."
        )
    if infinite and np.ptp(cost.targets, axis=0).any():
        raise ValueError(
            "An infinite-horizon LQR cannot track a moving target. Use infinite=False."
        )
    plant = discretise(problem)
    parts = (np.asarray(part, np.float64) for part in _sample(plant))
    motion, drift, form, linear, final_form, final_linear = parts
    decay = np.exp(-float(plant.discount * plant.dt))
    try:
        if infinite:
            gains, offsets = _stationary(motion, drift, form, linear[0], decay)
        else:
            gains, offsets = _recursion(
                motion, drift, form, linear, final_form, final_linear, decay
            )
    except (np.linalg.LinAlgError, ValueError) as error:
        raise ValueError(
            f"The Riccati equation has no solution ({error}). Check that the control weight is "
            "positive, and that the inputs can stabilise the model."
        ) from None
    return Regulator(gains, offsets, plant.dt, plant.controls if clip else None)


@compiled()
def _sample(plant: Plant) -> tuple[Array, ...]:
    """With z = (y, u): y⁺ = motion z + drift, and step k costs zᵀ form z + 2 linear[k] · z + c.

    Each cost is discounted to its own time.
    """
    cost, size = plant.cost, len(plant.initial)
    assert isinstance(cost, Tracking)
    rest, respond = jax.linearize(
        lambda z: plant.path(z[:size], z[size:]), jnp.zeros(size + plant.inputs)
    )
    responses = jax.vmap(respond, out_axes=1)(jnp.eye(size + plant.inputs))
    seen = jax.vmap(jax.vmap(cost.observe))(responses)
    weighted = matrices.apply(cost.weight, seen)
    weights = plant.quadrature(0)[1]
    form = jnp.einsum("j,jap,jbp->ab", weights, weighted, seen)
    form += jnp.pad(jnp.sum(weights) * cost.control_weight, (size, 0))

    def linear(k: Array) -> Array:
        errors = jax.vmap(cost.error)(rest, plant.quadrature(k)[0])
        return jnp.einsum("j,jap,jp->a", weights, weighted, errors)

    final = cost.terminal_weight * jnp.exp(plant.discount * cost.horizon) * weighted[0, :size]
    return (
        responses[-1].T,
        rest[-1],
        form,
        jax.lax.map(linear, jnp.arange(plant.steps)),
        final @ seen[0, :size].T,
        final @ cost.error(rest[0], cost.horizon),
    )


def _recursion(
    motion: Array, drift: Array, form: Array, linear: Array, P: Array, p: Array, decay: float
) -> tuple[Array, Array]:
    """Backwards from the terminal cost yᵀ P y + 2 p · y."""
    size, laws = len(motion), []
    for step_linear in linear[::-1]:
        total = form + decay * motion.T @ P @ motion
        slope = step_linear + decay * motion.T @ (P @ drift + p)
        inverse = scipy.linalg.pinvh(total[size:, size:])
        gain, offset = inverse @ total[size:, :size], -inverse @ slope[size:]
        P = total[:size, :size] - total[:size, size:] @ gain
        P, p = (P + P.T) / 2, slope[:size] + total[:size, size:] @ offset
        laws.append((gain, offset))
    gains, offsets = zip(*laws[::-1], strict=True)
    return np.stack(gains), np.stack(offsets)


def _stationary(
    motion: Array, drift: Array, form: Array, linear: Array, decay: float
) -> tuple[Array, Array]:
    size, form = len(motion), (form + form.T) / 2
    A, B = np.split(np.sqrt(decay) * motion, [size], axis=1)
    P = scipy.linalg.solve_discrete_are(
        A, B, form[:size, :size], form[size:, size:], s=form[:size, size:]
    )
    total = form + decay * motion.T @ P @ motion
    gain = np.linalg.solve(total[size:, size:], total[size:, :size])
    closed = np.vstack([np.eye(size), -gain])
    known = linear + decay * motion.T @ P @ drift
    p = np.linalg.solve(np.eye(size) - decay * (motion @ closed).T, closed.T @ known)
    offset = -np.linalg.solve(total[size:, size:], (known + decay * motion.T @ p)[size:])
    return gain[None], offset[None]
