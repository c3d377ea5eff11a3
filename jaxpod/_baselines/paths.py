"""Running the model along given paths, with feedback towards them.

Replays, line searches and noisy ensembles are all such runs, and so share one compilation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._base.devices import MESH
from .._base.threads import side_by_side
from .._base.tree import Array
from .._objective.controls import bounds, idle
from .._problem import Problem, discretise
from .._simulation.accuracy import accurate_runs
from .._simulation.ensemble import Ensemble, run_ensemble
from .._stepping.plant import Plant

LANES = 4  # runs in a batch, on each device
_LARGE = 4096  # from this many, an idle lane costs more than a compilation


class Path(NamedTuple):
    """u = clip(controls − gains · duals (y − states)) + noise, at each step."""

    states: Array  # (steps + 1, n)
    controls: Array  # (steps, m)
    gains: Array  # (steps, m, size)
    noise: Array  # (steps, m): not clipped, so that a saturated ensemble keeps its spread
    disturbance: Array | None = None  # (steps, n)


def lanes_for(size: int) -> int:
    return LANES if size < _LARGE else 1


def in_lanes(trees: list, lanes: int) -> tuple:
    """One batch, filled up with copies of the last."""
    padded = trees + trees[-1:] * (lanes - len(trees))
    return jax.tree.map(lambda *leaves: np.asarray(leaves, float), *padded)


def follow_paths(plant: Plant, duals: Any, starts: Array, paths: list[Path]) -> Ensemble:
    mesh = MESH.get()
    lanes = lanes_for(starts.shape[1]) * (1 if mesh is None else mesh.size)
    if _sees_all(starts.shape[1], plant.inputs):
        paths, duals = [path._replace(gains=path.gains @ duals) for path in paths], None
    plant, policy = jax.device_put((plant, Partial(_follow, duals, bounds(plant.controls))))
    members = list(zip(starts, paths, strict=True))
    batches = side_by_side(
        lambda first: run_ensemble(plant, policy, *in_lanes(members[first : first + lanes], lanes)),
        range(0, len(members), lanes),
    )
    runs = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(starts)], *batches)
    if paths[0].disturbance is None:
        return runs
    return runs._replace(disturbance=np.array([path.disturbance for path in paths]))


def hold(problem: Problem, starts: Array, controls: Array) -> Ensemble:
    """The runs under given controls, shape (m,) or (steps, m)."""
    size, shape = problem.model.size, (problem.steps, problem.model.inputs)
    zeros = np.zeros((problem.steps + 1, size)), np.zeros((*shape, 1)), np.zeros(shape)
    path = Path(zeros[0], np.broadcast_to(controls, shape), *zeros[1:])
    return follow_paths(discretise(problem), np.zeros((1, size)), starts, [path] * len(starts))


def uncontrolled(problem: Problem) -> Ensemble:
    """From `problem.initial`. It is only a yardstick, and may run wild, so it never warns."""
    start, u = np.asarray(problem.initial)[None], idle(problem._controls)
    return accurate_runs(problem, lambda each: hold(each, start, u), warns=False)


def _sees_all(size: int, inputs: int) -> bool:
    """Whether gains on the whole state are small. They spare a compilation for each subspace."""
    return size * inputs < _LARGE


def _follow(duals: Any, box: tuple, path: Path, k: Array, y: Array) -> tuple[Array, Array | None]:
    departure = y - path.states[k]
    feedback = path.gains[k] @ (departure if duals is None else duals @ departure)
    u = jnp.clip(path.controls[k] - feedback, *box) + path.noise[k]
    return u, None if path.disturbance is None else path.disturbance[k]
