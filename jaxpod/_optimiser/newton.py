"""One Gauss-Newton step on a run's controls, with feedback: iterative LQR within bounds.

The gradient is the full model's, so the step vanishes exactly at a true optimum. Only the
curvature is taken in a subspace, which affects how soon the steps get there.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.compiling import compiled
from .._base.padding import by_step
from .._base.tree import Array, Index, Scalar, numpy_for, pytree, static
from .._objective.costs import Cost
from .._reduction.subspace import with_memory
from .._stepping.expansion import curvature
from .._systems.system import System, efforts, hamiltonian
from .paths import Path

_ACTIVE_SET_ROUNDS = 6
_FADING = 30  # Costs out of sight fade but do not vanish, so that the late steps keep a feedback.


@pytree
class Landscape:
    """What the steps of a descent are taken on."""

    system: System
    rough: System  # for the curvature, which the fastest decays hardly change
    modes: Array  # (size, n): the directions in which the curvature and the feedback are taken
    duals: Array
    sight: Scalar  # the share of the horizon whose costs count in full
    with_values: bool = static()  # keep each plan's quadratic cost to go
    is_second_order: bool = static(default=False)  # count the curvature of the dynamics too

    def weight(self, k: Index) -> Array:
        """Give the factor on step k's cost, where the terminal cost follows the last step."""
        beyond = jnp.maximum(
            jnp.asarray(k, float) / self.system.plant.length.astype(float) - self.sight, 0
        )
        return jnp.exp(-_FADING * beyond)


@by_step(
    states=-2,
    controls=-2,
    memories=-2,
    steps=-2,
    slopes=-2,
    is_idle=-2,
    gains=-3,
    curvatures=-3,
    values=-3,
)
@pytree
class Plan:
    """A run, and the law that improves on it: controls + α steps − gains (x − the run's x).

    That is before clipping: at an active bound, the step goes beyond it. x ends with the
    system's memory.
    """

    states: Array  # (steps + 1, n)
    controls: Array  # (steps, m)
    memories: Array  # (steps + 1, memory)
    steps: Array  # (steps, m)
    gains: Array  # (steps, m, size)
    curvatures: Array  # (steps, m, m): a control that is off by e costs eᵀ curvature e more
    slopes: Array  # (steps, m): half the cost's gradient
    is_idle: Array  # (steps, m): whether a small change of the control that acts then does nothing
    expected: Array  # the change in cost at α = 1
    values: Array | None  # (steps + 1, 1 + size, 1 + size): the cost to go, as forms in (1, x)

    def path(self, share: Scalar) -> Path:
        """Take that share α of the steps. If a derivative was NaN, the run itself is left."""
        steps, gains = map(numpy_for(self).nan_to_num, (self.steps, self.gains))
        return Path(self.joint_states, self.controls + share * steps, gains, 0 * steps)

    @property
    def joint_states(self) -> Array:
        return numpy_for(self).concatenate([self.states, self.memories], axis=1)

    def replay(self, lower: Array, upper: Array) -> Path:
        """The run itself. A control stays on its bound until the feedback outweighs the push."""
        pushed = self.path(1.0)
        limited = np.clip(pushed.controls, lower, upper).astype(self.controls.dtype)
        controls = np.where(limited == self.controls, pushed.controls, self.controls)
        return pushed._replace(controls=controls)


@compiled()
def improve(landscape: Landscape, states: Array, controls: Array, damping: Scalar) -> Plan:
    """Plan a better run. The states need not obey the model, since the steps close any gaps."""
    system, plant = landscape.system, landscape.system.plant
    modes, duals = (with_memory(each, system.memory) for each in (landscape.modes, landscape.duals))
    size, memories = len(modes), system.memories(controls)
    acting = efforts(system, size + system.inputs)
    # Never slice `memories` back out of this. If it is empty, XLA on one core then fails.
    joint = jnp.concatenate([states, memories], axis=1)

    def step(k: Array, y: Array, u: Array) -> tuple[Array, Array]:
        after, cost = system.step(k, y, u)
        return after, landscape.weight(k) * cost

    def convex(H: Array) -> Array:
        may_curve_down = isinstance(plant.cost, Cost) or landscape.is_second_order
        return _without_negative_curvature(H) if may_curve_down else H

    def expanded(k: Array, y: Array, u: Array) -> tuple[Array, Array]:
        _, slopes, form = landscape.rough.expand(k, y, u, landscape.modes)
        return slopes @ duals.T, form

    if system.is_linear_quadratic:
        constant = expanded(jnp.zeros((), int), jnp.zeros(joint.shape[1]), jnp.zeros(plant.inputs))

    def retreat(ahead: tuple[Array, Array, Array], k: Array) -> tuple[tuple, tuple]:
        # The cost to go is level + 2 slope · δy + δxᵀ P δx.
        level, slope, P = ahead
        y, u = joint[k], controls[k]
        (after, cost), pull_back = jax.vjp(lambda y, u: step(k, y, u), y, u)
        gap = duals @ (after - joint[k + 1])
        by_state, by_control = pull_back((slope + P @ gap @ duals, jnp.full((), 0.5, float)))
        if system.is_linear_quadratic:
            dynamics, H = constant[0], constant[1] * plant.discount_at(k)
        else:
            dynamics, H = expanded(k, y, u)
        is_idle = ~(acting.T @ dynamics[:, : len(landscape.modes)]).any(axis=1)
        if landscape.is_second_order:
            H = convex(_hamiltonian_curvature(landscape, k, y, u, 2 * slope))
        else:
            H = landscape.weight(k) * convex(H)
        H += dynamics @ P @ dynamics.T
        Hxx, Hux, Huu = H[:size, :size], H[size:, :size], H[size:, size:]
        lower, upper = system.bounds(y)
        d, K, beyond, gains = _bounded_step(Huu, Hux, by_control, lower - u, upper - u, damping)
        if system.memory:  # Only then can the bounds depend on the state.
            K += _gain_of_bounds(jax.linearize(system.bounds, y)[1], modes, Huu, beyond)
        slope = by_state + (d @ Hux - (by_control + Huu @ d) @ K) @ duals
        P = Hxx + K.T @ (Huu @ K - 2 * Hux)
        here = level + cost, slope, (P + P.T) / 2
        expected = d @ (2 * by_control + Huu @ d)
        return here, (d + beyond, gains, Huu, by_control, is_idle, expected, as_form(*here))

    def as_form(level: Array, slope: Array, P: Array) -> Array | None:
        edge = jnp.append(level, modes @ slope)
        return (
            jnp.pad(P, (1, 0)).at[0].set(edge).at[:, 0].set(edge) if landscape.with_values else None
        )

    def terminal(y: Array) -> Array:
        return landscape.weight(plant.length) * system.terminal(y)

    level, slope = jax.value_and_grad(terminal)(end := joint[plant.length])
    final = level, slope / 2, convex(curvature(terminal, end, modes))
    _, found = plant.scan(retreat, final, jnp.arange(plant.steps), reverse=True)
    *parts, expected, values = found
    if values is not None:
        values = jnp.pad(values, ((0, 1), (0, 0), (0, 0))).at[plant.length].set(as_form(*final))
    return Plan(states, controls, memories, *parts, jnp.sum(expected), values)  # type: ignore[call-arg]


def _hamiltonian_curvature(
    landscape: Landscape, k: Index, z: Array, u: Array, costate: Array
) -> Array:
    """Give half the Hessian of a step's `hamiltonian`, as DDP takes it."""
    directions = with_memory(landscape.modes, landscape.system.memory + len(u))
    of_point = hamiltonian(landscape.rough, k, costate, landscape.weight(k))
    H = curvature(of_point, jnp.append(z, u), directions)
    return jnp.where(jnp.isfinite(H + H.T), (H + H.T) / 2, 0)


@jax.jit
def _without_negative_curvature(H: Array) -> Array:
    """Flatten a symmetric matrix along the directions in which it curves down.

    A cost such as 1 − cos θ has those, and a step that trusted them would run away.
    """
    sizes = jnp.sqrt(abs(jnp.diagonal(H)))
    units = jnp.outer(sizes, sizes)  # Each coordinate's own, so that the user's cannot matter.
    scaled = jnp.where(units > 0, H / units, 0)

    def flattened() -> Array:
        values, vectors = jnp.linalg.eigh(scaled)
        return units * (vectors * jnp.maximum(values, 0)[None] @ vectors.T)

    ridge = jnp.finfo(H.dtype).eps ** 0.5 * jnp.eye(len(H))
    is_convex = jnp.isfinite(jnp.linalg.cholesky(scaled + ridge)[-1, -1])  # It costs far less.
    # Under vmap a `cond` would take both ways, but a loop runs only if some lane needs it.
    first: Any = is_convex, units * scaled
    return jax.lax.while_loop(
        lambda state: ~state[0], lambda _: (jnp.ones((), bool), flattened()), first
    )[1]


def _gain_of_bounds(change: Callable, modes: Array, H: Array, beyond: Array) -> Array:
    """Give the gain by which an input at a bound moves with it, and the free inputs answer."""
    lower, upper = jax.vmap(change, out_axes=1)(modes)
    follows = (beyond < 0)[:, None] * lower + (beyond > 0)[:, None] * upper
    is_free = beyond == 0
    within = jnp.where(jnp.outer(is_free, is_free), H, jnp.eye(len(H)))
    return jnp.nan_to_num(jnp.linalg.solve(within, is_free[:, None] * H @ follows)) - follows


def _bounded_step(
    H: Array, coupling: Array, slope: Array, lower: Array, upper: Array, damping: Scalar
) -> tuple[Array, Array, Array, Array]:
    """Minimise 2 slope · d + dᵀ H d within the bounds, by primal-dual active sets.

    Returns d and its gain; then how far beyond its bound each input wants to go, and the gains
    with that included.
    """
    width, tiny = upper - lower, jnp.finfo(H.dtype)
    # A cost that is linear in an input has no curvature, and the box gives the scale instead.
    scale = abs(jnp.diagonal(H)) + jnp.abs(slope) / jnp.where(width > 0, 1e3 * width, jnp.inf)
    scale = jnp.where(scale > tiny.tiny**0.5, scale, 1)
    ridge = (damping + 100 * tiny.eps) * scale
    H += jnp.diag(jnp.where(jnp.diagonal(H) > 0, ridge, ridge + scale - jnp.diagonal(H)))
    diagonal = jnp.diagonal(H)
    if len(slope) == 1:
        wanted, gains = -slope / diagonal, coupling / diagonal[:, None]
        d = jnp.clip(wanted, lower, upper)
        return d, jnp.where((d == wanted)[:, None], gains, 0), wanted - d, gains
    roots = jax.lax.rsqrt(diagonal)
    scales = jnp.outer(roots, roots)

    def refine(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        wanted = state[0] - (slope + H @ state[0]) / diagonal
        is_free = (lower <= wanted) & (wanted <= upper) & (width > 0)
        held = jnp.where(is_free, 0, jnp.clip(wanted, lower, upper))
        both = jnp.outer(is_free, is_free)
        inverse = jnp.linalg.inv(jnp.where(both, H * scales, jnp.eye(len(H))))
        inverse = jnp.where(both, inverse * scales, 0)
        return held - inverse @ (slope + H @ held), inverse

    d, inverse = jax.lax.fori_loop(0, _ACTIVE_SET_ROUNDS, refine, (0 * slope, 0 * H))
    d, K = jnp.clip(d, lower, upper), inverse @ coupling
    wanted = d - (slope + H @ d) / diagonal
    beyond = jnp.where(jnp.diagonal(inverse) == 0, wanted - jnp.clip(wanted, lower, upper), 0)
    return d, K, beyond, K + (coupling - H @ K) / diagonal[:, None]
