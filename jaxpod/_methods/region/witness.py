"""What a large model itself shows of a law that was designed on its first reduction."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.compiling import compiled
from ..._base.tree import Array, updated
from ..._baselines.assess import run_law
from ..._objective.limits import worst_by_limit
from ..._operators import matrices
from ..._problem import Problem, discretise
from ..._reduction.subspace import Subspace, with_memory
from ..._simulation.ensemble import Ensemble
from ..._stepping.expansion import off_zero
from ..._stepping.plant import Plant
from .closed_loop import AT_REST, HORIZONS, batches, distances_from_rest, slowest_of
from .design import Witness
from .law import RegionLaw
from .snapshots import RUNAWAY

_VECTORS = 100  # of Arnoldi's method, each of which takes a step of the full model
_CONVERGED = 3e-3  # the residual of a pole. Far from normal, a larger one can be far out.
_PAIR = 2  # runs in a batch, as in the check of a Krylov space, which has compiled them
_SHRINKING = 0.9  # A run that a horizon does not bring this much nearer is not run on.


def witnessed(
    problem: Problem,
    law: RegionLaw,
    small: Problem,
    space: Subspace,
    runs: Ensemble,
    may_run_more: bool,
) -> Witness:
    """Measure the full model's `runs` under the lifted law, and its stability with no end."""

    def loses(starts: Array) -> np.ndarray:
        rows = batches(len(starts), _PAIR)
        totals = [run_law(problem, law, space.decode(starts[r]), False).totals for r in rows]
        return np.isinf(np.concatenate(totals))[: len(starts)]

    with np.errstate(all="ignore"):
        norms = matrices.norms(problem.model._inner, runs.states - space.centre)
    is_lost = np.isinf(runs.totals)
    measures: dict[str, Any] = {}
    if problem._limits is not None and not is_lost.all():
        measures["excess"] = worst_by_limit(problem._limits, runs.states[~is_lost])
    if problem._rest is not None and small._rest is not None:
        neutral = small._rest.neutral
        neutral = None if neutral is None else np.asarray(neutral)[:, : space.size] @ space.modes
        problem = updated(problem, _rest=updated(problem._rest, neutral=neutral))
        own = runs.members(slice(1 if len(law.parameters) else None))  # not those of variants
        if (reach := RUNAWAY * norms[:, 0].max()) > 0:
            is_lost[: len(own.states)] |= ~(norms[: len(own.states), -1] <= reach)
        measures["slowest_rate"] = _slowest_rate(problem, law, own.states[:, -1])
        measures["settled"] = _settled(problem, law, own)
    held = runs.members(~is_lost)
    x = space.encode(held.states)
    return Witness(
        measures,
        int(is_lost.sum()),
        held._replace(states=x),
        np.asarray(held.states - space.decode(x)),
        loses if may_run_more and problem.model._f is not None else None,
    )


def _settled(problem: Problem, law: RegionLaw, runs: Ensemble) -> float:
    """Run on from those that are still on their way, and give the share that come to rest."""
    states = np.array(runs.states[:, -1])
    before, now = (distances_from_rest(problem, each) for each in (runs.states[:, 0], states))
    near = AT_REST * before.max()
    for _ in range(HORIZONS - 1):
        if not (is_open := (now > near) & (now < _SHRINKING * before)).any():
            break
        states[is_open] = run_law(problem, law, states[is_open], checked=False).states[:, -1]
        before, now = now, distances_from_rest(problem, states)
    return float(np.mean(now <= near))


def _slowest_rate(problem: Problem, law: RegionLaw, ends: Array) -> float:
    """Find the slowest poles of the closed loop, beginning from where its runs have ended."""
    rest, plant = problem._rest, jax.device_put(discretise(problem))
    assert rest is not None
    gain = np.asarray(law.riccati.gain)[0, :, 1:] @ with_memory(
        np.asarray(law.spaces.duals)[0], plant.memory
    )
    point = (off_zero(jnp.asarray(each, float)) for each in (rest.state, rest.control))
    slopes = jax.linearize(functools.partial(_step, plant), *point)[1]

    def step(z: np.ndarray) -> np.ndarray:
        u = -gain @ z
        y = slopes(*(jnp.asarray(each, float) for each in (z[: problem.model.size], u)))
        return np.append(np.asarray(y, float), u[: plant.memory])

    # A random part, smoothed by a step, reaches the modes that those runs left alone.
    noise = step(np.random.default_rng(0).standard_normal(gain.shape[1]))
    left = np.nan_to_num(np.pad(np.sum(ends - rest.state, 0), (0, plant.memory)), False, 0, 0, 0)
    return slowest_of(_poles(step, _unit(left) + _unit(noise) / 100), problem)


def _poles(step: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> np.ndarray:
    """Find the outer eigenvalues by Arnoldi's method, or failing those the best estimate of one.

    Unlike ARPACK, this answers within a fixed number of steps, however clustered they are.
    """
    basis, H = np.zeros((_VECTORS + 1, len(start))), np.zeros((_VECTORS + 1, _VECTORS))
    basis[0] = _unit(start)
    for k in range(_VECTORS):
        vector = step(basis[k])
        for _ in range(2):
            H[:, k] += (shares := basis @ vector)
            vector = vector - shares @ basis
        H[k + 1, k], basis[k + 1] = np.linalg.norm(vector), _unit(vector)
    poles, vectors = np.linalg.eig(H[:-1])
    residuals = H[-1, -1] * abs(vectors[-1])
    return poles[residuals <= max(_CONVERGED, residuals.min())]


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / (np.linalg.norm(vector) or 1)


@compiled()
def _step(plant: Plant, y: Array, u: Array) -> Array:
    return plant.path(0, y, u)[-1]
