"""Whatever a user gives as a controller, checked against the problem that it is to run on."""

import abc
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._base import checks
from .._base.layout import for_a_law, of_flat
from .._base.staged import staged
from .._base.tree import Array, is_traced, mapped, numpy_for, updated
from .._objective.controls import Moves
from .._objective.costs import Tracking
from .._objective.expansion import Expansion
from .._objective.queue import as_delays
from .._problem import Problem

_LONGER = 1.5  # held this much longer, a control that was optimal may overshoot


class Feedback(abc.ABC):
    """A feedback law of ours, which knows the model that it was made for."""

    _has_memory = False

    @abc.abstractmethod
    def _bare(self) -> Any:
        """Give the law alone: a pytree that can be called as `(y, t, previous)`."""

    def _following(self, targets: Array | None, parameters: Array | None) -> "Feedback":
        """Give the law that reads these signals as time goes on, as far as it can."""
        return self


def for_each_step(name: str, value: Any, steps: int, size: int) -> Array:
    """`value` with shape (steps, size), from that or from one row to hold throughout."""
    array = checks.real(name, value)
    if array.shape == (steps, size) or (size == 1 and array.shape == (steps,)):
        return array.reshape(steps, size)
    if array.shape in [(), (size,), (size, 1)]:
        return array.reshape(1, -1) * np.ones((steps, size))
    raise ValueError(f"{name} has shape {array.shape}, but needs ({steps}, {size}) or ({size},).")


def as_argument(controller: Any, problem: Problem) -> Any:
    model, delays = problem.model, as_delays(problem.delay)
    if isinstance(controller, Feedback):
        law = controller._bare()
        if (law.size, law.actuators) != (model.size, model.inputs):
            raise ValueError(
                f"The controller is for {law.size} unknowns and {law.actuators} input(s), but the "
                f"model has {model.size} and {model.inputs}. Solve for this model."
            )
        if law.like and model._like and law.like != for_a_law(model._like):
            raise ValueError(
                f"The controller is for the state {law.like}, but the model's is {model._like}. "
                "Solve for this model."
            )
        moves = getattr(law, "moves", None)
        if moves and moves.delays != delays and not controller._has_memory:
            raise ValueError(
                f"The controller is for a delay of {_listed(moves.delays)} step(s), but the "
                f"problem has {_listed(delays)}. Solve for this delay."
            )
        if not is_traced(law.dt, problem.horizon):
            step, solved = float(problem.horizon) / problem.steps, float(law.dt)
            if step > _LONGER * solved and not controller._has_memory:
                checks.warn(
                    f"The controller was solved for steps of {solved:.4g}, but each control is "
                    f"held for {step:.4g}. To lengthen the horizon, raise the steps with it."
                )
        _warn_if_aimed_elsewhere(law, problem)
        return _on_steps_of(law, problem.horizon / problem.steps)
    if not callable(controller):
        return for_each_step("The array of controls", controller, problem.steps, model.inputs)
    count, memory = 2 + _takes_previous(controller), (max(delays),) * any(delays)
    function = functools.partial(_decided, of_flat(model._like, controller), count)
    try:
        return staged(function, (model.size,), (), (*memory, model.inputs))
    except checks.NOT_TRACEABLE as error:
        return Partial(functools.partial(_untraced, function, error))


def _listed(delays: tuple[int, ...]) -> str:
    return ", ".join(map(str, delays))


def _decided(law: Callable[..., Any], count: int, *arguments: Array) -> Array:
    return jnp.asarray(checks.unmasked("The controller's result", law(*arguments[:count])), float)


def _untraced(law: Callable[..., Array], error: Exception, *arguments: Array) -> Array:
    """Give a law in plain Python no more tracers, since it may remember what it is given."""
    if is_traced(arguments):
        raise error
    return law(*arguments)


def _warn_if_aimed_elsewhere(law: Any, problem: Problem) -> None:
    """A law for several targets may be expected to read the problem's own, which it never does."""
    spline, cost = getattr(law, "spline", None), problem._cost
    if spline is None or not isinstance(cost, Tracking):
        return
    own, first = law.point[: spline.targets], spline.nodes[0, : spline.targets]
    if is_traced(own, first, cost.targets) or own.shape != cost.targets.shape[1:]:
        return
    if law.preview is None and not np.array_equal(own, first):  # It has been aimed on purpose.
        return
    if not np.allclose(cost.targets, own[None], atol=1e-5 * np.abs(cost.targets).max()):
        checks.warn(
            "The law is aimed at another target than the problem's, which it does not read. Give "
            "the reference as `targets=`, or call `aim`."
        )


def _on_steps_of(law: Any, dt: Array) -> Any:
    """Shorten a law's longest move with its step, so that its rate still holds."""
    if getattr(law, "moves", None) is None:
        return law
    xp, share = numpy_for(law, dt), dt / law.dt
    factor = xp.where(share < 1 - 1e-6, share, 1)
    return mapped(law, Moves | Expansion, lambda x: updated(x, reach=xp.asarray(x.reach) * factor))


def _takes_previous(function: Callable[..., Any]) -> bool:
    """Tell whether a user's law needs a third argument, or has one that is named for it."""
    try:
        third = list(inspect.signature(function).parameters.values())[2]
    except (ValueError, TypeError, IndexError):
        return False
    is_positional = third.kind in (third.POSITIONAL_ONLY, third.POSITIONAL_OR_KEYWORD)
    return is_positional and (third.default is third.empty or third.name == "previous")
