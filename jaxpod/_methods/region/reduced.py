"""The reduced problem, on which the rounds of policy iteration run."""

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.compiling import compiled
from ..._base.tree import Array, Scalar, numpy_for, pytree, stacked, take, unstacked, updated
from ..._problem import Problem, discretise, repartitioned
from ..._reduction.galerkin import galerkin, projected_cost
from ..._reduction.subspace import Subspace
from ..._simulation.accuracy import coarsened
from ..._simulation.ensemble import Ensemble
from ..._stepping.expansion import off_zero
from ..._stepping.partition import Partition
from ..._stepping.plant import Plant
from .family import Family
from .law import Riccati, Scales
from .nominal import Nominal
from .snapshots import RUNAWAY
from .spline import Spline, blended

# Of the integration. The law feels the square of the error; a linear step is cheap, so less there.
_TOLERANCE, _LINEAR_TOLERANCE = 1e-2, 5e-4
_LEVELS = 0, 1, 2, *range(4, 30, 3)


@pytree
class Reduced:
    """The Galerkin projection (2) of a problem and its family, for every window and target."""

    plants: Plant  # stacked by window
    changes: Array | None  # (windows, windows, size, size): from one window's modes to another's
    window: Array  # (steps + 1,)
    riccati: Riccati  # stacked by target, then by step
    spline: Spline | None  # of the cost's `targets` and `hold`
    scales: Scales
    family: Family  # in the first window's modes
    dimension: Scalar  # `family.dimension`
    jitter: Array  # `scales.jitter`
    spread: Array | None  # (size, size): how a disturbance moves the next state
    decay: Array  # (steps,): the discount that a stationary Riccati value leaves out, or ones
    limit: Scalar  # of the scaled distance from the nominal run. A run beyond it is lost.

    def riccati_at(self, aim: Array, k: Array) -> Riccati:
        """Give step k's Riccati law, for the target that has the weights `aim` in the spline."""
        here = jax.tree.map(lambda leaf: leaf[:, jnp.minimum(k, leaf.shape[1] - 1)], self.riccati)
        return blended(aim, here) if len(aim) > 1 else take(here, 0)


def project(problem: Problem, spaces: Subspace) -> list[Problem]:
    return [galerkin(problem, each) for each in unstacked(spaces)]


def coarsest_partition(smalls: list[Problem], spaces: Subspace, runs: Ensemble) -> Partition:
    """Find the fewest panels with which every window's reduced model integrates these runs."""
    tolerance, found = _LINEAR_TOLERANCE if smalls[0].model._f is None else _TOLERANCE, []
    for small, space in zip(smalls, unstacked(spaces), strict=True):
        encoded = runs._replace(states=space.encode(runs.states), disturbance=None)
        found.append(coarsened(small, encoded, tolerance, _LEVELS)._partition)
    return max(found, key=lambda each: len(each.rungs))


def assemble(
    smalls: list[Problem],
    partition: Partition,
    spaces: Subspace,
    window: Array,
    nominals: list[Nominal],
    spline: Spline | None,
    scales: Scales,
    family: Family,
) -> Reduced:
    """Put the reduced problem together, from the problem as `project` gives it for each window."""
    problem, xp = nominals[0].problem, numpy_for(smalls, spaces, nominals)
    plants = [discretise(repartitioned(each, partition)) for each in smalls]
    aims = np.zeros((1, 0)) if spline is None else spline.coordinates(spline.nodes)
    riccati = stacked([n.projected(spaces, window, a) for n, a in zip(nominals, aims, strict=True)])
    if spline is not None:
        first = unstacked(spaces)[0]
        costs = [vars(projected_cost(each.problem._cost, first)) for each in nominals]
        spline = updated(spline, values=stacked([(c["targets"], c["hold"]) for c in costs]))
    # Starts are drawn among the samples, and at the other targets.
    starts = xp.concatenate([family.held_back, riccati.state[:, -1]])
    distances = xp.linalg.norm(
        (starts[:, None] - riccati.state[None, :, 0]) @ scales.state[0], axis=2
    )
    spread = None
    if family.disturbance is not None:
        spread = xp.asarray(_spread(plants[0], riccati.state[0, -1], scales.usual))
    changes = xp.einsum("arn,bsn->abrs", spaces.modes, spaces.duals) if len(plants) > 1 else None
    rate = problem.infinite * problem.discount * plants[0].dt
    return Reduced(
        plants=stacked(plants),
        changes=changes,
        window=window,
        riccati=riccati,
        spline=spline,
        scales=scales,
        family=family,
        dimension=family.dimension,
        jitter=scales.jitter,
        spread=spread,
        decay=xp.exp(-rate * np.arange(float(problem.steps))),
        limit=RUNAWAY * xp.maximum(distances.max(), 2.0),
    )


@compiled()
def _spread(plant: Plant, x: Array, u: Array) -> Array:
    return jax.jacfwd(lambda push: plant.path(0, off_zero(x), u, push)[-1])(jnp.zeros_like(x))
