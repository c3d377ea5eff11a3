"""The host's part in policy iteration: how fast each stage learns, and when to stop."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..._base.randomness import key_for
from ..._base.tree import Scalar, unstacked, updated
from ..._objective.controls import Finite
from .evaluation import Lookahead
from .reduced import Reduced
from .rounds import Iteration, Progress, Round, stage

_ROUNDS = 4  # of a stage, which then ends with a validation
_FIRST_RATE = 0.012  # Half this takes more stages to reach the same gap.
_LAST_RATE = _FIRST_RATE / 10  # After four halvings of the rate, what is left to gain is noise.
_GOOD_ENOUGH = 1.5e-4  # an estimated gap: far below the promised 0.1%, since it is only a mean
SLOW_GOAL = 1e-3  # likewise, where a round takes seconds
_EXACT = 1e-5  # A first law this good is kept, as a network could only add its own noise.
_GAIN = 0.1  # of the estimated gap: a stage that gains less has stalled
# After so many stages, an estimated gap that stays above this marks the family as hard.
_HARD, _PATIENCE = 0.01, 6
_RARE_RATES = np.geomspace(4e-3, 6e-4, 12)
# The rates of a brief design; and how many times in a horizon its costate fades by e, since
# where LQR goes astray, a fitted model's gradients are not to be trusted far ahead.
_BRIEF_RATES, _BRIEF_LOOKS = (6e-3, 3e-3, 1.5e-3, 7e-4), 4
_UPSET = 0.02  # a change of score, in the last small steps, that is no mere noise
_ASTRAY, _ASTRAY_STAGES = 0.2, 16  # an estimated gap; and the most stages to get below it


class Validation(NamedTuple):
    """How a law does from the held-back starts, on the reduced model."""

    progress: Progress
    fade: Scalar  # that of the law's `Scales`
    gap: float  # their mean, as (7) estimates it
    score: float = np.inf  # it moves by the mean relative change in their costs

    def scored(self, unit: float) -> "Validation":
        costs = np.asarray(self.progress.costs, float)
        return self._replace(score=float(np.arcsinh(costs / unit).mean()))


class Training(NamedTuple):
    state: Iteration
    history: tuple[Validation, ...] = ()  # of the first law, and after each stage
    unit: float = 0.0  # a cost that is small among the family's
    rounds: int = 0  # so far
    is_hard: bool = False  # the rounds are stuck far from any optimum, or once were
    has_settled: bool = True
    reach: np.ndarray = np.zeros(())  # at each step, the furthest of the last stage's runs

    @property
    def best(self) -> Validation:
        return min(self.history, key=lambda each: each.score)


class Trainer(NamedTuple):
    """What stays the same from one stage to the next."""

    reduced: Reduced
    runs: int
    most: int  # rounds
    seed: int
    bar: Any
    goal: float = _GOOD_ENOUGH  # an estimated gap

    def staged(self, training: Training, rate: float, decay: float = 1.0) -> Training:
        """Run one stage, and read its validations. The first stage begins with one, too."""
        steps, history = len(self.reduced.decay), training.history
        if history and training.rounds + _ROUNDS > self.most:
            return training._replace(has_settled=False)
        is_validation = np.array([not history, *[False] * (_ROUNDS - 1), True])
        # Most runs stop once they have settled. The first round keeps the late steps in order.
        short = training.best.progress.length if history else steps
        lengths = np.array([steps, *[short] * (_ROUNDS - 1), steps], np.int32)
        # Every validation has the same key, so that all meet the same targets and disturbances.
        streams = np.where(is_validation, 0, 1 + training.rounds + np.arange(_ROUNDS + 1))
        rates = np.full(_ROUNDS + 1, float(rate * (self.most > 0)))
        lookahead = Lookahead(lengths, np.where(is_validation, 1.0, decay))
        rounds = Round(key_for(self.seed, streams), rates, lookahead, is_validation)
        state, progress = stage(self.reduced, training.state, rounds)
        progress = jax.device_get(progress)
        self.bar.update(_ROUNDS)
        found = [
            each for each, is_so in zip(unstacked(progress), is_validation, strict=True) if is_so
        ]
        history += tuple(map(self.validation, found))
        # The first law's costs may be too large by orders of magnitude, so the best law's count.
        unit = 0.1 * min(float(np.median(np.abs(each.progress.costs))) for each in history) or 1.0
        history = tuple(each.scored(unit) for each in history)
        rest = training.rounds + _ROUNDS, training.is_hard, True, progress.reach.max(axis=0)
        training = Training(state, history, unit, *rest)
        if state.mentor is None:
            return training
        return training._replace(state=state._replace(mentor=training.best.progress.policy))

    def validation(self, progress: Progress) -> Validation:
        reduced = self.reduced
        is_finite_set = isinstance(reduced.plants.controls, Finite)
        gap = np.where(progress.is_lost, 0, np.minimum(progress.gaps, 1)).mean()
        gap = min(gap, _HARD / 2) if is_estimate_noisy(reduced) else gap
        # Where LQR is optimal, rounds could only learn the reduced model's errors.
        is_interpolated = reduced.spline is not None and reduced.spline.parameters > 0
        is_lqr = reduced.plants.is_linear_quadratic and not (is_finite_set or is_interpolated)
        gap = 0.0 if is_lqr and not progress.is_saturated else gap
        # A lost run is worth more rounds, but need not mean a hard family: it may be past saving.
        gap += _HARD / 2 * progress.is_lost.any()
        return Validation(progress, np.asarray(reduced.scales.fade, float), float(gap))


def is_estimate_noisy(reduced: Reduced) -> bool:
    """Tell whether chance or kinks inflate the estimated gap, by more than a network can fit."""
    is_rough = reduced.plants.penalty is not None or isinstance(reduced.plants.controls, Finite)
    return is_rough or reduced.family.disturbance is not None


def train(trainer: Trainer, training: Training) -> Training:
    """Run stages of Howard's iteration until the held-back starts stop gaining, or prove hard."""
    is_blank = not np.asarray(training.state.fit.network[-1]).any()
    rate = _FIRST_RATE
    training = trainer.staged(training._replace(history=()), rate)
    if is_blank and training.history[0].gap <= _EXACT:
        return training._replace(history=training.history[:1])
    while training.has_settled and training.best.gap > trainer.goal:
        *earlier, latest = training.history
        best = training._replace(history=tuple(earlier)).best
        # Ever more is asked of a stage, so that a slow crawl ends too.
        worthwhile = _GAIN * min(best.gap, _HARD) * max(1, len(earlier) / 20) ** 2
        rate /= 1 + (best.score - latest.score < worthwhile)
        lately = min(each.score for each in earlier[:-2] or earlier) - training.best.score
        is_stuck = len(earlier) >= _PATIENCE and lately < training.best.gap / 2
        is_far = min(each.gap for each in training.history) > _HARD
        if is_blank and is_far and (is_stuck or rate <= _LAST_RATE):
            return training._replace(is_hard=True)
        if rate <= (_LAST_RATE if training.state.mentor is None else _RARE_RATES[0]):
            break
        training = trainer.staged(training, rate)
    if is_blank and training.state.mentor is not None:  # Rare routes take long to be met.
        return at_rates(trainer, training, _RARE_RATES)
    return training


def at_rates(trainer: Trainer, training: Training, rates: Any, decay: float = 1.0) -> Training:
    """Make a stage at each rate in turn, unless the goal is reached sooner."""
    for rate in rates:
        if not training.history or training.best.gap > trainer.goal:
            training = trainer.staged(training, rate, decay)
    return training


def briefly(trainer: Trainer, training: Training) -> Training:
    """Make a few stages at falling rates, on a model that will be renewed under the new law."""
    blank, reduced = training, trainer.reduced
    short, rates = max(1 - _BRIEF_LOOKS / len(reduced.decay), 0.9), _BRIEF_RATES
    decay = short if reduced.scales.fade else 1.0
    training = trainer.staged(training, rates[0], decay)
    if not np.asarray(blank.state.fit.network[-1]).any():
        if (first := training.history[0]).gap <= _EXACT:
            return training._replace(history=(first,))
        if first.gap + first.progress.is_lost.mean() > _ASTRAY:  # LQR must give way far out.
            scales, decay = updated(reduced.scales, fade=np.float64(1)), short
            trainer, training = trainer._replace(reduced=updated(reduced, scales=scales)), blank
            training = trainer.staged(training, rates[0], decay)
    # A law that has yet to find its way would show the full model nothing of use.
    for _ in range(_ASTRAY_STAGES):
        if training.history[-1].gap > _ASTRAY:
            training = trainer.staged(training, rates[0], decay)
    if decay == 1:  # With whole gradients the rounds go on gaining, as long as the rate stays high.
        training = at_rates(trainer._replace(goal=_HARD), training, np.repeat(rates[:2], 4))
    return at_rates(trainer._replace(goal=_GOOD_ENOUGH), training, rates[1:], decay)


def adjusted(trainer: Trainer, training: Training, first: float = _FIRST_RATE / 6) -> Training:
    """Follow a small change in the problem, and end at a rate so low that little noise is left."""
    fit = training.state.fit._replace(network=training.best.progress.policy)
    state = training.state._replace(fit=fit, rounds=np.int32(0))
    training = training._replace(state=state, history=())
    for rate in np.geomspace(first, _FIRST_RATE / 100, 10):
        training = trainer.staged(training, rate)
    return training


def polished(trainer: Trainer, training: Training) -> Training:
    """Adjust ever more gently until the score is steady: a steep penalty can upset the fit."""
    for first in _FIRST_RATE / np.array([6, 15, 25, 40]):
        training = adjusted(trainer, training, first)
        if np.ptp([each.score for each in training.history]) < _UPSET:
            break
    return training
