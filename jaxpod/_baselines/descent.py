"""Gauss-Newton descent from many first guesses, a few at a time."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.devices import on_cpu
from .._base.threads import side_by_side
from .._base.tree import Array, Scalar, unstacked
from .._reduction.subspace import Subspace
from .._stepping.plant import Plant
from .newton import Plan, improve
from .paths import follow_paths, in_lanes, lanes_for

_SHARES = 1.0, 0.5, 0.25, 0.1, 0.03, 0.01  # of a step, tried in turn
_FIRST_SHARES = 1.0, 0.3, 0.0  # all tried: a guess need not obey the model, and has no cost yet
# Gauss-Newton leaves out f's curvature, and may then creep. A longer step must repay its run.
_LONGER_SHARE, _LONGEST_SHARE = 1.5, 4.0
_SAME = 0.01  # of the cost: runs whose controls differ by less lie in one valley
_LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e4
_ROUND_OFF = 1e3  # in units of the last place: a gain that the cost's own noise can hide
_HOPELESS = 30  # a guess is dropped when this many more of its steps would not catch the best


class Stop(NamedTuple):
    tolerance: Scalar
    iterations: int


@dataclasses.dataclass
class Attempt:
    """The descent from one first guess, for one start."""

    start: int  # its row
    states: Array
    controls: Array
    cost: float = np.inf
    plan: Any = None
    damping: float = 0.0
    iterations: int = 0
    is_done: bool = False
    doubt: str = ""


@dataclasses.dataclass(frozen=True)
class Descent:
    plant: Plant
    rough: Plant  # for the curvature
    space: Subspace
    starts: np.ndarray
    with_values: bool

    def best(self, attempts: list[Attempt], stop: Stop, bar: Any = None) -> list[Attempt]:
        """Carry every attempt to its end. Returns the best for each start."""
        lanes = lanes_for(self.starts.shape[1])
        while batch := [each for each in attempts if not each.is_done][:lanes]:
            for each, plan in zip(batch, self._plans(batch, lanes), strict=True):
                each.plan = plan
                rivals = [other for other in attempts if other.start == each.start]
                _judge(each, min(rivals, key=lambda other: other.cost), stop)
            self._search([each for each in batch if not each.is_done])
            if bar is not None:
                bar.update()
        return [
            min((each for each in attempts if each.start == start), key=lambda each: each.cost)
            for start in range(len(self.starts))
        ]

    def _plans(self, batch: list[Attempt], lanes: int) -> list[Plan]:
        def plan(run: tuple) -> Plan:
            arguments: tuple = self.plant, self.rough, self.space, *run, self.with_values
            return jax.device_get(improve(*arguments))

        runs = [(each.states, each.controls, each.damping) for each in batch]
        if on_cpu():  # There an idle lane costs as much as a busy one.
            return side_by_side(plan, [tuple(np.asarray(x, float) for x in run) for run in runs])
        return unstacked(plan(in_lanes(runs, lanes)))[: len(runs)]

    def _search(self, batch: list[Attempt]) -> None:
        """Shorten each step until it gains. Where none does, damp the next."""
        before = [each.cost for each in batch]
        waiting = [list(_SHARES if each.iterations else _FIRST_SHARES) for each in batch]
        while trials := [
            (a, left, left.pop(0)) for a, left in zip(batch, waiting, strict=True) if left
        ]:
            starts = self.starts[[each.start for each, *_ in trials]]
            paths = [each.plan.path(share) for each, _, share in trials]
            runs = follow_paths(self.plant, self.space.duals, starts, paths)
            for (each, left, share), *run in zip(trials, *runs[:2], runs.totals, strict=True):
                if run[2] < each.cost:
                    longer = _longer_share(each, run[2]) if share == 1 else []
                    each.states, each.controls, each.cost = run
                    each.damping *= 0.1 if share >= 0.5 else 1
                    if each.iterations:
                        left[:] = longer
        for each, cost in zip(batch, before, strict=True):
            if not each.cost < cost:
                _damp(each)
            each.iterations += 1


def _longer_share(attempt: Attempt, cost: float) -> list[float]:
    """If a whole step gained far more than it promised: the vertex of the parabola through it."""
    with np.errstate(all="ignore"):
        bend = 2 - (cost - attempt.cost) / attempt.plan.expected
    return [1 / max(bend, 1 / _LONGEST_SHARE)] if bend < 1 / _LONGER_SHARE else []


def _is_outrun(attempt: Attempt, rival: Attempt, gain: float) -> bool:
    """By a better attempt: too far ahead to catch, or so near that they share an optimum."""
    if not rival.cost < attempt.cost:
        return False
    apart = attempt.controls - rival.controls
    distance = np.einsum("ki,kij,kj->", apart, attempt.plan.curvatures, apart)
    is_hopeless = attempt.iterations > 2 and attempt.cost - _HOPELESS * abs(gain) > rival.cost
    return bool(is_hopeless or abs(distance) < _SAME * abs(rival.cost))


def _judge(attempt: Attempt, rival: Attempt, stop: Stop) -> None:
    """Whether the attempt is over, now that it has a plan for its latest run."""
    gain, cost = -float(attempt.plan.expected), attempt.cost
    if not attempt.iterations:
        return
    is_undamped = attempt.damping < _LEAST_DAMPING
    # At a cost of exactly zero, the derivatives are those of a point just beside it.
    least = np.finfo(attempt.plan.expected.dtype).tiny ** 0.4 if cost == 0 else 0
    has_converged = abs(gain) <= stop.tolerance * abs(cost) + least
    if np.isinf(cost) or (is_undamped and (has_converged or _is_outrun(attempt, rival, gain))):
        attempt.is_done = True
    elif attempt.iterations > stop.iterations:
        attempt.is_done = True
        attempt.doubt = f"had not converged after {stop.iterations} iterations"


def _damp(attempt: Attempt) -> None:
    gain = -attempt.plan.expected
    is_noise = 0 <= gain <= _ROUND_OFF * np.finfo(gain.dtype).eps * abs(attempt.cost)
    attempt.damping = max(10 * attempt.damping, _LEAST_DAMPING)
    attempt.is_done = bool(is_noise or attempt.damping > _MOST_DAMPING)
    if attempt.is_done and not np.isfinite(gain):
        attempt.doubt = "met a derivative of the model or the cost that is NaN or infinite"
