"""The solver's public face: an ordinary differential equation on a box."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._base import checks
from .._base.compiling import compiled
from .._base.devices import released, using
from .._base.tree import Array, as_pytree, is_traced, pytree, static, take
from .._problem.controls import Controls, Interval, for_inputs
from .._problem.costs import Cost, checked_functions
from .._problem.plant import step_at
from ._bellman import Stage, feedback
from ._sweep import MOST_CANDIDATES, check_grid_fits, sweep, value_at
from ._value import Layout, Value


@pytree
class _System:
    dynamics: Callable[[Array, Array, Array], Array]
    cost: Cost
    controls: Controls
    middle: Array
    radii: Array
    dt: Array
    discount: Array
    candidates: int = static()

    def encode(self, y: Array) -> Array:
        return (y - self.middle) / self.radii

    def decode(self, x: Array) -> Array:
        return self.middle + self.radii * x

    def stage(self, k: Array) -> Stage:
        """One classical Runge-Kutta step of the state and the cost together."""

        def step(x: Array, u: Array) -> tuple[Array, Array]:
            start, rate, change, cost = self.decode(x), 0.0, 0.0, 0.0
            for place, weight in (0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6):
                y, t = start + place * self.dt * rate, self.dt * (k.astype(float) + place)
                rate = self.dynamics(y, u, t)
                change += weight * rate
                cost += weight * jnp.exp(-self.discount * t) * self.cost.running(y, u, t)
            return x + self.dt * change / self.radii, self.dt * cost

        return Stage(step)


@pytree
class Solution:
    """The value function and its feedback law, for d states and m inputs. It is a pytree."""

    _system: _System
    _ahead: Value

    def __call__(self, x: Array, t: Array) -> Array:
        """The best control at state `x`, shape (d,), and time `t`: shape (m,)."""
        return _control(self, *checks.state_and_time(x, t, len(self._system.middle)))

    def value(self, x: Array, t: Array) -> Array:
        """The least cost from state `x` at time `t` to the end, discounted to time zero."""
        return _value(self, *checks.state_and_time(x, t, len(self._system.middle)))

    def _decide(self, k: Array, y: Array) -> tuple[Array, Array]:
        system, ahead = self._system, take(self._ahead, k)
        x = system.encode(y)
        return feedback(system.stage(k), ahead, system.controls, system.candidates, x)

    def __repr__(self) -> str:
        steps, *shape = self._ahead.table.shape
        return f"hjb.Solution({steps} steps, grid {' × '.join(map(str, shape))})"


def solve(
    dynamics: Callable[[Array, Array, Array], Array],
    cost: Cost,
    *,
    box: tuple[Any, Any],
    horizon: Any,
    steps: int,
    controls: Controls,
    nodes: int | tuple[int, ...] = 21,
    discount: Any = 0.0,
    quadratic: bool = True,
    candidates: int = 7,
    mesh: Mesh | None = None,
) -> Solution:
    """Minimise `cost` subject to x' = dynamics(x, u, t). Works under `jit`, `vmap` and `grad`.

    Args:
        dynamics: A pure JAX function of x, shape (d,), u, shape (m,), and t, to shape (d,).
        cost: A `jaxpod.Cost`.
        box: The grid's lower and upper corners, each of shape (d,), with d from 1 to 6.
        horizon: T.
        steps: Equal intervals, on each of which the control is constant.
        controls: An `Interval` or a `Finite`. Its shape gives m; plain numbers mean one input.
        nodes: Along each axis: one number, or one for each.
        discount: λ, on the running cost.
        quadratic: Store each level as a quadratic plus a table of the remainder. Without it the
            interpolation is plain multilinear, and the value is constant beyond the box.
        candidates: The controls tried along each input of an interval, before refinement.
        mesh: Devices to spread the nodes over.
    """
    lower, upper = _corners(box)
    size, steps = len(lower), checks.count("steps", steps)
    shape = (nodes,) * size if np.ndim(nodes) == 0 else tuple(np.ravel(nodes).tolist())
    if len(shape) != size:
        raise ValueError(f"nodes has {len(shape)} entries, but the box has {size} axes.")
    counts = tuple(checks.count("nodes", each, 3 if quadratic else 2) for each in shape)
    check_grid_fits(counts, steps, copies=1)
    inputs = _inputs(controls)
    checks.instance("cost", cost, Cost, "a Cost(running, terminal)")
    checks.instance("dynamics", dynamics, Callable, "a function of (x, u, t)")
    checks.returns("dynamics", dynamics, (size,), (inputs,), (), shape=(size,))
    system = _System(
        dynamics=as_pytree(dynamics),
        cost=checked_functions(cost, size, inputs),
        controls=for_inputs(controls, inputs),
        middle=(lower + upper) / 2,
        radii=(upper - lower) / 2,
        dt=checks.positive("horizon", horizon) / steps,
        discount=checks.non_negative("discount", discount),
        candidates=checks.count("candidates", candidates, 3, MOST_CANDIDATES),
    )
    with using(mesh):
        solution = released(_solve(system, steps, Layout(size, counts, bool(quadratic))))
    if not is_traced(solution) and not np.isfinite(np.asarray(solution._ahead.table)[0]).all():
        raise ValueError(
            "The value is NaN or infinite. Check that the dynamics and the cost are finite on the "
            "box and a step beyond it, or take more steps."
        )
    return solution


def _corners(box: Any) -> tuple[Array, Array]:
    corners = checks.real("box", box)
    corners = corners[:, None] if corners.ndim == 1 else corners
    if corners.ndim != 2 or len(corners) != 2 or not 1 <= corners.shape[1] <= 6:
        raise ValueError(f"box has shape {corners.shape}, but needs (2, d) with d from 1 to 6.")
    if not is_traced(corners) and (corners[0] >= corners[1]).any():
        raise ValueError("box must be (lower corner, upper corner), lower on every axis.")
    return corners[0], corners[1]


def _inputs(controls: Controls) -> int:
    checks.instance("controls", controls, Controls, "an Interval or a Finite")
    if isinstance(controls, Interval):
        return max(controls.lower.size, controls.upper.size)
    return controls.values[0].size


@compiled("steps", "layout")
def _solve(system: _System, steps: int, layout: Layout) -> Solution:
    def terminal(x: Array) -> Array:
        assert system.cost.terminal is not None
        return system.cost.terminal(system.decode(x))

    ahead = sweep(system.stage, terminal, steps, system.controls, system.candidates, layout)
    return Solution(system, ahead)


@compiled()
def _control(solution: Solution, y: Array, t: Array) -> Array:
    return solution._decide(step_at(t, solution._system.dt, len(solution._ahead.table)), y)[1]


@compiled()
def _value(solution: Solution, y: Array, t: Array) -> Array:
    system = solution._system
    final = system.encode(y)
    return value_at(t, system.dt, lambda k: solution._decide(k, y)[0], solution._ahead, final)
