"""A controller as a block in a python-control diagram."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from .._base import checks
from .._base.tree import Array, is_traced
from .._laws.controller import Controller


def as_iosystem(controller: Any, *, name: str | None = None) -> Any:
    """A controller as a python-control I/O system in discrete time, for `control.interconnect`.

    The system has the controller's sampling time, so join it to a plant that is sampled alike.
    Its inputs are named `y[i]` and its outputs `u[i]`. An output answers the input of the same
    step, so the plant must have no feedthrough.

    Args:
        controller: A `Controller` gives a system with no state, whose inputs are the plant's
            whole state. A `Loop` gives one whose inputs are the readings, and whose state is the
            loop's memory, flattened, less that of `loop.start()`. So start it from zero. A
            `Controller` with a rate, a move weight or a delay has its `previous`, less `before`.
        name: The system's name in a diagram. By default python-control chooses one.

    Returns:
        A `control.NonlinearIOSystem`.

    Raises:
        ImportError: If python-control is not installed.
        ValueError: If the controller is traced or batched.
    """
    has_memory = all(callable(getattr(controller, each, None)) for each in ("start", "step"))
    if not has_memory:
        checks.instance("controller", controller, Controller, "a Controller or a Loop")
    law = controller._law
    if is_traced(controller) or np.ndim(law.dt):
        raise ValueError(
            "A traced or batched controller cannot be an I/O system. Convert each one alone, "
            "outside jit, vmap and grad."
        )
    try:
        import control
    except ImportError as error:
        raise ImportError("as_iosystem needs python-control: pip install control.") from error

    # By way of its digits, so that a single-precision 0.1 stays the plant's 0.1.
    dt = float(str(np.asarray(law.dt)[()]))
    controller = _in_double(controller)
    signals = {"outputs": law.actuators, "input_prefix": "y", "output_prefix": "u"}
    if has_memory:
        update, output, states = _with_memory(controller)
        sizes = {"inputs": controller._readings, "states": states}
        return control.nlsys(update, output, dt=dt, name=name, **sizes, **signals)

    moves = law.moves if law.remembers else None
    first = None if moves is None else moves.held((law.field or moves).before)
    before = None if first is None else np.asarray(first, float)

    @_doubly
    def decide(t: float, state: Array, y: Array, params: Any) -> np.ndarray:
        previous = None if before is None else before + np.reshape(state, before.shape)
        return np.asarray(controller(np.asarray(y, float), float(t), previous), float)

    def remember(t: float, state: Array, y: Array, params: Any) -> np.ndarray:
        assert before is not None
        u = decide(t, state, y, params)
        return np.append(state[len(u) :], u - before.ravel()[-len(u) :])

    if before is not None:
        sizes = {"inputs": law.size, "states": before.size}
        return control.nlsys(remember, decide, dt=dt, name=name, **sizes, **signals)
    return control.nlsys(None, decide, dt=dt, name=name, inputs=law.size, **signals)


def _in_double(controller: Any) -> Any:
    """python-control linearises by differences of 1e-6, which single precision cannot see."""

    def widened(leaf: Any) -> Any:
        return np.asarray(leaf, float) if getattr(leaf, "dtype", None) == np.float32 else leaf

    return jax.tree.map(widened, controller)


def _doubly(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            return function(*arguments)

    return call


@_doubly
def _with_memory(loop: Any) -> tuple[Callable[..., Array], Callable[..., Array], int]:
    """The update and output functions, and the number of states."""
    origin, unravel = ravel_pytree(loop.start())
    if not np.isfinite(origin).all():
        raise ValueError("The loop starts with NaN or infinity in its memory. Solve it again.")

    @jax.jit
    def step(state: Array, reading: Array) -> tuple[Array, Array]:
        memory, u = loop.step(unravel((origin + state).astype(origin.dtype)), reading)
        return ravel_pytree(memory)[0] - origin, u

    def part(index: int) -> Callable[..., Array]:
        @_doubly
        def function(t: float, state: Array, reading: Array, params: Any) -> np.ndarray:
            results = step(np.asarray(state, float), np.asarray(reading, float))
            return np.asarray(results[index], float)

        return function

    return part(0), part(1), origin.size
