"""Gauss-Newton descent from many first guesses, a few at a time."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from .._base.tree import updated
from .._problem.controls import relaxed
from .._problem.ensemble import Ensemble, Policy, run_ensemble
from .._problem.plant import Plant
from .._reduction.subspace import Subspace
from .newton import Plan, Step, follow, improve

_SHARES = 1.0, 0.5, 0.25, 0.1, 0.03, 0.01  # of a step, tried in turn
_FIRST_SHARES = 1.0, 0.3, 0.0  # all tried: a guess need not obey the model, and has no cost yet
_LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e4
_ROUND_OFF = 1e3  # in units of the last place: a gain that the cost's own noise can hide
_HOPELESS = 30  # a guess is dropped when this many more of its steps would not catch the best


class Stop(NamedTuple):
    tolerance: float
    iterations: int


@dataclasses.dataclass
class Attempt:
    """The descent from one first guess, for one start."""

    start: int  # its row
    states: np.ndarray
    controls: np.ndarray
    cost: float = np.inf
    plan: Any = None
    damping: float = 0.0
    iterations: int = 0
    is_done: bool = False
    doubt: str = ""


@dataclasses.dataclass(frozen=True)
class Descent:
    plant: Plant
    space: Subspace
    starts: np.ndarray
    lanes: int  # attempts in a batch: one number, so that one compilation serves all
    with_values: bool

    @property
    def policy(self) -> Policy:
        return Partial(follow, self.space.duals, relaxed(self.plant.controls))

    def best(self, attempts: list[Attempt], stop: Stop, bar: Any = None) -> list[Attempt]:
        """Carry every attempt to its end. Returns the best for each start."""
        while batch := [each for each in attempts if not each.is_done][: self.lanes]:
            self._plan(batch)
            for each in batch:
                rival = min(other.cost for other in attempts if other.start == each.start)
                _judge(each, rival, stop)
            self._search([each for each in batch if not each.is_done])
            if bar is not None:
                bar.update(
                    len(self.starts) - len({a.start for a in attempts if not a.is_done}) - bar.n
                )
        return [
            min((each for each in attempts if each.start == start), key=lambda each: each.cost)
            for start in range(len(self.starts))
        ]

    def _plan(self, batch: list[Attempt]) -> None:
        runs = self._stacked([(each.states, each.controls, each.damping) for each in batch])
        plans = jax.device_get(improve(self.plant, self.space, *runs, self.with_values))
        for lane, each in enumerate(batch):
            each.plan = jax.tree.map(lambda leaf, lane=lane: leaf[lane], plans)

    def _search(self, batch: list[Attempt]) -> None:
        """Shorten each step until it gains. Where none does, damp the next."""
        waiting = {id(a): list(_SHARES if a.iterations else _FIRST_SHARES) for a in batch}
        failed = dict.fromkeys(waiting, True)
        while active := [each for each in batch if waiting[id(each)]]:
            shares = [waiting[id(each)].pop(0) for each in active]
            runs = self.run([a.start for a in active], [a.plan for a in active], shares)
            for lane, (each, cost) in enumerate(zip(active, runs.totals, strict=False)):
                if cost < each.cost:
                    each.states, each.controls, each.cost = (
                        runs.states[lane],
                        runs.controls[lane],
                        cost,
                    )
                    failed[id(each)] = False
                    each.damping *= 0.1 if shares[lane] >= 0.5 else 1
                    waiting[id(each)] *= not each.iterations
        for each in batch:
            if failed[id(each)]:
                _damp(each)
            each.iterations += 1

    def run(self, starts: list[int], plans: list[Plan], shares: list[float]) -> Ensemble:
        steps = [Step(updated(plan, values=None), s) for plan, s in zip(plans, shares, strict=True)]
        return run_ensemble(
            self.plant, self.policy, self._stacked(list(self.starts[starts])), self._stacked(steps)
        )

    def _stacked(self, trees: list[Any]) -> Any:
        padded = trees + trees[-1:] * (self.lanes - len(trees))
        return jax.tree.map(lambda *leaves: np.asarray(leaves, float), *padded)


def _judge(attempt: Attempt, rival: float, stop: Stop) -> None:
    """Whether the attempt is over, now that it has a plan for its latest run."""
    gain, cost = -float(attempt.plan.expected), attempt.cost
    if not attempt.iterations:
        return
    is_undamped = attempt.damping < _LEAST_DAMPING
    if np.isinf(cost) or (is_undamped and 0 <= gain <= stop.tolerance * abs(cost)):
        attempt.is_done = True
    elif is_undamped and attempt.iterations > 2 and cost - _HOPELESS * abs(gain) > rival:
        attempt.is_done = True
    elif attempt.iterations > stop.iterations:
        attempt.is_done, attempt.doubt = (
            True,
            f"had not converged after {stop.iterations} iterations",
        )


def _damp(attempt: Attempt) -> None:
    gain = -attempt.plan.expected
    is_noise = 0 <= gain <= _ROUND_OFF * np.finfo(gain.dtype).eps * abs(attempt.cost)
    attempt.damping = max(10 * attempt.damping, _LEAST_DAMPING)
    attempt.is_done = bool(is_noise or attempt.damping > _MOST_DAMPING)
    if attempt.is_done and not np.isfinite(gain):
        attempt.doubt = "met a derivative of the model or the cost that is NaN or infinite"
