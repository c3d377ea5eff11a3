"""Running a feedback law, or a list of controls, on the full model."""

import abc
import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.compiling import compiled
from .._base.devices import on_device
from .._base.layout import Layout
from .._base.padding import by_step
from .._base.tree import (
    Array,
    Index,
    Numbers,
    is_outermost,
    is_traced,
    numpy_for,
    pytree,
    static,
    updated,
)
from .._models.starts import checked_start
from .._objective.costs import sample
from .._problem import Problem, check_problem, system_of, with_traced_equilibrium
from .._stepping.panelwise import Panelwise
from .._systems.delayed import remembering
from .._systems.system import System, has_heavy_model, rollout
from .accuracy import accurately, error_of, warn_if_inaccurate
from .ensemble import Ensemble
from .excess import worst_excess
from .feedback import Feedback, as_argument, for_each_step
from .signals import Varying


class BlowUp(ValueError):
    """The state has left the range of floating point."""


@by_step(times=-1, states=-2, controls=-2, readings=-2, estimates=-2)
@pytree
class Run:
    """What `simulate` returns.

    Attributes:
        times: Shape (steps + 1,).
        states: Shape (steps + 1, n). For a model with `like`, see `shaped`.
        controls: Shape (steps, m): as they were decided, before any delay.
        cost: A scalar. With an infinite horizon, it includes the Riccati value of the last state,
            up to 512 unknowns.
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
    _like: Layout | None = static(init=False, default_factory=lambda: None)
    _input_names: tuple[str, ...] = static(init=False, default_factory=tuple)

    @property
    def shaped(self) -> Any:
        """The states in the shape of the model's `like`, with the steps on a leading axis."""
        return self.states if self._like is None else self._like.shaped(self.states)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.cost):
            return f"Run(states of shape {self.states.shape})"
        controls = np.asarray(self.controls)
        excess = "" if self.excess is None else f", worst excess {self.excess:.3g}"
        return (
            f"Run(cost {self.cost:.6g}, {len(controls)} steps, controls in "
            f"[{controls.min():.3g}, {controls.max():.3g}], {self.outside:.0%} outside{excess})"
        )


class OutputFeedback(Feedback):
    """A feedback law with a memory, which sees the state only through noisy readings."""

    _has_memory = True

    @abc.abstractmethod
    def _run(
        self, system: System, initial: Array, disturbance: Array | None, seed: Index
    ) -> Run: ...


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
            or with a delay as many as the longest, oldest first.
        initial: Shape (n,). `problem.initial` by default.
        disturbance: d, added to y' and held over each step: shape (steps, n) or (n,), or a
            function of time, which is read at the middle of each step.
        seed: Of the noise on a `Loop`'s readings.
        targets: A signal, with a row for each step and one for the end, in place of a
            `Quadratic`'s target. Its last row stays. A law that was solved for `targets` reads it,
            as far ahead as it can. No law reads the problem's own target.
        parameters: Likewise a signal of p, for which `problem` is the function of p. A limit that
            it moves holds at the end of that row's step.

    Raises:
        ValueError: If the model blows up. Under a JAX transformation nothing can be raised, and
            the cost is then not finite.
    """
    if targets is not None or parameters is not None or callable(problem):
        problem, signals = Varying.of(problem).under(targets, parameters)
        controller = (
            controller._following(*signals) if isinstance(controller, Feedback) else controller
        )
    check_problem(problem := with_traced_equilibrium(cast(Problem, problem)))
    size, steps = problem.model.size, problem.steps
    initial = problem.initial if initial is None else checked_start(initial, problem.model)
    flat = functools.partial(problem.model._flat, "disturbance")
    if callable(given := disturbance):
        middles = problem.horizon * (np.arange(steps) + 0.5) / steps
        disturbance = sample("disturbance", lambda t: flat(given(t)), middles, size)
    elif disturbance is not None:
        disturbance = for_each_step("disturbance", flat(disturbance), steps, size)

    law = as_argument(controller, problem)
    if not is_traced(seed):
        seed = np.uint32(
            checks.count("seed", int(seed) if isinstance(seed, jax.Array) else seed, 0, 2**32 - 1)
        )

    def attempt(problem: Problem, _: Run | None) -> tuple[Run, Ensemble]:
        # Only a transformation may need all the slopes, which a fixed partition has.
        system = system_of(problem)
        system = system.with_plant(Panelwise.of) if is_outermost() else system
        if isinstance(controller, OutputFeedback):
            run = controller._run(system, initial, disturbance, seed)
        else:
            run = run_closed_loop(system, law, initial, disturbance)
        return run, alone(run, disturbance)

    try:
        run, _ = accurately(problem, attempt)
    except checks.NOT_TRACEABLE:
        if is_traced(problem, initial, disturbance):
            raise
        # Such a law may have a memory, so it is run only once.
        run = _run(on_device(system_of(problem)), law, initial, disturbance, _python_scan)
        warn_if_inaccurate(problem, error_of(problem, alone(run, disturbance)))
    if not is_traced(run):
        check_finite(run)
    return completed(problem, run)


def completed(problem: Problem, run: Run) -> Run:
    """Tell a run its states' shape and its inputs' names, and by how much it passes any limits."""
    run = updated(run, _like=problem.model._like, _input_names=problem.model.input_names)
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


@compiled(is_hot=has_heavy_model)
def run_closed_loop(
    system: System, controller: Any, initial: Array, disturbance: Array | None
) -> Run:
    return _run(system, controller, initial, disturbance, checkpointed_scan)


def checkpointed_scan(advance: Callable[..., Any], *args: Any) -> Any:
    """Scan so that a gradient stores one state a step, and nothing of the substeps."""
    return jax.lax.scan(jax.checkpoint(advance, prevent_cse=False), *args)


def _run(
    system: System, controller: Any, initial: Array, disturbance: Any, scan: Callable[..., Any]
) -> Run:
    system, times = remembering(system), system.plant.dt * jnp.arange(system.steps + 1.0)

    def act(k: Array, z: Array) -> tuple[Array, Array | None]:
        return control_at(controller, system, k, z), None if disturbance is None else disturbance[k]

    states, controls, costs = rollout(system, jnp.asarray(initial), act, scan)
    outside = jnp.zeros(())
    if hasattr(controller, "is_outside"):
        flags = jax.lax.map(lambda at: controller.is_outside(*at), (states[:-1], times[:-1]))
        outside = jnp.mean(flags.astype(float))
    return Run(times, states, controls, jnp.sum(costs), outside)


def control_at(controller: Any, system: System, k: Array, z: Array) -> Array:
    t, inputs = system.plant.dt * jnp.asarray(k, float), system.inputs
    y, previous = system.measured(z), system.previous(z)
    u = jnp.asarray(controller(y, t, previous) if callable(controller) else controller[k], float)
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
