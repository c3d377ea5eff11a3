"""The solver's public face: an ordinary differential equation on a box."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from .._base import checks
from .._base.compiling import compiled
from .._base.devices import released, using
from .._base.functions import checked_function
from .._base.tree import Array, Numbers, Scalar, is_traced, pytree, static, take
from .._objective.controls import Controls, Interval, for_inputs, has_rate
from .._objective.costs import Cost, checked_functions
from .._stepping.plant import step_at
from ._bellman import Stage
from ._howard import check_stationary, stationary_value
from ._search import ControlSearch
from ._sweep import MOST_CANDIDATES, check_grid_fits, has_large_grid, store, sweep, value_at
from ._system import GridSystem, sweep_search
from ._unbounded import is_unbounded
from ._value import GridShape, Value


@pytree
class Solution:
    """The value function and its feedback law, for d states and m inputs. It is a pytree.

    One that was solved with `infinite=True` ignores t.
    """

    _system: GridSystem
    _ahead: Value
    _is_stationary: bool = static(default=False)

    def __call__(self, x: Float[Array, " d"] | Numbers, t: Scalar) -> Float[Array, " m"]:
        """The best control at state `x`, shape (d,), and time `t`: shape (m,)."""
        return _control(self, *checks.state_and_time(x, t, len(self._system.middle)))

    def value(self, x: Float[Array, " d"] | Numbers, t: Scalar) -> Float[Array, ""]:
        """The least cost from state `x` at time `t` to the end, discounted to time zero.

        A stationary value is that from time zero, whatever `t` is.
        """
        return _value(self, *checks.state_and_time(x, t, len(self._system.middle)))

    def _decide(self, k: Array, y: Array) -> tuple[Array, Array]:
        system, ahead = self._system, take(self._ahead, k)
        # At one state, more candidates cost little.
        search = ControlSearch(2 * system.candidates - 1, batch=64)
        value, u = system.best(k, ahead, search, system.encode(y))
        return value, jnp.where(jnp.isfinite(value), u, jnp.nan)

    def __repr__(self) -> str:
        steps, *shape = self._ahead.table.shape
        span = "stationary" if self._is_stationary else f"{steps} steps"
        return f"hjb.Solution({span}, grid {' × '.join(map(str, shape))})"


def solve(
    dynamics: Callable[
        [Float[jax.Array, " d"], Float[jax.Array, " m"], Float[jax.Array, ""]], Float[Array, " d"]
    ],
    cost: Cost,
    *,
    box: tuple[Float[Array, " d"] | Numbers, Float[Array, " d"] | Numbers],
    horizon: Scalar,
    steps: int,
    controls: Controls,
    nodes: int | tuple[int, ...] = 21,
    discount: Scalar = 0.0,
    infinite: bool = False,
    quadratic: bool = True,
    candidates: int = 7,
    mesh: Mesh | None = None,
) -> Solution:
    """Minimise `cost` subject to x' = dynamics(x, u, t).

    With a finite horizon it works under `jit`, `vmap` and `grad`.

    Args:
        dynamics: A pure JAX function of x, shape (d,), u, shape (m,), and t, to shape (d,).
        cost: A `jaxpod.Cost`.
        box: The grid's lower and upper corners, each of shape (d,), with d from 1 to 6.
        horizon: T.
        steps: Equal intervals, on each of which the control is constant.
        controls: An `Interval` or a `Finite`. Its shape gives m; plain numbers mean one input.
            A bound may be infinite, if it is not traced and the cost grows with the control.
            Sizes of control from 1e-15 to 1e15 are then tried, with nine times the evaluations.
        nodes: Along each axis: one number, or one for each.
        discount: λ, on the running cost.
        infinite: The cost runs for ever, and `horizon / steps` is the sampling time. The
            stationary value is found by Howard's policy iteration. Nothing may depend on t or be
            traced, and there is no terminal cost. With no discount, the controls must be able to
            bring every state of the box to an equilibrium at no running cost. A cost there that
            is less than its change across a cell or two is left out, as the grid's error.
        quadratic: Store each level as a quadratic plus a table of the remainder. Without it the
            interpolation is plain multilinear, and the value is constant beyond the box.
        candidates: The controls tried along each input of an interval, before refinement.
        mesh: Devices to spread the nodes over.

    Returns:
        The value function and its feedback law.

    Raises:
        ValueError: If the value is NaN or unbounded.

    Warns:
        TrustWarning: If policy iteration does not converge.
    """
    lower, upper = _corners(box)
    size, steps = len(lower), checks.count("steps", steps)
    shape = (nodes,) * size if np.ndim(nodes) == 0 else tuple(np.ravel(nodes).tolist())
    if len(shape) != size:
        raise ValueError(f"nodes has {len(shape)} entries, but the box has {size} axes.")
    counts = tuple(checks.count("nodes", each, 3 if quadratic else 2) for each in shape)
    checks.option("infinite", infinite, [False, True])
    check_grid_fits(counts, 1 if infinite else steps, copies=1)
    inputs = _inputs(controls)
    if not is_traced(controls) and has_rate(controls):
        raise ValueError("hjb.solve cannot keep a rate. Use jaxpod.solve with Region(starts).")
    checks.instance("cost", cost, Cost, "a Cost(running, terminal)")
    if infinite and cost.terminal is not None:
        raise ValueError("With infinite=True there is no terminal cost. Remove it.")
    checks.instance("dynamics", dynamics, Callable, "a function of (x, u, t)")
    system = GridSystem(
        dynamics=checked_function("dynamics", dynamics, (size,), (inputs,), (), shape=(size,)),
        cost=checked_functions(cost, size, inputs),
        controls=for_inputs(controls, inputs),
        middle=(lower + upper) / 2,
        radii=(upper - lower) / 2,
        dt=checks.positive("horizon", horizon) / steps,
        discount=checks.non_negative("discount", discount),
        candidates=checks.count("candidates", candidates, 3, MOST_CANDIDATES),
        is_unbounded=is_unbounded(controls),
    )
    layout = GridShape(size, counts, bool(quadratic))
    with using(mesh):
        solution = released(
            _stationary(system, layout) if infinite else _solve(system, steps, layout)
        )
    if not is_traced(solution) and not np.isfinite(np.asarray(solution._ahead.table)[0]).all():
        raise ValueError(
            "The value is NaN or infinite. Check that the dynamics and the cost are finite on the "
            f"box and a step beyond it, or take more steps.{system.advice}"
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


def _stationary(system: GridSystem, layout: GridShape) -> Solution:
    check_stationary(system)
    ahead = jax.tree.map(lambda part: part[None], stationary_value(system, layout))
    return Solution(system, ahead, _is_stationary=True)


@compiled("steps", "layout", is_hot=has_large_grid, is_parallel=has_large_grid)
def _solve(system: GridSystem, steps: int, layout: GridShape) -> Solution:
    def terminal(x: Array) -> Array:
        assert system.cost.terminal is not None
        return system.cost.terminal(system.decode(x))

    if not system.is_unbounded:
        settings = steps, system.controls, system.candidates, layout
        return Solution(system, sweep(lambda k: Stage(system.stepper(k)), terminal, *settings)[1])

    @jax.checkpoint
    def retreat(ahead: Value, k: Array) -> tuple[Value, Value]:
        return store(lambda x: system.best(k, ahead, sweep_search(system), x)[0], layout), ahead

    final = store(lambda x: terminal(jnp.asarray(x)), layout)
    return Solution(system, jax.lax.scan(retreat, final, jnp.arange(steps), reverse=True)[1])


@compiled()
def _control(solution: Solution, y: Array, t: Array) -> Array:
    return solution._decide(step_at(t, solution._system.dt, len(solution._ahead.table)), y)[1]


@compiled()
def _value(solution: Solution, y: Array, t: Array) -> Array:
    if solution._is_stationary:
        return solution._decide(jnp.zeros((), int), y)[0]
    system = solution._system
    final = system.encode(y)
    return value_at(t, system.dt, lambda k: solution._decide(k, y)[0], solution._ahead, final)
