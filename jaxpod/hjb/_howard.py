"""The stationary value, by Howard's policy iteration.

It iterates on the value less a constant, V + drift = min (cost + decay × V ahead), and finds the
constant last. A weak discount then slows nothing, and none at all is no special case.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.compiling import compiled
from .._base.devices import map_points, shard
from .._base.memory import fits_in_memory
from .._base.tree import Array, Scalar, is_traced
from ._grid import interpolate, node, position
from ._system import GridSystem, sweep_search
from ._value import GridShape, Value, fit

_MOST_POLICIES, _MOST_SWEEPS, _SETTLING_STEPS = 100, 2000, 20_000
_TOLERANCE = 1e-7  # on the Bellman residual, as a share of the spread in one step's cost
_FORCING = 0.01  # Each evaluation cuts the residual by this much.
_MOST_GROWTH = 4.0  # of the value in one evaluation
_HOPELESS = 1e15  # The value, in steps' costs, beyond which it is taken for infinite.
_CHUNK = 24_576

_REMEDY = (
    "Check that the controls can bring every state of the box to an equilibrium at no running "
    "cost; if not, shrink the box, widen the bounds or raise the discount."
)


class _Policy(NamedTuple):
    """At each node."""

    controls: Array  # (nodes, m)
    feet: Array  # (d, nodes): where one step leads
    costs: Array  # (nodes,)


class _Iterate(NamedTuple):
    residual: Array  # the spread of the change in one sweep
    drift: Array  # the middle of that change
    allowed: Array  # the residual that counts as none


def stationary_value(system: GridSystem, layout: GridShape) -> Value:
    """The value one step ahead, discounted to the start of the step."""
    nodes, inputs = math.prod(layout.shape), system.inputs
    floats = 2.0 * nodes * (layout.size + inputs + 4)
    fits_in_memory(f"A policy on {nodes:.3g} nodes", floats, "Use fewer nodes.")
    values: Array
    controls: Array
    values, policy = np.zeros(nodes), None
    controls, first_spread = np.full((nodes, inputs), np.nan), None
    for _ in range(_MOST_POLICIES):
        policy, values, progress = _iterate(system, values, controls, layout)
        controls, spread = policy.controls, np.ptp(np.asarray(values))
        first_spread = first_spread or spread
        if not np.isfinite(spread) or spread > _HOPELESS * first_spread:
            raise ValueError(
                f"The stationary value is unbounded, or NaN. {_REMEDY} The dynamics and the cost "
                f"must be finite on the box and a step beyond it.{system.advice}"
            )
        if is_converged := progress.residual <= progress.allowed:
            break
    assert policy is not None
    ahead, equilibrium = _anchor(system, values, policy, progress.drift, layout)
    if not is_converged:
        checks.warn(
            f"Policy iteration did not converge: after {_MOST_POLICIES} policies the value still "
            f"moves by {progress.residual:.2g} a step, and may be unbounded. {_REMEDY} If they "
            "can, try a longer sampling time or quadratic=False."
        )
    elif system.discount == 0 and np.abs(progress.drift) > _grid_error(
        policy, equilibrium, progress, layout
    ):
        raise ValueError(
            "The stationary value is unbounded: in the long run the best law still pays "
            f"{progress.drift / system.dt:.3g} for each unit of time. {_REMEDY}"
        )
    return ahead


def check_stationary(system: GridSystem) -> None:
    samples = _samples_in_time(system)
    if is_traced(samples):
        raise ValueError(
            "With infinite=True, hjb.solve iterates until it converges, so it cannot run under "
            "jit, vmap or grad. Call it outside, or use a long finite horizon."
        )
    if not np.allclose(samples, np.asarray(samples)[:1], rtol=1e-6, atol=0, equal_nan=True):
        raise ValueError(
            "With infinite=True neither the dynamics nor the cost may depend on time. Use a "
            "finite horizon."
        )


@compiled()
def _samples_in_time(system: GridSystem) -> Array:
    y = system.decode(0.7 * np.cos(np.arange(len(system.middle))))
    u = jnp.asarray(0.7 * np.cos(np.arange(system.inputs)))

    def sample(t: Array) -> Array:
        return jnp.append(system.dynamics(y, u, t), system.cost.running(y, u, t))

    return jax.vmap(sample)(system.dt * np.append(0, np.pi ** np.arange(12)))


def _stored(values: Array, scale: Scalar, layout: GridShape) -> Value:
    return fit(lambda x: np.zeros(()), layout, lambda function, indices: scale * values)


@compiled("layout", is_hot=True, is_parallel=True)
def _iterate(
    system: GridSystem, values: Array, controls: Array, layout: GridShape
) -> tuple[_Policy, Array, _Iterate]:
    """Improve the policy, then evaluate it. The progress is that of the improvement."""
    decay = jnp.exp(-system.discount * system.dt)
    policy = _improved(system, _stored(values, decay, layout), controls, layout)

    def sweep(values: Array) -> tuple[Array, _Iterate]:
        ahead = _stored(values, decay, layout)
        after = policy.costs + map_points(ahead, tuple(policy.feet), _CHUNK)
        change = after - values
        noise = 16 * jnp.finfo(after.dtype).eps * jnp.abs(after).max()
        allowed = jnp.maximum(_TOLERANCE * jnp.ptp(policy.costs), noise)
        progress = _Iterate(jnp.ptp(change), (change.max() + change.min()) / 2, allowed)
        return after - after.min(), progress

    values, first = sweep(values)

    def goes_on(state: tuple[int, Array, _Iterate]) -> Array:
        count, latest, progress = state
        is_rough = progress.residual > jnp.maximum(_FORCING * first.residual, progress.allowed / 2)
        # An early policy may not stabilise. Its value then has no limit, but soon shows a better.
        return is_rough & (latest.max() < _MOST_GROWTH * values.max()) & (count < _MOST_SWEEPS)

    last = jax.lax.while_loop(goes_on, lambda s: (s[0] + 1, *sweep(s[1])), (0, values, first))
    return policy, last[1], first


def _improved(system: GridSystem, ahead: Value, controls: Array, layout: GridShape) -> _Policy:
    first = jnp.zeros((), int)
    step = system.stepper(first)

    def improve(row: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        x, old = jnp.stack(node(row[0], layout.shape)), row[1]
        value, u = system.best(first, ahead, sweep_search(system), x)
        # The search is not exact, and policies could cycle if it might replace a better control.
        foot, cost = step(x, old)
        u = jnp.where(cost + ahead(foot) < value, old, u)
        foot, cost = step(x, u)
        return u, foot, jnp.where(jnp.isfinite(value), cost, jnp.nan)

    def improve_all(rows: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        return jax.lax.map(improve, rows, batch_size=min(_CHUNK, len(rows[0])))

    indices = jnp.arange(len(controls), dtype=jnp.int32)
    controls, feet, costs = shard(improve_all, (indices, controls), 0)
    return _Policy(controls, feet.T, costs)


@compiled("layout")
def _anchor(
    system: GridSystem, values: Array, policy: _Policy, drift: Array, layout: GridShape
) -> tuple[Value, Array]:
    """The value ahead with its constant, and the state at which the policy settles."""
    feet = policy.feet.reshape(-1, *layout.shape)
    cheapest = jnp.stack(node(jnp.argmin(values), layout.shape))
    advance = jax.vmap(interpolate, (0, None))
    equilibrium = jax.lax.fori_loop(0, _SETTLING_STEPS, lambda _, x: advance(feet, x), cheapest)
    loss = -jnp.expm1(-system.discount * system.dt)
    # With no discount the equation leaves the constant free. Nothing more is paid once it settles.
    level = jnp.where(loss > 0, drift / loss, -_stored(values, 1.0, layout)(equilibrium))
    return _stored(values + level, 1 - loss, layout), equilibrium


def _grid_error(
    policy: _Policy, equilibrium: Array, progress: _Iterate, layout: GridShape
) -> float:
    """The drift that interpolation explains: twice the costs' spread around the equilibrium."""
    places = zip(np.clip(equilibrium, -1, 1), layout.shape, strict=True)
    nearest = [round(float(position(x, nodes))) for x, nodes in places]
    around = tuple(slice(max(index - 1, 0), index + 2) for index in nearest)
    costs = np.asarray(policy.costs).reshape(layout.shape)[around]
    return float(2 * np.ptp(costs) + progress.allowed)
