"""The runs that a law is trained on: their starts, set-points, parameters and disturbances."""

import jax
import jax.numpy as jnp
import numpy as np

from ...._base.compiling import compiled
from ...._base.padding import padded
from ...._base.tree import Array, numpy_for, updated
from ...._iteration.sampling import FRESH, NOMINAL, Floors, Sampler
from ...._laws.family import Family
from ...._laws.region import RegionLaw
from ...._reduction.subspace import Subspace
from ...._stepping.plant import Plant
from ...._systems.system import System
from ..specification.variants import Variants
from .snapshots import RUNAWAY


def sampler_for(system: System, law: RegionLaw, family: Family, variants: Variants) -> Sampler:
    """Take a family that is in the law's first coordinates."""
    xp, scales = numpy_for(system, law, family), law.scales
    nominal = law.policy.riccatis.state
    ends = nominal[:, -1]
    starts = xp.concatenate([family.held_back, ends])
    distances = xp.linalg.norm((starts[:, None] - nominal[None, :, 0]) @ scales.state[0], axis=2)
    balance, reach = scales.balance(law.modes), RUNAWAY * xp.maximum(distances.max(), 2.0)
    dimension = updated(family, samples=family.samples * balance[None]).dimension
    sampler = Sampler(family, dimension, ends[0], scales.jitter(law.modes), balance, reach)
    if family.disturbance is not None:
        spread = _spread(padded(system.plant, system.steps), ends[0, : law.modes], scales.usual)
        sampler = updated(sampler, spread=xp.pad(xp.asarray(spread), (0, system.memory)))
    if (spline := law.spline) is None:
        return sampler
    weights = spline.weights(variants.drawn(spline.nodes, NOMINAL, [0]))
    if spline.targets:  # A run may start at another target, as after a change of set-point.
        sampler = updated(sampler, arrivals=weights[:FRESH] @ ends)
    if variants.signals is not None:
        return updated(sampler, args=variants.signals.scenarios(spline))
    return updated(sampler, args=xp.vstack([weights, np.eye(len(ends))]))


def floors_of(family: Family, space: Subspace, memory: int) -> Floors:
    """Restate the floors of the full model's family for the coordinates in `space`."""
    signs, floors = family.floors
    rows, duals = (
        np.pad(signs * each, ((0, memory), (0, 0))) for each in (space.modes, space.duals)
    )
    return Floors(signs * space.centre - floors, rows, duals)


@compiled()
def _spread(plant: Plant, x: Array, u: Array) -> Array:
    return jax.jacfwd(lambda push: plant.path(0, x, u, push)[-1])(jnp.zeros_like(x))
