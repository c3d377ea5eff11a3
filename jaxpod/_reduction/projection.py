"""The full model's step and cost, seen from one frame to the next.

A step lifts x to the full state, steps the full model, and projects on the next frame, so a change
of basis is just another step. All of that is done here, once, and the sweep then sees only small
matrices.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._base.tree import Array, pytree
from .._problem import matrices
from .._problem.costs import Tracking
from .._problem.plant import Plant
from .frames import Frames
from .nonlinearity import Correction, fit_correction


@pytree
class LiftedCost:
    """A user's running cost. It needs full states, so it alone makes the sweep depend on n."""

    running: Callable[[Array, Array, Array], Array]
    bulges: Array  # (steps, n): how far the central path's middle lies from its chord
    times: Array  # (steps, 3): start, middle and end
    weights: Array  # (steps, 3)

    def __call__(self, k: Array, start: Array, end: Array, u: Array) -> Array:
        path = start, (start + end) / 2 + self.bulges[k], end
        times, weights = self.times[k], self.weights[k]
        return sum(weights[j] * self.running(y, u, times[j]) for j, y in enumerate(path))


@pytree
class Reduced:
    """Every step of the reduced problem. The matrices act on (1, x, u)."""

    dynamics: Array  # (steps, size, 1 + size + m)
    cost: Array  # (steps, 1 + size + m, 1 + size + m)
    correction: Correction | None
    lifted: LiftedCost | None

    @property
    def is_linear_quadratic(self) -> bool:
        return self.correction is None and self.lifted is None

    def step(self, frames: Frames, k: Array, x: Array, u: Array) -> tuple[Array, Array]:
        """The next coordinates, and the cost."""
        z = jnp.concatenate([jnp.ones(1), x, u])
        after, cost = self.dynamics[k] @ z, jnp.sum(z * (self.cost[k] @ z))
        if self.correction is not None:
            extra = self.correction(frames, k, x, u)
            after, cost = after + extra[:-1], cost + extra[-1]
        if self.lifted is not None:
            cost += self.lifted(k, frames.decode(k, x), frames.decode(k + 1, after), u)
        return after, cost


def project(plant: Plant, frames: Frames, rank: int) -> Reduced:
    """Exact for a linear model; else linearised about each frame's centre, and corrected."""
    steps = jnp.arange(plant.steps)
    one_step = jax.checkpoint(lambda k: _linearise(plant, frames, k), prevent_cse=False)
    dynamics, cost, lifted = jax.lax.map(one_step, steps)
    if lifted is not None:
        lifted = LiftedCost(plant.cost.running, *lifted)
    if plant.is_linear:
        return Reduced(dynamics, cost, None, lifted)

    def missed(k: Array, x: Array, u: Array) -> Array:
        y, true_cost = plant.step(k, frames.decode(k, x), u)
        after, linear_cost = Reduced(dynamics, cost, None, None).step(frames, k, x, u)
        missed_cost = true_cost - linear_cost if lifted is None else 0.0
        return jnp.append(frames.encode(k + 1, y) - after, missed_cost)

    return Reduced(dynamics, cost, fit_correction(missed, frames, rank), lifted)


def project_terminal(plant: Plant, frames: Frames) -> Callable[[Array], Array]:
    """The terminal cost as a function of the last frame's coordinates."""
    k, cost = plant.steps, plant.cost
    if not isinstance(cost, Tracking):
        return lambda x: plant.terminal_cost(frames.decode(k, x))
    errors = _errors(cost, frames.centres[k], _directions(frames, k), cost.horizon)
    matrix = cost.terminal_weight * errors @ matrices.apply(cost.weight, errors).T
    return lambda x: jnp.append(1.0, x) @ matrix @ jnp.append(1.0, x)


def _directions(frames: Frames, k: Array) -> Array:
    return frames.axes[k].T @ frames.modes[frames.window[k]]


def _errors(cost: Tracking, origin: Array, directions: Array, t: Array) -> Array:
    """Rows whose combination by (1, z) is the tracking error at origin + z · directions."""
    return jnp.concatenate([cost.error(origin, t)[None], jax.vmap(cost.observe)(directions)])


def _linearise(plant: Plant, frames: Frames, k: Array) -> tuple[Array, Array, tuple | None]:
    size, inputs = frames.axes.shape[1], plant.inputs
    y, u = frames.centres[k], frames.control_centres[k]
    state_changes = jnp.pad(_directions(frames, k), ((0, inputs), (0, 0)))
    control_changes = jnp.eye(size + inputs, inputs, -size)

    def respond(*changes: Array) -> tuple[Array, Array]:
        return jax.jvp(plant.path, (y, u), changes)

    path, responses = jax.vmap(respond, out_axes=(None, 1))(state_changes, control_changes)
    origins = path - u @ responses[:, size:]
    ends = jnp.concatenate([origins[-1:] - frames.centres[k + 1][None], responses[-1]])
    dynamics = frames.encode_change(k + 1, ends.T)

    times, weights = plant.quadrature(k)
    cost = plant.cost
    if not isinstance(cost, Tracking):
        bulge = path[len(path) // 2] - (path[0] + path[-1]) / 2
        three = jnp.stack([times[0], (times[0] + times[-1]) / 2, times[-1]])
        simpson = plant.dt * jnp.array([1, 4, 1.0]) / 6 * jnp.exp(-plant.discount * three)
        if len(path) == 2:  # One Euler step has no middle, and uses the rectangle rule.
            simpson = jnp.pad(weights, (0, 1))
        return dynamics, jnp.zeros((1 + size + inputs,) * 2), (bulge, three, simpson)
    errors = jax.vmap(_errors, (None, 0, 0, 0))(cost, origins, responses, times)
    weighted = weights[:, None, None] * matrices.apply(cost.weight, errors)
    effort = jnp.pad(jnp.sum(weights) * cost.control_weight, (1 + size, 0))
    return dynamics, jnp.sum(errors @ weighted.mT, axis=0) + effort, None
