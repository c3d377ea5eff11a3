"""A feedback law: frames, the reduced problem on them, and its value function."""

import jax.numpy as jnp
from jax.sharding import Mesh

from .._base.compiling import compiled
from .._base.tree import Array, pytree, static, take
from .._problem.controls import Controls, Interval
from .._problem.plant import Plant, step_at
from .._reduction.frames import Frames, aligned
from .._reduction.projection import Reduced, project, project_terminal
from ..hjb._bellman import Stage, feedback
from ..hjb._sweep import sweep
from ..hjb._value import Layout, Value


@pytree
class Law:
    frames: Frames
    reduced: Reduced
    ahead: Value  # stacked: entry k is the value after step k
    controls: Controls
    dt: Array
    restarts: Array  # (steps,), or None: the steps with no value ahead
    candidates: int = static()
    is_tube: bool = static()  # whitened frames and a quadratic part; else the paper's plain box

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
    def layout(self) -> Layout:
        return Layout(self.frames.axes.shape[-1], self.ahead.table.shape[1:], self.is_tube)

    def decide(self, k: Array, y: Array) -> tuple[Array, Array, Array]:
        """The value, the control, and whether y is off the grid."""
        stage = stage_at(self.frames, self.reduced, self.controls, self.is_tube, k)
        x = self.frames.encode(k, y)
        value, u = feedback(stage, take(self.ahead, k), self.controls, self.candidates, x)
        return value, u, jnp.any(jnp.abs(x[: len(self.layout.shape)]) > 1 + 1e-4)

    def __call__(self, y: Array, t: Array) -> Array:
        return self.decide(step_at(t, self.dt, self.steps), y)[1]

    def is_outside(self, y: Array, t: Array) -> Array:
        return self.decide(step_at(t, self.dt, self.steps), y)[2]


def stage_at(
    frames: Frames, reduced: Reduced, controls: Controls, is_tube: bool, k: Array
) -> Stage:
    if reduced.is_linear_quadratic:
        is_aligned = is_tube and _is_one_interval(controls)
        return Stage(None, reduced.dynamics[k], reduced.cost[k], is_aligned)

    def step(x: Array, u: Array) -> tuple[Array, Array]:
        return reduced.step(frames, k, x, u)

    if reduced.lifted is None:
        return Stage(step, reduced.dynamics[k], reduced.cost[k])
    return Stage(step)


def _is_one_interval(controls: Controls) -> bool:
    return isinstance(controls, Interval) and len(controls.lower) == 1


@compiled("layout", "candidates", "mesh")
def design(
    plant: Plant,
    frames: Frames,
    restarts: Array,
    layout: Layout,
    candidates: int,
    mesh: Mesh | None,
) -> Law:
    """Project the plant on the frames and sweep. It is pure, and differentiable in the plant."""
    rank, is_tube, controls = len(layout.shape), layout.quadratic, plant.controls
    if is_tube and plant.is_linear_quadratic and _is_one_interval(controls):
        push = plant.path(jnp.zeros_like(plant.initial), jnp.ones(1))[-1]
        frames = aligned(frames, push, rank)
    reduced = project(plant, frames, rank)
    ahead = sweep(
        lambda k: stage_at(frames, reduced, controls, is_tube, k),
        project_terminal(plant, frames),
        plant.steps,
        controls,
        candidates,
        layout,
        mesh,
        restarts,
    )
    return Law(frames, reduced, ahead, controls, plant.dt, restarts, candidates, is_tube)
