"""A law by dynamic programming: frames, the reduced problem on them, and its value on a grid."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._base.tree import Array, Scalar, pytree, static, take, updated
from .._objective.controls import Controls, Interval
from .._objective.costs import Cost, Tracking
from .._reduction.frames import Frames
from .._reduction.projection import ReducedSteps
from .._reduction.subspace import Subspace
from .._stepping.plant import step_at
from ..hjb._bellman import Stage, feedback
from ..hjb._sweep import value_at
from ..hjb._value import GridShape, Value
from .law import Law

_REACH = 4  # times the controls in use: candidates spread over wider bounds would miss them


@pytree
class GridLaw(Law):
    frames: Frames
    reduced: ReducedSteps
    ahead: Value  # stacked: entry k is the value after step k
    controls: Controls
    dt: Array
    restarts: Array | None  # (steps,): the steps with no value ahead
    candidates: int = static()
    layout: GridShape = static()
    like: Any = static(default=None)

    @property
    def steps(self) -> int:
        return self.frames.window.shape[-1] - 1

    @property
    def size(self) -> int:
        return self.frames.centres.shape[-1]

    @property
    def inputs(self) -> int:
        return self.frames.control_centres.shape[-1]

    @property
    def modes(self) -> int:
        return self.layout.size

    def decide(self, k: Array, y: Array) -> tuple[Array, Array]:
        """The value and the control."""
        stage = stage_at(self.frames, self.reduced, self.controls, self.layout, k)
        x = self.frames.encode(k, y)
        return feedback(stage, take(self.ahead, k), self.controls, self.candidates, x)

    def __call__(self, y: Array, t: Array, previous: Array | None = None) -> Array:
        return self.decide(step_at(t, self.dt, self.steps), y)[1]

    def value(self, y: Array, t: Scalar) -> Array:
        final = self.frames.encode(self.steps, y)
        return value_at(t, self.dt, lambda k: self.decide(k, y)[0], self.ahead, final)

    def is_outside(self, y: Array, t: Array) -> Array:
        x = self.frames.encode(step_at(t, self.dt, self.steps), y)
        return jnp.any(jnp.abs(x[: len(self.layout.shape)]) > 1 + 1e-4)

    def decode(self, x: Array, t: Scalar) -> Array:
        return self.frames.decode(step_at(t, self.dt, self.steps), x)

    def lifted(self, space: Subspace, cost: Tracking | Cost) -> "GridLaw":
        frames = self.frames
        modes = np.asarray(frames.modes) @ space.modes
        duals = np.asarray(frames.duals) @ space.duals
        centres = space.decode(np.asarray(frames.centres))
        reduced, own = self.reduced, self.reduced.lifted
        if own is not None:  # The user's own function again, so that the law can be saved.
            own = updated(own, running=cost.running, bulges=np.asarray(own.bulges) @ space.modes)
        frames = updated(frames, modes=modes, duals=duals, centres=centres)
        return updated(self, frames=frames, reduced=updated(reduced, lifted=own))

    def describe(self) -> str:
        grid = " × ".join(map(str, self.layout.shape))
        return f"{self.steps} steps, {self.modes} modes, grid {grid}"


def stage_at(
    frames: Frames, reduced: ReducedSteps, controls: Controls, layout: GridShape, k: Array
) -> Stage:
    centres = frames.control_centres
    extent = jnp.max(jnp.abs(centres - centres[k][None]) + frames.control_radii, axis=0)
    usual = centres[k], _REACH * extent
    if reduced.is_linear_quadratic:
        return Stage(None, reduced.dynamics[k], reduced.cost[k], can_align(layout, controls), usual)

    def step(x: Array, u: Array) -> tuple[Array, Array]:
        return reduced.step(frames, k, x, u)

    if reduced.lifted is None:
        return Stage(step, reduced.dynamics[k], reduced.cost[k], usual=usual)
    return Stage(step, usual=usual)


def can_align(layout: GridShape, controls: Controls) -> bool:
    """A plain table's box must hold every run, so only one with a quadratic may be turned."""
    return layout.quadratic and isinstance(controls, Interval) and len(controls.lower) == 1
