"""The penalty by which the rounds keep limits on the outputs."""

from typing import NamedTuple

import jax
import numpy as np

from ...._base.tree import Array, updated
from ...._objective.limits import Limits, Penalty, excesses
from ...._problem import Problem


class Penalising(NamedTuple):
    steepness: float = 3000.0  # the penalty for an excess of one unit throughout, in usual costs
    outputs: int = 256  # the most that the reduced model watches


def penalised(problem: Problem, units: np.ndarray, cost: float) -> Problem:
    """Charge for passing the limits, whose `units` these are, in proportion to a usual `cost`."""
    assert problem._limits is not None
    outputs = min(units.shape[1], Penalising().outputs)
    weight = np.float64(Penalising().steepness * cost / (problem.steps * outputs**0.5))
    # Each step has its own margin, unless the law does not know the time.
    shifts = np.zeros((1 if problem.infinite else problem.steps, *units.shape))
    return updated(problem, _penalty=Penalty(problem._limits, units, weight, shifts))


def watched(limits: Limits, units: np.ndarray, states: Array) -> np.ndarray:
    """Choose a few outputs that stand for all along these states, the most unlike first."""
    if units.shape[1] <= Penalising().outputs:
        return np.arange(units.shape[1])
    shares = np.maximum(
        excesses(limits, states[:: 1 + len(states) // Penalising().outputs]) / units, -1
    )
    shares = shares.reshape(-1, units.shape[1]).T
    chosen, distances = [int(shares.max(axis=1).argmax())], np.full(len(shares), np.inf)
    while len(chosen) < Penalising().outputs:
        distances = np.minimum(distances, abs(shares - shares[chosen[-1]]).max(axis=1))
        chosen.append(int(distances.argmax()))
    return np.array(chosen)


def restricted_to(problem: Problem, outputs: np.ndarray) -> Problem:
    """Let a reduced problem's penalty see only these outputs."""
    if (penalty := problem._penalty) is None:
        return problem
    limits = jax.tree.map(lambda part: part[outputs], penalty.limits)
    penalty = Penalty(
        limits, penalty.units[:, outputs], penalty.weight, penalty.shifts[..., outputs]
    )
    return updated(problem, _penalty=penalty)


def worst_shares(limits: Limits, units: np.ndarray, states: Array) -> np.ndarray:
    """Give each step's worst excess in the limits' units: (runs, steps), infinite if it blew up."""
    with np.errstate(all="ignore"):
        shares = [
            (excesses(limits, run[1:]) / units).max(axis=(1, 2))
            for run in np.asarray(states, float)
        ]
    return np.nan_to_num(shares, nan=np.inf, posinf=np.inf)
