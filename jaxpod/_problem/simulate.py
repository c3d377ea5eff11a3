"""Running a feedback law, or a list of controls, on the full model."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.compiling import compiled
from .._base.tree import Array, is_traced, pytree
from .costs import sample
from .plant import Plant, discretise
from .problem import Problem, check_problem


class BlowUp(ValueError):
    """The state has left the range of floating point."""


@pytree
class Run:
    """What `simulate` returns.

    Attributes:
        times: Shape (steps + 1,).
        states: Shape (steps + 1, n).
        controls: Shape (steps, m).
        cost: A scalar.
        outside: The fraction of the steps that began outside the controller's grid, where it
            extrapolates. Zero for a law that has no grid.
    """

    times: Array
    states: Array
    controls: Array
    cost: Array
    outside: Array

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.cost):
            return f"Run(states of shape {self.states.shape})"
        controls = np.asarray(self.controls)
        return (
            f"Run(cost {self.cost:.6g}, {len(controls)} steps, controls in "
            f"[{controls.min():.3g}, {controls.max():.3g}], {self.outside:.0%} outside the grid)"
        )


class GridFeedback(abc.ABC):
    """A feedback law that can say when a state is off its grid."""

    @abc.abstractmethod
    def _bare(self) -> Any:
        """A pytree with `__call__(y, t)` and `is_outside(y, t)`, and no other baggage."""


def simulate(
    problem: Problem, controller: Any, initial: Array = None, *, disturbance: Any = None
) -> Run:
    """Run the full model. Works under `jit`, `vmap` and `grad`.

    Args:
        problem: The problem to run.
        controller: Any callable `(y, t) -> u`; controls of shape (steps, m); or one control to
            hold throughout. They are applied as they are, even outside `problem.controls`.
        initial: Shape (n,). `problem.initial` by default.
        disturbance: d, added to y' and held over each step: shape (steps, n) or (n,), or a
            function of time, which is read at the middle of each step.

    Raises:
        ValueError: If the model blows up. Under a JAX transformation nothing can be raised, and
            the cost is then not finite.
    """
    check_problem(problem)
    size, steps = problem.model.size, problem.steps
    initial = problem.initial if initial is None else checks.vector("initial", initial, size)
    if callable(disturbance):
        middles = problem.horizon * (np.arange(steps) + 0.5) / steps
        disturbance = sample("disturbance", disturbance, middles, size)
    elif disturbance is not None:
        disturbance = for_each_step("disturbance", disturbance, steps, size)

    plant = discretise(problem)
    try:
        run = run_plant(plant, as_argument(controller, plant), initial, disturbance)
    except checks.NOT_TRACEABLE:
        if is_traced(plant, initial, disturbance):
            raise
        run = _run(jax.device_put(plant), controller, initial, disturbance, _python_scan)
    if not is_traced(run):
        check_finite(run)
    return run


def for_each_step(name: str, value: Any, steps: int, size: int) -> Array:
    """`value` with shape (steps, size), from that or from one row to hold throughout."""
    array = checks.real(name, value)
    if array.shape == (steps, size) or (size == 1 and array.shape == (steps,)):
        return array.reshape(steps, size)
    if array.shape in [(), (size,)]:
        return array.reshape(1, -1) * np.ones((steps, size))
    raise ValueError(f"{name} has shape {array.shape}, but needs ({steps}, {size}) or ({size},).")


def check_finite(run: Run) -> None:
    states, times = np.asarray(run.states), np.asarray(run.times)
    broken = ~np.isfinite(states).all(axis=1)
    if not broken.any() and np.isfinite(run.cost):
        return
    k = int(broken.argmax()) if broken.any() else len(times) - 1
    huge = np.abs(states[:k]).max(axis=1) > np.sqrt(np.finfo(states.dtype).max)
    if not huge.any() and not np.isfinite(np.asarray(run.controls)[k - 1]).all():
        raise ValueError(f"The controller returned NaN or infinity at t = {times[k - 1]:.6g}.")
    if not huge.any() and not broken.any():
        raise ValueError("The cost is NaN or infinite on finite states. Check the cost function.")
    raise BlowUp(
        f"The model blew up at t = {times[huge.argmax() if huge.any() else k]:.6g}. Check the "
        "sign of A, or shorten the horizon. If there is an f, check it, or raise substeps."
    )


def as_argument(controller: Any, plant: Plant) -> Any:
    if isinstance(controller, GridFeedback):
        return controller._bare()
    if not callable(controller):
        return for_each_step("The array of controls", controller, plant.steps, plant.inputs)
    if not jax.tree_util.all_leaves([controller]):
        return controller
    # A new function each time: a cached trace would miss a change to a variable that it reads.
    return jax.tree_util.Partial(lambda y, t: controller(y, t))


@compiled()
def run_plant(plant: Plant, controller: Any, initial: Array, disturbance: Array | None) -> Run:
    # Checkpointed, so that a gradient stores one state a step and nothing of the substeps.
    def scan(advance: Callable[..., Any], *args: Any) -> Any:
        return jax.lax.scan(jax.checkpoint(advance, prevent_cse=False), *args)

    return _run(plant, controller, initial, disturbance, scan)


def _run(
    plant: Plant, controller: Any, initial: Array, disturbance: Any, scan: Callable[..., Any]
) -> Run:
    times = plant.dt * jnp.arange(plant.steps + 1.0)

    def act(k: Array, y: Array) -> tuple[Array, Array | None]:
        u = jnp.asarray(controller(y, times[k]) if callable(controller) else controller[k], float)
        if u.size != plant.inputs:
            raise ValueError(
                f"The controller returned shape {u.shape}, but needs shape ({plant.inputs},)."
            )
        return u.reshape(-1), None if disturbance is None else disturbance[k]

    states, controls, cost = plant.run(jnp.asarray(initial), act, scan)
    outside = jnp.zeros(())
    if hasattr(controller, "is_outside"):
        flags = jax.lax.map(lambda at: controller.is_outside(*at), (states[:-1], times[:-1]))
        outside = jnp.mean(flags.astype(float))
    return Run(times, states, controls, cost, outside)


def _python_scan(advance: Callable[..., Any], y: Array, steps: Array) -> tuple[Array, Any]:
    """`lax.scan` for a controller that JAX cannot trace."""
    results = []
    with jax.default_matmul_precision("highest"):
        for k in steps:
            y, result = advance(y, k)
            results.append(result)
    return y, [jnp.stack(column) for column in zip(*results, strict=True)]
