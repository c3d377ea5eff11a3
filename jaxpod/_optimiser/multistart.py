"""Several descents from each start, which take turns until the best is known."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.compiling import compiled
from .._base.devices import on_cpu, on_device
from .._base.padding import padded, trimmed
from .._base.tree import Array, stacked, unstacked, updated
from .descent import SAME, Attempt, Stop, descend, distance
from .guesses import Guess
from .newton import Landscape, Plan

_TURN = 3  # iterations of one attempt, before it is compared with its rivals again
_APART = 5  # times the distance at which a guess is dropped, since the best moves on afterwards
_SIGHTS = 0.25, 0.4, 0.55, 0.7  # shares of the horizon
_GLANCE = Stop(tolerance=np.float64(1e-3), iterations=np.int32(6))  # at each of those


class Optimum(NamedTuple):
    """The best run from one start. If no finite run was found, the cost is infinite."""

    plan: Plan
    cost: float  # on the optimiser's partition
    doubt: str
    has_rivals: bool  # another guess ended in another valley
    excess: float = 0.0  # the most by which it passes a limit, in that limit's unit
    price: float = 0.0  # what it would save if every limit were wider by its unit, to first order
    has_crept: bool = False  # so that its descent went over to second-order steps

    @property
    def has_converged(self) -> bool:
        return not self.doubt

    @property
    def run(self) -> Guess:
        return self.plan.states, self.plan.controls


def best_of(
    landscape: Landscape, starts: np.ndarray, guesses: list[list[Guess]], stop: Stop, display: Any
) -> list[Optimum]:
    """Let the guesses of each start take turns to descend, and return the best of each."""
    descents, rows = _descender(landscape), [r for r, g in enumerate(guesses) for _ in g]
    attempts = [
        _attempt(start, guess) for start, own in zip(starts, guesses, strict=True) for guess in own
    ]

    def peers(row: int) -> list[int]:
        """List a start's attempts, the best first."""
        return sorted((i for i, r in enumerate(rows) if r == row), key=lambda i: attempts[i].cost)

    plans, limit = {}, 0
    while limit < stop.iterations and (
        busy := [i for i, a in enumerate(attempts) if not a.is_done]
    ):
        limit = min(limit + max(_TURN, limit // 4), int(stop.iterations))
        pairs = [(attempts[i], attempts[peers(rows[i])[0]]) for i in busy]
        turn = Stop(np.float64(stop.tolerance), np.int32(limit))
        for i, found in zip(busy, descents(pairs, turn), strict=True):
            attempts[i], plans[i] = found
        if display is not None:
            display.update()
    return [
        _optimum(landscape, attempts[best], plans[best], [attempts[i] for i in others], stop)
        for best, *others in map(peers, range(len(starts)))
    ]


def lengthened(landscape: Landscape, start: Array, guesses: list[Guess]) -> list[Guess]:
    """Improve guesses while looking only a short way ahead, and then ever further.

    Over a long horizon an unstable model has many local optima: a pole may fall once, or twice,
    before it is caught. Settling the early steps first keeps clear of those.
    """
    for sight in _SIGHTS:
        pairs = [(_attempt(start, guess),) * 2 for guess in guesses]
        found = _descender(updated(landscape, sight=np.float64(sight)))(pairs, _GLANCE)
        guesses = [(attempt.states, attempt.controls) for attempt, _ in found]
    return guesses


def planned(landscape: Landscape, run: Guess) -> Plan:
    """Give the plan at a run, without taking its step."""
    attempt = _attempt(run[0][0], run)
    return _descender(landscape)([(attempt, attempt)], Stop(np.float64(0), np.int32(0)))[0][1]


def _attempt(start: Array, guess: Guess) -> Attempt:
    return Attempt(*(np.asarray(part, float) for part in (start, *guess)))


def _descender(landscape: Landscape) -> Callable[[list, Stop], list[tuple[Attempt, Plan]]]:
    """Give a function that carries some attempts on, each beside its rival.

    They run in turn on a CPU, where an idle lane costs as much as a busy one; else at once.
    """
    steps = landscape.system.steps
    landscape = on_device(padded(landscape, steps))

    def descents(pairs: list, stop: Stop) -> list[tuple[Attempt, Plan]]:
        pairs = padded(pairs, steps)
        if on_cpu() or not pairs:
            found = jax.device_get([descend(landscape, own, rival, stop) for own, rival in pairs])
        else:
            owns, rivals = stacked((pairs * 2)[: 2 ** (len(pairs) - 1).bit_length()])
            found = unstacked(jax.device_get(_side_by_side(landscape, owns, rivals, stop)))
        return trimmed(found[: len(pairs)], steps)

    return descents


@compiled()
def _side_by_side(landscape: Landscape, owns: Attempt, rivals: Attempt, stop: Stop) -> tuple:
    return jax.vmap(descend, (None, 0, 0, None))(landscape, owns, rivals, stop)


def _optimum(
    landscape: Landscape, attempt: Attempt, plan: Plan, others: list[Attempt], stop: Stop
) -> Optimum:
    doubt = "" if attempt.is_done else f"had not converged after {stop.iterations} iterations"
    if np.isfinite(attempt.cost) and not np.isfinite(plan.expected):
        doubt = "met a derivative of the model or the cost that is NaN or infinite"
    if not attempt.is_done:  # Its last step has been taken already.
        memories = landscape.system.memories(attempt.controls)
        run = {"states": attempt.states, "controls": attempt.controls, "memories": memories}
        plan = updated(plan, **run, steps=0 * plan.steps)
    if np.isinf(attempt.cost):  # Its run is still the guess, which may have begun elsewhere.
        plan = updated(plan, states=np.vstack([attempt.start, plan.states[1:]]))
    with np.errstate(all="ignore"):
        apart = [distance(plan, each, attempt) / SAME for each in others if np.isfinite(each.cost)]
    return Optimum(plan, float(attempt.cost), doubt, bool(max(apart, default=0) > _APART))
