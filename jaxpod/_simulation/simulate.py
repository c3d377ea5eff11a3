"""Running a feedback law, or a list of controls, on the full model."""

import abc
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from .._base import checks
from .._base.compiling import compiled
from .._base.devices import on_device
from .._base.tree import Array, Index, Numbers, is_traced, numpy_for, pytree, updated
from .._models.starts import checked_starts
from .._objective.costs import Tracking, sample
from .._problem import Problem, check_problem, discretise
from .._stepping.plant import Plant
from .accuracy import accurately, error_of, warn_if_inaccurate
from .ensemble import Ensemble
from .excess import worst_excess
from .signals import Varying

_LONGER = 1.5  # held this much longer, a control that was optimal may overshoot


class BlowUp(ValueError):
    """The state has left the range of floating point."""


@pytree
class Run:
    """What `simulate` returns.

    Attributes:
        times: Shape (steps + 1,).
        states: Shape (steps + 1, n).
        controls: Shape (steps, m): as they were decided, before any delay.
        cost: A scalar. With no end, it includes the Riccati value of the last state.
        outside: The fraction of the steps that began outside the controller's grid or family,
            where it extrapolates. Zero for any other law.
        readings: Under a `Loop`, what it was given at each step: shape (steps, p), NaN during the
            first `delay` steps. Else None.
        estimates: Under a `Loop`, its estimate of the state at each step: (steps, n). Else None.
        excess: With `Limits`, the most by which an output passed one at the end of a step, in that
            output's units. Zero if they were kept. Else None.
    """

    times: Float[Array, " steps+1"]
    states: Float[Array, "steps+1 n"]
    controls: Float[Array, "steps m"]
    cost: Float[Array, ""]
    outside: Float[Array, ""]
    readings: Float[Array, "steps p"] | None = None
    estimates: Float[Array, "steps n"] | None = None
    excess: Float[Array, ""] | None = None

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.cost):
            return f"Run(states of shape {self.states.shape})"
        controls = np.asarray(self.controls)
        excess = "" if self.excess is None else f", worst excess {self.excess:.3g}"
        return (
            f"Run(cost {self.cost:.6g}, {len(controls)} steps, controls in "
            f"[{controls.min():.3g}, {controls.max():.3g}], {self.outside:.0%} outside{excess})"
        )


class Feedback(abc.ABC):
    """A feedback law of ours, which knows the model that it was made for."""

    @abc.abstractmethod
    def _bare(self) -> Any:
        """Give the law alone: a pytree that can be called as `(y, t, previous)`."""

    def _following(self, targets: Array | None, parameters: Array | None) -> "Feedback":
        """Give the law that reads these signals as time goes on, as far as it can."""
        return self


class OutputFeedback(Feedback):
    """A feedback law with a memory, which sees the state only through noisy readings."""

    @abc.abstractmethod
    def _run(self, plant: Plant, initial: Array, disturbance: Array | None, seed: Index) -> Run: ...


def simulate(
    problem: Problem | Callable[[Any], Problem],
    controller: Any,
    initial: Float[Array, " n"] | Numbers | None = None,
    *,
    disturbance: Float[Array, "#steps n"]
    | Numbers
    | Callable[[jax.Array], Array | Numbers]
    | None = None,
    seed: Index = 0,
    targets: Float[Array, "length p"] | Numbers | None = None,
    parameters: Float[Array, "length q"] | Numbers | None = None,
) -> Run:
    """Run the full model. Works under `jit`, `vmap` and `grad`.

    Outside those, the integration error is estimated, and the substeps refined until it is small.

    Args:
        problem: The problem to run.
        controller: A `Loop`; any callable `(y, t) -> u`; controls of shape (steps, m); or one
            control to hold throughout. They are applied as they are, even outside
            `problem.controls`. A callable `(y, t, previous) -> u` is given the last control too,
            or with a delay those on their way.
        initial: Shape (n,). `problem.initial` by default.
        disturbance: d, added to y' and held over each step: shape (steps, n) or (n,), or a
            function of time, which is read at the middle of each step.
        seed: Of the noise on a `Loop`'s readings.
        targets: A signal, with a row for each step and one for the end, in place of a
            `Quadratic`'s target. Its last row stays. A law that was solved for `targets` reads it,
            as far ahead as it can. No law reads the problem's own target.
        parameters: Likewise a signal of p, for which `problem` is the function of p.

    Raises:
        ValueError: If the model blows up. Under a JAX transformation nothing can be raised, and
            the cost is then not finite.
    """
    if targets is not None or parameters is not None or callable(problem):
        problem, signals = Varying.of(problem).under(targets, parameters)
        controller = (
            controller._following(*signals) if isinstance(controller, Feedback) else controller
        )
    assert isinstance(problem, Problem)
    check_problem(problem)
    size, steps = problem.model.size, problem.steps
    if initial is None:
        initial = problem.initial
    else:
        initial = checked_starts("initial", checks.vector("initial", initial, size), problem.model)
    if callable(disturbance):
        middles = problem.horizon * (np.arange(steps) + 0.5) / steps
        disturbance = sample("disturbance", disturbance, middles, size)
    elif disturbance is not None:
        disturbance = for_each_step("disturbance", disturbance, steps, size)

    law = as_argument(controller, problem)
    if not is_traced(seed):
        seed = np.uint32(
            checks.count("seed", int(seed) if isinstance(seed, jax.Array) else seed, 0, 2**32 - 1)
        )

    def attempt(problem: Problem, _: Run | None) -> tuple[Run, Ensemble]:
        if isinstance(controller, OutputFeedback):
            run = controller._run(discretise(problem), initial, disturbance, seed)
        else:
            run = run_plant(discretise(problem), law, initial, disturbance)
        return run, alone(run, disturbance)

    try:
        run, _ = accurately(problem, attempt)
    except checks.NOT_TRACEABLE:
        if is_traced(problem, initial, disturbance):
            raise
        # Such a law may have a memory, so it is run only once.
        plant = on_device(discretise(problem))
        run = _run(plant, law, initial, disturbance, _python_scan)
        warn_if_inaccurate(problem, error_of(problem, alone(run, disturbance)))
    if not is_traced(run):
        check_finite(run)
    return with_excess(problem, run)


def with_excess(problem: Problem, run: Run) -> Run:
    if problem._limits is None:
        return run
    excess = worst_excess(problem, run.states, run.controls)
    if not is_traced(excess) and np.isnan(excess).any() and np.isfinite(run.states).all():
        checks.warn("The limits' output is NaN along this run. Give it a value at every state.")
    return updated(run, excess=excess)


def alone(run: Run, disturbance: Array | None = None) -> Ensemble:
    """An ensemble of one, whose whole cost stands in one column."""
    parts = run.states, run.controls, numpy_for(run.cost).asarray(run.cost).reshape(1), disturbance
    return Ensemble(*jax.tree.map(lambda part: numpy_for(part).asarray(part)[None], parts))


def for_each_step(name: str, value: Any, steps: int, size: int) -> Array:
    """`value` with shape (steps, size), from that or from one row to hold throughout."""
    array = checks.real(name, value)
    if array.shape == (steps, size) or (size == 1 and array.shape == (steps,)):
        return array.reshape(steps, size)
    if array.shape in [(), (size,), (size, 1)]:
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


def as_argument(controller: Any, problem: Problem) -> Any:
    model = problem.model
    if isinstance(controller, Feedback):
        law = controller._bare()
        if (law.size, law.inputs) != (model.size, model.inputs):
            raise ValueError(
                f"The controller is for {law.size} unknowns and {law.inputs} input(s), but the "
                f"model has {model.size} and {model.inputs}. Solve for this model."
            )
        moves = getattr(law, "moves", None)
        if moves and moves.delay != problem.delay and not isinstance(controller, OutputFeedback):
            raise ValueError(
                f"The controller is for a delay of {moves.delay} step(s), but the problem has "
                f"{problem.delay}. Solve for this delay."
            )
        if not is_traced(law.dt, problem.horizon):
            step, solved = float(problem.horizon) / problem.steps, float(law.dt)
            if step > _LONGER * solved and not isinstance(controller, OutputFeedback):
                checks.warn(
                    f"The controller was solved for steps of {solved:.4g}, but each control is "
                    f"held for {step:.4g}. To lengthen the horizon, raise the steps with it."
                )
        _warn_if_aimed_elsewhere(law, problem)
        return _on_steps_of(law, problem.horizon / problem.steps)
    if not callable(controller):
        return for_each_step("The array of controls", controller, problem.steps, model.inputs)
    if jax.tree_util.all_leaves([controller]):
        # A new function each time: a cached trace would miss a change to a variable that it reads.
        return Partial(_passing(_takes_previous(controller)), Partial(lambda *at: controller(*at)))
    return Partial(_passing(_takes_previous(controller)), controller)


def _warn_if_aimed_elsewhere(law: Any, problem: Problem) -> None:
    """A law for signals may be expected to read the problem's own target, which it never does."""
    if getattr(law, "preview", None) is None or not isinstance(cost := problem._cost, Tracking):
        return
    own = law.point[: law.spline.targets]
    if is_traced(own, cost.targets) or own.shape != cost.targets.shape[1:]:
        return
    if not np.allclose(cost.targets, own[None], atol=1e-5 * np.abs(cost.targets).max()):
        checks.warn(
            "The law is aimed at another target than the problem's, which it does not read. Give "
            "the reference as `targets=`, or call `aim`."
        )


def _on_steps_of(law: Any, dt: Array) -> Any:
    """Shorten a law's longest move with its step, so that its rate still holds."""
    if (moves := getattr(law, "moves", None)) is None:
        return law
    xp, share = numpy_for(law, dt), dt / law.dt
    reach = xp.asarray(moves.reach) * xp.where(share < 1 - 1e-6, share, 1)
    return updated(law, moves=updated(moves, reach=reach))


def _takes_previous(function: Callable[..., Any]) -> bool:
    """Tell whether a user's law needs a third argument, or has one that is named for it."""
    try:
        third = list(inspect.signature(function).parameters.values())[2]
    except (ValueError, TypeError, IndexError):
        return False
    is_positional = third.kind in (third.POSITIONAL_ONLY, third.POSITIONAL_OR_KEYWORD)
    return is_positional and (third.default is third.empty or third.name == "previous")


@functools.cache
def _passing(takes_previous: bool) -> Callable[..., Array]:
    return lambda law, *at: law(*at[: 2 + takes_previous])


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

    def act(k: Array, y: Array, previous: Array) -> tuple[Array, Array | None]:
        u = control_at(controller, plant.dt, k, y, previous)
        return u, None if disturbance is None else disturbance[k]

    states, controls, costs = plant.run(jnp.asarray(initial), act, scan)
    outside = jnp.zeros(())
    if hasattr(controller, "is_outside"):
        flags = jax.lax.map(lambda at: controller.is_outside(*at), (states[:-1], times[:-1]))
        outside = jnp.mean(flags.astype(float))
    return Run(times, states, controls, jnp.sum(costs), outside)


def control_at(controller: Any, dt: Array, k: Array, y: Array, previous: Array) -> Array:
    t, inputs = dt * jnp.asarray(k, float), previous.shape[-1]
    u = controller(y, t, previous) if callable(controller) else controller[k]
    u = jnp.asarray(checks.unmasked("The controller's result", u), float)
    if u.size != inputs:
        raise ValueError(f"The controller returned shape {u.shape}, but needs shape ({inputs},).")
    return u.reshape(-1)


def _python_scan(advance: Callable[..., Any], carry: Any, steps: Array) -> tuple[Any, Any]:
    """`lax.scan` for a controller that JAX cannot trace."""
    results = []
    with jax.default_matmul_precision("highest"):
        for k in np.asarray(steps):
            carry, result = advance(carry, k)
            results.append(result)
    return carry, [jnp.stack(column) for column in zip(*results, strict=True)]
