"""The penalty by which the rounds keep limits on the outputs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial

from ...._base.tree import Array, updated
from ...._objective.limits import Penalty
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
