"""Putting the reduced problem together: its plants, anchors and scales."""

import jax
import numpy as np

from ..._problem.accuracy import coarsened
from ..._problem.ensemble import Ensemble
from ..._problem.problem import discretise, repartitioned
from ..._reduction.galerkin import galerkin, projected_cost
from ..._reduction.subspace import Subspace
from .basis import RUNAWAY, anchored
from .bellman import Reduced
from .law import Scales
from .nominal import Nominal
from .targets import Atlas

# Of the integration. The law feels the square of the error; a linear step is cheap, so less there.
_TOLERANCE, _LINEAR_TOLERANCE = 1e-2, 1e-3
_LEVELS = 0, 1, 2, *range(4, 30, 3)


def unstacked(spaces: Subspace) -> list[Subspace]:
    return [Subspace(*parts) for parts in zip(*jax.tree.leaves(spaces), strict=True)]


def reduce(
    nominals: list[Nominal], atlas: Atlas | None, spaces: Subspace, window: np.ndarray, scales: Scales, runs: Ensemble
) -> Reduced:
    """`runs` of the full model show how finely to integrate, and how far a run may stray."""
    problem, each_space = nominals[0].problem, unstacked(spaces)
    tolerance = _LINEAR_TOLERANCE if problem.model._f is None else _TOLERANCE
    smalls = [galerkin(problem, space) for space in each_space]
    partitions = [
        coarsened(small, runs._replace(states=space.encode(runs.states), disturbance=None), tolerance, _LEVELS)._partition
        for small, space in zip(smalls, each_space, strict=True)
    ]
    partition = max(partitions, key=lambda each: len(each.rungs))
    plants = [discretise(repartitioned(small, partition)) for small in smalls]

    aims = np.zeros((1, 0)) if atlas is None else atlas.coordinates(atlas.nodes)
    steps = window[: len(nominals[0].states)]
    anchors = _stacked([anchored(n, spaces, steps, aim) for n, aim in zip(nominals, aims, strict=True)])
    costs = [projected_cost(each.problem._cost, each_space[0]) for each in nominals]
    goals = None if atlas is None else _stacked([(each.targets, each.hold) for each in costs])
    changes = None if len(plants) == 1 else np.einsum("arn,bsn->abrs", spaces.modes, spaces.duals)

    decay = np.exp(-problem.infinite * problem.discount * plants[0].dt * np.arange(problem.steps))
    starts = each_space[0].encode(runs.states[:, 0])[:, None] - anchors.state[None, :, 0]
    reach = max(np.linalg.norm(starts @ scales.state[0], axis=2).max(), 2.0)
    return Reduced(_stacked(plants), changes, window, anchors, goals, scales, decay, np.float64(RUNAWAY * reach))


def _stacked(trees: list) -> object:
    return jax.tree.map(lambda *parts: np.stack(parts), *trees)
