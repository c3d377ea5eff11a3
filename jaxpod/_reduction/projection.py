"""The full model's step and cost, seen from one frame to the next.

A step lifts x to the full state, steps the full model, and projects on the next frame, so a change
of basis is just another step. All of that is done here, once, and the sweep then sees only small
matrices.
"""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp

from .._base.tree import Array, Index, pytree
from .._objective.costs import Tracking
from .._operators import matrices
from .._stepping.expansion import curvature, responses
from .._stepping.plant import Plant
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
        return cast(
            Array, sum(weights[j] * self.running(y, u, times[j]) for j, y in enumerate(path))
        )


@pytree
class ReducedSteps:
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


def project(plant: Plant, frames: Frames, rank: int) -> ReducedSteps:
    """Exact for a linear model; else linearised about each frame's centre, and corrected."""
    steps = jnp.arange(plant.steps)
    one_step = jax.checkpoint(lambda k: _linearise(plant, frames, k), prevent_cse=False)
    dynamics, cost, lifted = jax.lax.map(one_step, steps)
    if lifted is not None:
        lifted = LiftedCost(plant.cost.running, *lifted)
    if plant.is_linear:
        return ReducedSteps(dynamics, cost, None, lifted)

    def missed(k: Array, x: Array, u: Array) -> Array:
        y, true_cost = plant.step(k, frames.decode(k, x), u)
        after, linear_cost = ReducedSteps(dynamics, cost, None, None).step(frames, k, x, u)
        missed_cost = true_cost - linear_cost if lifted is None else 0.0
        return jnp.append(frames.encode(k + 1, y) - after, missed_cost)

    return ReducedSteps(dynamics, cost, fit_correction(missed, frames, rank), lifted)


def project_terminal(plant: Plant, frames: Frames) -> Callable[[Array], Array] | Array:
    """The terminal cost in the last frame's coordinates: a function, or a form in (1, x)."""
    k, cost = plant.steps, plant.cost
    if not isinstance(cost, Tracking):
        return lambda x: plant.terminal_cost(frames.decode(k, x))
    error = cost.observe(frames.centres[k], None) - cost.targets[-1]
    errors = jnp.concatenate([error[None], cost.observe(_directions(frames, k), None)])
    return cost.terminal_weight * errors @ matrices.apply(cost.weight, errors).T


def _directions(frames: Frames, k: Index) -> Array:
    return frames.axes[k].T @ frames.modes[frames.window[k]]


def _linearise(plant: Plant, frames: Frames, k: Array) -> tuple[Array, Array, tuple | None]:
    size, inputs = frames.axes.shape[1], plant.inputs
    u = frames.control_centres[k]
    path, changes = responses(plant, k, frames.centres[k], u, _directions(frames, k))
    # Rows whose combination by z = (1, x, u) is the state at each node, and the control.
    rows = jnp.concatenate([(path - u @ changes[:, size:])[:, None], changes], axis=1)
    efforts = jnp.eye(1 + size + inputs, inputs, -1 - size)
    dynamics = frames.encode_change(k + 1, rows[-1].at[0].add(-frames.centres[k + 1]).T)

    cost = plant.cost
    if not isinstance(cost, Tracking):
        centre = jnp.concatenate([jnp.eye(1, 1 + size)[0], u])
        return dynamics, *_lifted(plant, k, rows, centre)

    def form(rows: Array, t: Array, weight: Array) -> Array:
        errors = jnp.asarray(cost.observe(rows, efforts)).at[0].add(-cost.target(t))
        return weight * cost.form(errors, efforts.at[0].add(-cost.hold))

    return dynamics, jnp.sum(jax.vmap(form)(rows, *plant.quadrature(k)), axis=0), None


def _lifted(plant: Plant, k: Array, rows: Array, centre: Array) -> tuple[Array, tuple]:
    """`LiftedCost`'s three-point rule, and a quadratic for what it misses of the plant's own.

    Three points are what the sweep can afford, and far too few for a stiff step.
    """
    times, weights = plant.quadrature(k)
    three = jnp.stack([times[0], (times[0] + times[-1]) / 2, times[-1]])
    simpson = plant.dt * jnp.array([1, 4, 1.0]) / 6 * plant.discounted(three)
    nodes, _ = plant.partition.quadrature(plant.stepper.rule)
    chord = (rows[0] + rows[-1]) / 2
    bulge = centre @ (rows[abs(nodes - 0.5).argmin()] - chord)
    if len(rows) == 2:  # One Euler step has no middle, and uses the rectangle rule.
        return jnp.zeros((len(centre),) * 2), (0 * bulge, three, jnp.pad(weights, (0, 1)))
    rows = jnp.concatenate([rows, jnp.stack([rows[0], chord.at[0].add(bulge), rows[-1]])])
    times, weights = jnp.append(times, three), jnp.append(weights, -simpson)

    def missed(z: Array) -> Array:
        running = jax.vmap(plant.cost.running, (0, None, 0))
        return weights @ running(z @ rows, z[-plant.inputs :], times)

    value, slope = jax.value_and_grad(missed)(centre)
    form = curvature(missed, centre, jnp.eye(len(centre)))
    form = jnp.asarray(form).at[0].set(slope / 2).at[:, 0].set(slope / 2).at[0, 0].set(value)
    shift = jnp.eye(len(centre)).at[1:, 0].set(-centre[1:])
    return jnp.nan_to_num(shift.T @ form @ shift), (bulge, three, simpson)
