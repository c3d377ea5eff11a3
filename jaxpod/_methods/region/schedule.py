"""The host's part in policy iteration: how fast each stage learns, and when to stop."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..._base import network
from ..._base.network import Network
from ..._base.randomness import key_for
from ..._base.tree import unstacked
from ..._objective.controls import Finite
from .evaluation import Lookahead
from .reduced import Reduced
from .rounds import Iteration, Progress, Round, begin, stage

_ROUNDS = 4  # of a stage, which then ends with a validation
_FIRST_RATE = 0.012  # Half this takes more stages to reach the same gap.
_LAST_RATE = (
    _FIRST_RATE / 10
)  # After four stalls, each of which halves the rate, what is left is noise.
_GOOD_ENOUGH = 1e-4  # an estimated gap: a tenth of the promised one, since it is only a mean
_EXACT = 1e-5  # A first law this good is kept, as a network could only add its own noise.
_GAIN = 0.1  # of the estimated gap: a stage that gains less has stalled
# Smooth families are far below this estimated gap after so many stages. Chaotic ones are not.
_HARD, _PATIENCE = 0.01, 6
_HARD_STAGES, _HARD_LAST_RATE, _HARD_WIDTH = 80, 3.3e-4, 128


class Validation(NamedTuple):
    """How a law does from the held-back starts, on the reduced model."""

    progress: Progress
    score: float  # it moves by the mean relative change in their costs
    gap: float  # their mean, as (7) estimates it


class Training(NamedTuple):
    state: Iteration
    history: tuple[Validation, ...]  # of the first law, and after each stage
    unit: float  # a cost that is small among the family's
    rounds: int = 0  # so far
    is_hard: bool = False  # it needed the wider network
    has_settled: bool = True
    reach: np.ndarray = np.zeros(())  # at each step, the furthest of the last stage's runs

    @property
    def best(self) -> Validation:
        return min(self.history, key=lambda each: each.score)


def train(reduced: Reduced, policy: Network, runs: int, most: int, seed: int, bar: Any) -> Training:
    """Run stages of Howard's iteration until the held-back starts stop gaining."""
    reduced = jax.device_put(reduced)

    def staged(training: Training, rate: float, decay: float = 1.0) -> Training:
        if training.history and training.rounds + _ROUNDS > most:
            return training._replace(has_settled=False)
        bar.update(_ROUNDS)
        return _staged(reduced, training, rate * (most > 0), decay, seed)

    rate = _FIRST_RATE
    training = staged(Training(begin(reduced, policy, runs), (), 0.0), rate)
    if training.history[0].gap <= _EXACT and not policy[-1].any():
        return training._replace(history=training.history[:1])
    while training.has_settled and training.best.gap > _GOOD_ENOUGH:
        *earlier, latest = training.history
        best = training._replace(history=tuple(earlier)).best
        # Ever more is asked of a stage, so that a slow crawl ends too.
        worthwhile = _GAIN * min(best.gap, _HARD) * max(1, len(earlier) / 10) ** 2
        rate /= 1 + (best.score - latest.score < worthwhile)
        is_slow = training.best.gap > _HARD and policy[0].shape[1] < _HARD_WIDTH
        if is_slow and (len(earlier) >= _PATIENCE or rate <= _LAST_RATE):
            break
        if rate <= _LAST_RATE:
            return training
        training = staged(training, rate)
    else:
        return training

    # A wider network starts afresh. Looking only a short way ahead at first, it commits to fewer
    # costly routes.
    wider = network.blank([len(policy[0]) - 1, *[_HARD_WIDTH] * 3, policy[-1].shape[1]], seed)
    shortest = min(6 / training.best.progress.length, 0.5)
    training = training._replace(state=begin(reduced, wider, runs), is_hard=True)
    for share in np.linspace(0, 2, _HARD_STAGES):
        rate = np.interp(share, [1, 2], [_FIRST_RATE, _HARD_LAST_RATE])
        training = staged(training, rate, 1 - shortest * max(1 - share / 1.2, 0))
    return training


def _staged(reduced: Reduced, training: Training, rate: float, decay: float, seed: int) -> Training:
    """Run one stage, and read its validations. The first stage begins with one, too."""
    steps, history = len(reduced.decay), training.history
    is_validation = np.array([not history, *[False] * (_ROUNDS - 1), True])
    # Most runs stop once they have settled. The first round keeps the late steps in order.
    short = training.best.progress.length if history else steps
    lengths = np.array([steps, *[short] * (_ROUNDS - 1), steps], np.int32)
    # Every validation has the same key, so that all meet the same targets and disturbances.
    keys = key_for(seed, np.where(is_validation, 0, 1 + training.rounds + np.arange(_ROUNDS + 1)))
    lookahead = Lookahead(lengths, np.where(is_validation, 1.0, decay))
    settings = Round(keys, np.full(_ROUNDS + 1, float(rate)), lookahead, is_validation)
    state, progress = stage(reduced, training.state, settings)
    progress = jax.device_get(progress)
    found = [p for p, v in zip(unstacked(progress), is_validation, strict=True) if v]
    unit = training.unit or 0.1 * float(np.median(abs(found[0].costs))) or 1.0
    history += tuple(_validation(reduced, each, unit) for each in found)
    if __import__("os").environ.get("V"):
        print(
            training.rounds,
            "rate %.1e" % rate,
            "score %.5f gap %.4f%% lost %d len %d"
            % (history[-1].score, 100 * history[-1].gap, found[-1].is_lost.sum(), found[-1].length),
            "%.2f" % (__import__("time").time() % 1000),
        )
    return training._replace(
        state=state,
        history=history,
        reach=progress.reach.max(axis=0),
        unit=unit,
        rounds=training.rounds + _ROUNDS,
    )


def _validation(reduced: Reduced, progress: Progress, unit: float) -> Validation:
    score = np.arcsinh(np.asarray(progress.costs, float) / unit).mean()
    gaps, is_finite_set = (
        progress.gaps[~progress.is_lost],
        isinstance(reduced.plants.controls, Finite),
    )
    gap = np.minimum(gaps, 1).mean() if len(gaps) else 1.0
    if reduced.family.disturbance is not None or is_finite_set:
        gap = min(gap, _HARD / 2)  # The estimate is then mostly noise, which no network fits.
    # Where LQR is optimal, rounds could only learn the reduced model's errors.
    is_lqr = reduced.plants.is_linear_quadratic and not (is_finite_set or progress.is_saturated)
    return Validation(progress, float(score), 0.0 if is_lqr else float(gap))
