"""Running the model along given paths, with feedback towards them.

Replays, held controls and noisy ensembles are all such runs, and so share one compilation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._base.devices import MESH, on_cpu
from .._base.padding import by_step
from .._base.tree import Array, stacked
from .._models.model import HEAVY
from .._objective.controls import idle
from .._problem import Problem, system_of
from .._simulation.accuracy import accurate_runs
from .._simulation.ensemble import Ensemble, runner
from .._systems.system import System

LANES = 4  # runs in a batch, on each device


@by_step(states=-2, controls=-2, gains=-3, noise=-2, disturbance=-2)
class Path(NamedTuple):
    """u = clip(controls − gains · duals (y − states)) + noise, at each step."""

    states: Array  # (steps + 1, n), each followed by the system's memory
    controls: Array  # (steps, m)
    gains: Array  # (steps, m, size)
    noise: Array  # (steps, m): not clipped, so that a saturated ensemble keeps its spread
    disturbance: Array | None = None  # (steps, n)

    def control(self, duals: Any, system: System, k: Array, z: Array) -> Array:
        """Give step k's control at state z. With no `duals`, the gains act on the whole state."""
        departure = z - self.states[k]
        feedback = self.gains[k] @ (departure if duals is None else duals @ departure)
        return jnp.clip(self.controls[k] - feedback, *system.bounds(z)) + self.noise[k]


def follow_paths(
    system: System, duals: Any, starts: Array, paths: list[Path], is_confined: bool = False
) -> Ensemble:
    """If the noise `is_confined`, it is reflected at the bounds. Beyond them f may mean nothing."""
    mesh = MESH.get()
    lanes = (LANES if starts.shape[1] < HEAVY else 1) * (1 if mesh is None else mesh.size)
    lanes = lanes if on_cpu() else 2 ** (len(starts) - 1).bit_length()
    if _sees_all(starts.shape[1], system.inputs):
        paths, duals = [path._replace(gains=path.gains @ duals) for path in paths], None
    run = runner(system, Partial(_follow, duals, np.bool_(is_confined)))
    # The last batch is filled up, so that it compiles nothing.
    members = [*zip(starts, paths, strict=True), *[(starts[-1], paths[-1])] * (lanes - 1)]
    batches = [
        run(*jax.tree.map(np.float64, stacked(members[i : i + lanes])))
        for i in range(0, len(starts), lanes)
    ]
    runs = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(starts)], *batches)
    if paths[0].disturbance is None:
        return runs
    return runs._replace(disturbance=np.array([path.disturbance for path in paths]))


def hold(problem: Problem, starts: Array, controls: Array) -> Ensemble:
    """The runs under given controls, shape (m,) or (steps, m)."""
    system, shape = system_of(problem), (problem.steps, problem.model.inputs)
    size = problem.model.size + system.memory
    zeros = np.zeros((problem.steps + 1, size)), np.zeros((*shape, 1)), np.zeros(shape)
    path = Path(zeros[0], np.broadcast_to(controls, shape), *zeros[1:])
    return follow_paths(system, np.zeros((1, size)), starts, [path] * len(starts))


def uncontrolled(problem: Problem) -> Ensemble:
    """From `problem.initial`. It is only a yardstick, and may run wild, so it never warns."""
    start, u = np.asarray(problem.initial)[None], idle(problem._controls)
    return accurate_runs(problem, lambda each: hold(each, start, u), warns=False)


def _sees_all(size: int, inputs: int) -> bool:
    """Whether gains on the whole state are small. They spare a compilation for each subspace."""
    return size * inputs < HEAVY


def _follow(
    duals: Any, is_confined: Array, path: Path, system: System, k: Array, z: Array
) -> tuple[Array, Array | None]:
    u, box = path.control(duals, system, k, z), system.bounds(z)
    u = jnp.where(is_confined, jnp.clip(2 * jnp.clip(u, *box) - u, *box), u)
    return u, None if path.disturbance is None else path.disturbance[k]
