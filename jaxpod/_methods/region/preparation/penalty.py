"""The penalty by which the rounds keep limits on the outputs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial

from ...._base.monitor import Monitor
from ...._base.tree import Array, updated
from ...._laws.family import BATCH
from ...._objective.controls import bounds, idle
from ...._objective.limits import Penalty, units_of
from ...._optimiser.constrained import KEPT
from ...._optimiser.descent import Stop
from ...._optimiser.optimise import Optimiser
from ...._optimiser.paths import Path, hold
from ...._problem import Problem
from ...._reduction.subspace import SIZES, Subspace
from ...._simulation.ensemble import Ensemble
from ...._simulation.excess import excesses, excesses_at
from ...._stepping.steppers import FIXED
from .nominal import STOP

_RANKS = np.array([0.4, 0.8])  # of the starts to price by, in their cost and in their excess
_WILDEST = 10  # times the starts' distance from a limit
_ROUGHLY = Stop(tolerance=1e-4, iterations=20)


class Penalising(NamedTuple):
    steepness: float = 3000.0  # the penalty for an excess of one unit throughout, in usual costs
    near: float = 0.1  # of a unit: only this near a limit does an error matter
    outputs: int = 256  # the most that the reduced model watches


def penalised(problem: Problem, units: np.ndarray, cost: float) -> Problem:
    """Charge for passing the limits, whose `units` these are, in proportion to a usual `cost`."""
    assert problem._limits is not None
    outputs = min(units.shape[1], Penalising().outputs)
    weight = np.float64(Penalising().steepness * cost / (problem.steps * outputs**0.5))
    # Each step has its own margin, unless the law does not know the time.
    shifts = np.zeros((1 if problem.infinite else problem.steps, *units.shape))
    return updated(problem, _penalty=Penalty(problem._limits, units, weight, shifts))


def limits_units(optimiser: Optimiser, starts: np.ndarray) -> np.ndarray:
    """Measure each limit by its distance from the starts, and from a run that ignores it."""
    problem, at_starts = optimiser.problem, excesses_at(optimiser.problem, starts)
    assert problem._limits is not None
    # That run may go where the model is far stiffer, and a rough one will do.
    free = updated(penalised(problem, units_of(problem._limits, at_starts), 0.0), scheme=FIXED)
    along: Array
    if problem._equilibrium is not None:
        along = excesses_at(problem, problem._equilibrium.state[None])
    else:
        known = hold(free, starts.mean(axis=0, keepdims=True), idle(problem._controls))
        (found,), _ = optimiser._replace(problem=free).optimise(known, _ROUGHLY)
        along = excesses(problem, *found.run)[: problem.steps * bool(np.isfinite(found.cost))]
    near, far = (units_of(problem._limits, x) for x in (at_starts, np.vstack([at_starts, along])))
    # In the unit of a run that goes wild, a large excess would pass for none.
    return np.clip(_WILDEST * near, far / _WILDEST**2, far)


def optimal_path(optimiser: Optimiser, start: Array, monitor: Monitor) -> Path:
    """Optimise within the limits by multipliers, whose penalty begins gently.

    Under the rounds' stiff one, a descent would stick wherever it first met a curved limit.
    """
    problem = optimiser.problem
    unaided = hold(problem, start[None], idle(problem._controls))
    (found,), _ = optimiser.optimise(unaided, STOP, True, monitor)
    return found.plan.replay(*bounds(problem._controls))


def usual_price(optimiser: Optimiser, starts: np.ndarray, like: Path, monitor: Monitor) -> float:
    """Measure a usual cost within the limits; or, if it is more, what a unit of them is worth.

    Both are of optimal runs near `like`, from starts that have a middling or a large cost or
    excess unaided.
    """
    problem = optimiser.problem
    runs = hold(problem, starts[:BATCH], idle(problem._controls))
    shares = (excesses(problem, runs.states, runs.controls) / optimiser.units).max(axis=(1, 2, 3))
    ranks = (len(shares) * _RANKS).astype(int)
    rows = np.unique([np.argsort(each)[ranks] for each in (shares, runs.totals)])
    guesses = optimiser.follow(starts[rows], [like] * len(rows))
    optima = optimiser.optimise(guesses, _ROUGHLY, False, monitor)[0]
    # Where no control keeps them, their price has no bound.
    sizes = [max(abs(each.cost), each.price * (each.excess <= KEPT)) for each in optima]
    usual = float(np.mean([each for each in sizes if each < np.inf] or 0))
    return usual if 0 < usual < np.inf else 1.0


def modes_for_limits(problem: Problem, units: np.ndarray, runs: Ensemble, space: Subspace) -> int:
    """Count the modes that give these runs' limited outputs so well that no margin is needed.

    Such an output may be a small difference of large states, which has little of their energy.
    """
    runs = runs.members(np.flatnonzero(np.isfinite(runs.totals))[:BATCH])
    exact, x = excesses(problem, *runs[:2]) / units, space.encode(runs.states)
    is_near = exact > -Penalising().near
    for size in SIZES if is_near.any() else ():
        states = space.decode(x * (np.arange(space.size) < size))
        errors = abs((excesses(problem, states, runs.controls) / units)[is_near] - exact[is_near])
        if np.mean(errors) <= KEPT / 4 or size >= space.size:
            return size
    return 0


def watched(shares: Array) -> np.ndarray:
    """Choose a few outputs that stand for all, the most unlike first.

    `shares` are the excesses at some states, in the limits' units: (states, 2, q).
    """
    if (count := shares.shape[2]) <= Penalising().outputs:
        return np.arange(count)
    shares = np.maximum(shares, -1).reshape(-1, count).T
    chosen, distances = [int(shares.max(axis=1).argmax())], np.full(len(shares), np.inf)
    while len(chosen) < Penalising().outputs:
        distances = np.minimum(distances, abs(shares - shares[chosen[-1]]).max(axis=1))
        chosen.append(int(distances.argmax()))
    return np.array(chosen)


def restricted_to(problem: Problem, outputs: np.ndarray) -> Problem:
    """Let a reduced problem's penalty see only these outputs."""
    if (penalty := problem._penalty) is None or len(outputs) == penalty.units.shape[1]:
        return problem
    limits, output = penalty.limits, penalty.limits.output
    assert output is not None
    output = Partial(_picked, output, outputs) if callable(output) else output[outputs]
    limits = updated(
        limits, lower=limits.lower[outputs], upper=limits.upper[outputs], output=output
    )
    penalty = Penalty(
        limits, penalty.units[:, outputs], penalty.weight, penalty.shifts[..., outputs]
    )
    return updated(problem, _penalty=penalty)


def _picked(function: Callable[..., Array], outputs: Array, *arguments: Array) -> Array:
    return function(*arguments)[outputs]
