"""A plant that can only be run: any Python code, or a gymnasium environment."""

import dataclasses
import inspect
import random
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.tree import Array, Numbers, SparseMatrix, assign
from .._models.field import MOST_LUMPED


@dataclasses.dataclass(frozen=True, eq=False)
class Simulator:
    """A plant for `learn`, given by plain Python functions that may hide anything.

    Attributes:
        reset: Takes a seed, begins a run from a start that it draws, and returns the state y.
        step: Takes the control u, shape (inputs,), holds it for `dt`, and returns y. It returns
            None if the run has ended and cannot go on.
        inputs: m.
        dt: The time that one step takes.
        weight: W in the state's norm, as in `linear_model`.
        read: Takes nothing, and returns what the sensors read now. The law then uses only that.
    """

    reset: Callable[[int], Any]
    step: Callable[[Float[np.ndarray, " m"]], Any]
    inputs: int
    dt: float
    weight: Float[Array, "n n"] | Numbers | SparseMatrix | None = dataclasses.field(
        default=None, repr=False
    )
    read: Callable[[], Any] | None = None

    def __post_init__(self) -> None:
        checks.instance("reset", self.reset, Callable, "a function of a seed")
        checks.instance("step", self.step, Callable, "a function of the control")
        if self.read is not None:
            checks.instance("read", self.read, Callable, "a function of nothing")
        inputs = checks.count("inputs", self.inputs, 1, MOST_LUMPED)
        assign(self, inputs=inputs, dt=float(checks.positive("dt", self.dt)))


def as_simulator(env: Any, dt: float, state: Callable[[Any], Any] | None = None) -> Simulator:
    """A gymnasium environment as a `Simulator`. Its rewards are not used.

    A `Box` of actions is the control itself, flattened. A `Discrete` action is one input, whose
    values are its whole numbers. Give `learn` the matching `Interval` or `Finite`.

    Args:
        env: The environment. If its `reset` takes no seed, the global generators of NumPy and
            Python are seeded instead.
        dt: The time that one of its steps takes.
        state: Takes `env`, and returns y. The observation is then the reading. By default the
            observation is y.
    """
    space = getattr(env, "action_space", None)
    kinds = {kind.__name__ for kind in type(space).__mro__}
    if not kinds & {"Box", "Discrete"} or not hasattr(env, "step"):
        raise ValueError(
            "env must be one gymnasium environment whose actions are a Box or Discrete, but they "
            f"are {space}. For any other plant, write a Simulator(reset, step, inputs, dt)."
        )
    if state is not None:
        checks.instance("state", state, Callable, "a function of the environment")
    own, inputs = _Environment(env, state), int(np.prod(env.action_space.shape))
    return Simulator(own.reset, own.step, inputs, dt, read=own.read if state else None)


class _Environment:
    def __init__(self, env: Any, state: Callable[[Any], Any] | None) -> None:
        self.env, self.state = env, state
        self.observation, self.has_ended = None, False

    def reset(self, seed: int) -> np.ndarray:
        names = inspect.signature(self.env.reset).parameters
        if "seed" in names or any(each.kind is each.VAR_KEYWORD for each in names.values()):
            self.observation = self.env.reset(seed=seed)[0]
        else:
            np.random.seed(seed)
            random.seed(seed)
            self.observation = self.env.reset()[0]
        self.has_ended = False
        return self._state()

    def step(self, u: np.ndarray) -> np.ndarray | None:
        if self.has_ended:
            return None
        space = self.env.action_space
        is_whole = np.issubdtype(space.dtype, np.integer)
        action = (np.rint(u) if is_whole else u).astype(space.dtype).reshape(space.shape)
        self.observation, _, terminated, truncated, _ = self.env.step(action[()])
        self.has_ended = bool(terminated or truncated)
        return self._state()

    def read(self) -> np.ndarray:
        return _flat(self.observation)

    def _state(self) -> np.ndarray:
        return self.read() if self.state is None else _flat(self.state(self.env))


def _flat(value: Any) -> np.ndarray:
    """Join the arrays of a dictionary or a tuple of them."""
    parts = value.values() if isinstance(value, dict) else value
    return (
        np.hstack(list(map(_flat, parts))) if isinstance(value, dict | tuple) else np.ravel(value)
    )
