"""A plant that can only be run: any Python code, or a gymnasium environment."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.tree import Array, Numbers, SparseMatrix, assign
from .._files.paths import PathLike
from .._models.field import MOST_LUMPED
from .._objective.controls import Controls, bounds
from .environment import Environment
from .spaces import rows_of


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


def as_simulator(
    env: Any,
    dt: float,
    state: Callable[[Any], Any] | Sequence[str] | None = None,
    *,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    starts: Mapping[str, Any] | None = None,
) -> Simulator:
    """A gymnasium environment, whose rewards are not used, or an FMU, as a `Simulator`.

    An FMU needs FMPy. It may be of FMI 2 or 3, for co-simulation or model exchange. Each run has a
    fresh instance, and ends if that terminates or fails.

    A `Box` of actions is the control itself, flattened. A discrete action is an input whose values
    are its whole numbers. Give `learn` the matching `Interval` or `Finite`. A `Dict` of
    observations is joined in the order of its space. Of a vector environment, the first is read.

    Args:
        env: The environment, or the FMU's path. If its `reset` takes no seed, the global
            generators of NumPy and Python are seeded instead.
        dt: The time that one of its steps takes.
        state: Takes `env`, and returns y; or, for an FMU, the names of y's entries. The
            observation or the outputs are then the reading. By default they are y.
        inputs: The names of an FMU's inputs or tunable parameters to control. By default all its
            inputs.
        outputs: The names of any of an FMU's variables. By default all its outputs.
        starts: From the names of an FMU's start values or parameters to a value for each, or to
            samples. A run's seed picks the same sample of all.
    """
    if isinstance(env, str | os.PathLike):
        return _of_fmu(env, dt, state, inputs, outputs, starts)
    if not all(each is None for each in (inputs, outputs, starts)):
        raise ValueError("inputs, outputs and starts name an FMU's variables. Leave them out.")
    if state is not None:
        checks.instance("state", state, Callable, "a function of the environment")
    own = _Stepped(Environment(env), state)
    count = len(own.environment.actions.lower)
    return Simulator(own.reset, own.step, count, dt, read=own.read if state else None)


def _of_fmu(path: PathLike, dt: float, state: Any, *names: Any) -> Simulator:
    try:
        from .._interop.fmi.plant import Fmu
    except ImportError as error:
        raise ImportError("An FMU needs FMPy: pip install fmpy.") from error
    own = Fmu(path, dt, state, *names)
    count = sum(each.entries for each in own.inputs)
    return Simulator(own.reset, own.step, count, dt, read=None if state is None else own.read)


def check_suits(plant: Simulator, controls: Controls, length: int) -> None:
    """See that an environment can take these controls, for so many steps."""
    if not isinstance(own := getattr(plant.step, "__self__", None), _Stepped):
        return
    actions, (lower, upper) = own.environment.actions, bounds(controls)
    if length > (limit := own.environment.time_limit):
        raise ValueError(
            f"A run takes {length} steps, but the environment's TimeLimit is {limit}. Shorten the "
            "horizon, or raise its max_episode_steps."
        )
    if not np.allclose(actions.nearest([lower, upper]), [lower, upper], rtol=1e-5, atol=0):
        checks.warn(
            f"The bounds of the controls do not lie in the action_space, from {actions.lower} to "
            f"{actions.upper}, so the environment gets the nearest action. Give the same bounds."
        )


class _Stepped:
    """An environment behind a `Simulator`'s three functions."""

    def __init__(self, environment: Environment, state: Any) -> None:
        self.environment, self.state = environment, state
        self.observation, self.has_ended = np.zeros(0), False

    def reset(self, seed: int) -> np.ndarray:
        self.observation, self.has_ended = self.environment.reset(seed)[0], False
        return self._state()

    def step(self, u: np.ndarray) -> np.ndarray | None:
        if self.has_ended:
            return None
        outcome = self.environment.step(np.tile(u, (self.environment.count, 1)))
        self.observation = outcome.arrivals[0]
        self.has_ended = bool(outcome.terminated[0] or outcome.truncated[0])
        return self._state()

    def read(self) -> np.ndarray:
        return self.observation

    def close(self) -> None:
        self.environment.close()

    def _state(self) -> np.ndarray:
        if self.state is None:
            return self.observation
        return rows_of(self.state(self.environment.env), None, 1)[0]
