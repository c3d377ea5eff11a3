"""The equilibrium of a plant whose numbers are traced, by a fixed amount of work on the device.

It can raise nothing. Where it finds no steady state within the bounds, the result is NaN.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from .._base.compiling import compiled
from .._base.tree import Array, take, updated
from .._objective.controls import bounds
from .._objective.costs import Tracking
from .._stepping.plant import Plant
from .._systems.system import System
from .equilibrium import Equilibrium
from .riccati import RiccatiSolution, lagrangian_bend
from .tangent import round_off

_NEWTON_STEPS, _DOUBLINGS = 16, 20


@jax.custom_jvp
def traced_equilibrium(system: System) -> tuple[Any, Equilibrium]:
    """Give the cost as it is measured from the steady state, and that state."""
    return _traced_equilibrium(system)


@traced_equilibrium.defjvp
def _refuse(*_: Any) -> Any:
    raise ValueError(
        "With infinite=True there is no derivative in the plant or the cost, because the steady "
        "state is found by iteration. Differentiate a problem with a finite horizon."
    )


@compiled()
def _traced_equilibrium(system: System) -> tuple[Any, Equilibrium]:
    plant = system.plant
    cost, size = plant.cost, len(plant.initial)
    is_plain = isinstance(cost, Tracking) and cost.output is None
    guesses = jnp.stack([cost.targets[0] if is_plain else jnp.zeros(size), plant.initial])  # type: ignore[union-attr]
    found, levels = jax.vmap(functools.partial(_steady, plant))(guesses)
    is_second = levels[1] < levels[0] - round_off() ** 0.5 * abs(levels[1])
    z = jnp.where(jnp.isfinite(levels).any(), take(found, is_second.astype(int)), jnp.nan)
    y, u = z[:size], z[size:]
    if isinstance(cost, Tracking):
        cost = updated(cost, targets=cost.observe(y, u)[None], hold=u)
    system = system.with_plant(lambda plant: updated(plant, cost=cost))
    return cost, Equilibrium(y, u, _optimum(system, y, u))


def _steady(plant: Plant, guess: Array) -> tuple[Array, Array]:
    """Descend among the steady states by Gauss-Newton. Gives (y, u), and its cost or infinity."""
    cost, size, inputs = plant.cost, len(guess), plant.inputs
    # So small a shift lets a plant with an integrator be solved for its state.
    shift = round_off() ** 0.5 / plant.steps
    discounted = shift + (0 if isinstance(cost, Tracking) else jnp.expm1(plant.discount * plant.dt))

    def level(z: Array) -> Array:
        """A `Tracking` cost's effort only settles what its target leaves free."""
        y, u = z[:size], z[size:]
        own = updated(cost, hold=u) if isinstance(cost, Tracking) else cost
        return own.running(y, u, jnp.zeros(()))

    def step(z: Array) -> Array:
        return plant.path(0, z[:size], z[size:])[-1]

    def iterate(z: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        A, B = jnp.split(jax.jacfwd(step)(z), [size], axis=1)
        pushes = jnp.c_[step(z) - z[:size], B]
        onto, along, tests = (
            jnp.vstack(
                [
                    jnp.linalg.solve((1 + s) * jnp.eye(size) - A, pushes),
                    jnp.eye(inputs, 1 + inputs, 1),
                ]
            )[:, part]
            for s, part in ((shift, 0), (shift, slice(1, None)), (discounted, slice(1, None)))
        )
        H = jax.hessian(level)(z)
        inverse, free = _inverse_and_null_space(H, tests)
        change = -inverse @ tests.T @ (jax.grad(level)(z) + H @ onto)
        if isinstance(cost, Tracking):
            R = cost.control_weight
            change -= free @ jnp.linalg.pinv(free.T @ R @ free) @ free.T @ R @ (z[size:] + change)
        return z + onto + along @ change, onto + along @ change

    start = jnp.pad(guess, (0, inputs))
    z, moves = jax.lax.scan(iterate, start, length=_NEWTON_STEPS)
    sizes = abs(z) + abs(moves).sum(axis=0) + abs(jnp.pad(plant.initial, (0, inputs)))
    slack = round_off() ** 0.5 * (sizes + round_off() ** 0.5 * sizes.max())
    (lower, upper), u = bounds(plant.controls), z[size:]
    is_within = (abs(jnp.clip(u, lower, upper) - u) <= slack[size:]).all()
    return z, jnp.where(is_within & (abs(moves[-1]) <= slack).all(), level(z), jnp.inf)


def _inverse_and_null_space(H: Array, rows: Array) -> tuple[Array, Array]:
    """Of rowsᵀ H rows, by way of a root of H, since an integrator makes some columns huge."""
    units = jnp.sqrt(jnp.where(jnp.diagonal(H) != 0, abs(jnp.diagonal(H)), 1))
    values, vectors = jnp.linalg.eigh(H / jnp.outer(units, units))
    values = jnp.where(abs(values) > round_off() * abs(values).max(), abs(values), 0)
    root = jnp.sqrt(values)[:, None] * (vectors.T * units[None]) @ rows
    lengths = jnp.linalg.norm(root, axis=0)
    lengths = jnp.where(lengths > 0, lengths, 1)
    _, values, right = jnp.linalg.svd(root / lengths[None], full_matrices=False)
    is_seen, right = values > round_off(), right / lengths[None]
    squares = jnp.where(is_seen, values, jnp.inf) ** 2
    return right.T / squares[None] @ right, right.T * ~is_seen[None]


def _optimum(system: System, y: Array, u: Array) -> RiccatiSolution:
    """Solve the Riccati equation by the structured doubling algorithm."""
    plant, z = system.plant, system.held(y, u)
    _, ends, bend = system.expand(0, z, u, jnp.eye(len(y)))
    level, slopes = jax.value_and_grad(lambda z, u: system.step(0, z, u)[1], (0, 1))(z, u)
    edge = jnp.concatenate([level[None], *(each / 2 for each in slopes)])
    dynamics = jax.scipy.linalg.block_diag(1.0, ends)
    decay, size = jnp.exp(-plant.discount * plant.dt), dynamics.shape[1]
    if not (isinstance(plant.cost, Tracking) or plant.is_linear):  # as `with_curved_dynamics` does
        lower, upper = bounds(plant.controls)
        counts = jnp.append(jnp.ones(len(z)), (lower < u) & (u < upper))
        equations = counts[:, None] * (jnp.eye(*ends.shape) - decay * ends)
        costate = jnp.linalg.lstsq(equations, counts * 2 * edge[1:], round_off())[0]
        exact = lagrangian_bend(system, jnp.append(z, u), decay * costate)
        bend = jnp.where(jnp.isfinite(exact).all(), exact, bend)
    form: Array = jnp.pad(bend, (1, 0)).at[0].set(edge).at[:, 0].set(edge)
    A, B = jnp.split(jnp.sqrt(decay) * dynamics[1:, 1:].T, [size - 1], axis=1)
    Q, N, R = form[1:size, 1:size], form[1:size, size:], form[size:, size:]
    # It begins from the cost until a control arrives, and not from zero, so that each has a price.
    known = jax.lax.fori_loop(1, max(system.delays), lambda _, P: Q + A.T @ P @ A, Q)
    R, N, Q = R + B.T @ known @ B, N + A.T @ known @ B, Q + A.T @ known @ A - known
    gain = jnp.linalg.solve(R, N.T)

    def double(state: tuple, _: None) -> tuple[tuple, None]:
        A, G, H = state
        moved, pushed = jnp.hsplit(jnp.linalg.solve(jnp.eye(len(A)) + G @ H, jnp.hstack([A, G])), 2)
        later = A @ moved, G + A @ pushed @ A.T, H + A.T @ H @ moved
        is_finite = jnp.isfinite(sum(each.sum() for each in later))
        return jax.tree.map(lambda new, old: jnp.where(is_finite, new, old), later, state), None

    first = A - B @ gain, B @ jnp.linalg.solve(R, B.T), Q - N @ gain
    value = jnp.pad(known + jax.lax.scan(double, first, length=_DOUBLINGS)[0][2], (1, 0))

    def minimised(value: Array) -> RiccatiSolution:
        total = form + decay * dynamics @ value @ dynamics.T
        gain = jnp.linalg.solve(total[size:, size:], total[size:, :size])
        return RiccatiSolution(
            gain, total[:size, :size] - total[:size, size:] @ gain, total[size:, size:]
        )

    # What is left is linear, as in `stationary`: the value's slope, and then its level.
    once = minimised(value)
    closed = jnp.sqrt(decay) * (A - B @ once.gain[:, 1:])
    slope = jnp.linalg.solve((1 + round_off()) * jnp.eye(size - 1) - closed.T, once.value[1:, 0])
    value = value.at[0, 1:].set(slope).at[1:, 0].set(slope)
    twice = minimised(value)
    level = jnp.where(decay < 1, twice.value[0, 0] / (1 - decay), 0)
    return updated(twice, value=value.at[0, 0].set(level))
