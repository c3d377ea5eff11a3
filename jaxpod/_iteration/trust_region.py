"""Damped policy iteration: try a stage of rounds, validate it, and keep it or undo it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.compiling import compiled, repeated
from .._base.devices import on_device
from .._base.monitor import Monitor
from .._base.padding import padded, trimmed
from .._base.tree import Array, Index, Scalar, is_traced, select
from .._laws.report import NOTICEABLE
from .._stepping.panelwise import panelwise
from .closed_loop import ClosedLoop
from .draws import Draws
from .evaluation import Lookahead, Runs
from .exploration import Exploration
from .rounds import Learner, Lesson, Orders, Round, evaluated, improved, ordered, studied
from .validation import Validation


class Training(NamedTuple):
    """The state of the iteration."""

    learner: Learner
    best: Validation  # of the law to deliver
    damping: Scalar  # η in (5), over the estimated gap
    learning_rate: Scalar
    rounds: Index  # so far, whether they were kept or undone
    has_converged: Array | np.bool_
    was_undone: Array | np.bool_ = np.False_  # the last stage


class PolicyIteration(NamedTuple):
    """The settings of the iteration. They are all traced, so new ones compile nothing."""

    key: Array
    goal: Scalar  # a gap that is good enough
    is_lq: Array | np.bool_  # The Riccati law is then optimal wherever it keeps the bounds.
    patience: Scalar = 1.0  # the fewest stages without a gain that halve the learning rate
    lookahead: Scalar = np.inf  # horizons in which the costate fades by e, at a gap of one
    exploration: Exploration | None = None
    learning_rate: Scalar = 0.012  # the first. Half of it takes more stages to the same gap.
    least_rate: Scalar = 1e-4  # Even a steep cost no longer upsets the fit at this.
    damping: Scalar = 4.0  # the least, as a multiple of the estimated gap
    most_damping: Scalar = 64.0  # Beyond this, what is left of a step is lost in the fit's noise.
    progress: Scalar = 0.1  # of the estimated gap: a stage that gains less has stalled
    slack: Scalar = 0.0  # of the cost: a stage that loses less is kept, as is one within the noise
    usual: Scalar = 80.0  # rounds. After these ever more is asked of a stage, so a crawl ends too.

    def begin(self, closed: ClosedLoop, runs: int) -> Training:
        """Make the state before any stage. Its first law is yet to be validated."""
        network = closed.policy.core.network
        learner, unknown = Learner.of(closed, network, runs), Validation.of(closed, network, runs)
        numbers = np.float64(self.damping), np.float64(self.learning_rate), np.int32(0)
        return Training(learner, unknown, *numbers, np.False_)

    def resume(self, closed: ClosedLoop, last: Training) -> Training:
        """Carry on from the policy as it stands, on a problem that may have changed a little."""
        first = self.begin(closed, len(last.best.costs))
        fit = first.learner.fit._replace(moments=last.learner.fit.moments)
        return first._replace(learner=first.learner._replace(fit=fit), rounds=last.rounds)

    def carry_on(self, closed: ClosedLoop, last: Training) -> Training:
        """Likewise, but with the replay buffer too, since the change is slight."""
        first = self.resume(closed, last)
        learner = last.learner._replace(fit=first.learner.fit, average=first.learner.average)
        return first._replace(learner=learner)

    def judged(
        self, before: Training, learner: Learner, new: Validation, rounds: Index
    ) -> Training:
        """Keep or undo a stage, as a trust region does, and adapt the next one to that."""
        gains = before.best.gains_of(new)
        gain, noise = gains.mean(), 2 * gains.std() / len(gains) ** 0.5
        is_kept, best = gain >= -jnp.fmax(noise, self.slack), select(gain > 0, new, before.best)
        worthwhile = jnp.minimum(self.progress * best.gap, 2 * self.goal)
        worthwhile *= jnp.maximum(before.learner.rounds / (self.usual * self.patience), 1) ** 2
        has_stalled = (rounds > 0) & ~(gain > worthwhile)
        # While much is left to gain, a stall is more likely a step too long than the end.
        patience = self.patience * (1 + jnp.minimum(best.gap / NOTICEABLE, 1))
        halvings = jnp.where(has_stalled, 1, -0.5 * (rounds > 0)) / patience
        learning_rate = jnp.minimum(before.learning_rate * 0.5**halvings, self.learning_rate)
        factor = jnp.where(is_kept, jnp.where(has_stalled, 2, 0.5), 4)
        damping = jnp.clip(factor * before.damping, self.damping, self.most_damping)
        is_still = has_stalled & is_kept & (jnp.abs(gains).mean() < self.progress * self.goal)
        # The estimate rests on a rough curvature, so a stage that gains little must confirm it.
        is_within = (best.gap <= self.goal / 2) & (rounds > 0) & ~(gain > self.goal)
        has_converged = is_within | (best.gap == 0) | is_still | (learning_rate < self.least_rate)
        # Only the mean of the fits is validated. If two stages fail from the last, it is at fault.
        fit, mean = before.learner.fit, before.learner.average
        fit = fit._replace(network=select(before.was_undone, mean, fit.network))
        undone = before.learner._replace(fit=fit)
        return Training(
            learner=jax.lax.cond(is_kept, lambda: learner, lambda: undone),
            best=best,
            damping=jnp.where(rounds > 0, damping, before.damping),
            learning_rate=learning_rate,
            rounds=before.rounds + rounds,
            has_converged=has_converged,
            was_undone=~is_kept & (rounds > 0),
        )


STAGE = 4  # rounds between validations


class _Progress(NamedTuple):
    """The state of a stage."""

    learner: Learner
    found: Validation  # by the last round, but for the `reach` of them all
    done: Index


def stage(
    iteration: PolicyIteration, closed: ClosedLoop, training: Training, rounds: Index
) -> Training:
    """Make so many rounds and then a validation.

    Only one of a round's four programs depends on the model, so a new f compiles no other. The
    host queues them up, and waits for none.
    """
    bare = closed.without_model()

    def advance(_: Index, state: _Progress) -> _Progress:
        settings, orders = _begun(iteration, bare, training, rounds, state)
        state, lesson = _studied(
            bare, state, settings, orders, *evaluated(closed, settings, orders)
        )
        learner = state.learner
        fit, average = improved(learner.fit, learner.average, learner.examples, lesson)
        return state._replace(learner=learner._replace(fit=fit, average=average))

    first = _Progress(training.learner, training.best, jax.device_put(np.int32(0)))
    last = repeated(rounds + 1 if is_traced(rounds) else int(rounds) + 1, advance, first)
    return _judged(iteration, training, last.learner, last.found, rounds)


@compiled()
def _begun(
    iteration: PolicyIteration,
    closed: ClosedLoop,
    training: Training,
    rounds: Index,
    state: _Progress,
) -> tuple[Round, Orders]:
    steps, best, is_validation = closed.length, training.best, jnp.equal(state.done, rounds)
    # Most runs stop once they have settled. The first round keeps the late steps in order.
    length = jnp.where(is_validation | (state.done == 0), steps, best.length)
    decay = jnp.exp(-best.gap / (iteration.lookahead * steps.astype(float)))
    # Every validation has the same key, so that all meet the same disturbances.
    stream = jnp.where(is_validation, 0, 1 + training.rounds + state.done)
    settings = Round(
        is_validation=is_validation,
        lookahead=Lookahead(length, jnp.where(is_validation, 1, decay)),
        learning_rate=training.learning_rate,
        # As in Levenberg and Marquardt's method, it vanishes with what is left to gain.
        damping=jnp.where(is_validation, 0, training.damping * best.gap),
        exploration=iteration.exploration,
        is_lq=iteration.is_lq,
        incumbent=best.network,
    )
    key = jax.random.fold_in(iteration.key, stream)
    return settings, ordered(closed, state.learner, settings, key)


@compiled()
def _studied(
    closed: ClosedLoop, state: _Progress, settings: Round, orders: Orders, draws: Draws, runs: Runs
) -> tuple[_Progress, Lesson]:
    learner, found, lesson = studied(closed, state.learner, settings, orders, draws, runs)
    reach = jnp.maximum(found.reach, jnp.where(state.done > 0, state.found.reach, 0))
    return _Progress(learner, found._replace(reach=reach), state.done + 1), lesson


_judged = compiled()(PolicyIteration.judged)


def iterate(
    iteration: PolicyIteration,
    closed: ClosedLoop,
    training: Training,
    most: int,
    monitor: Monitor,
    share: float,
) -> tuple[Training, list[float]]:
    """Make stages until they converge, or the `most` rounds or that `share` of the time run out.

    Also returns the best law's mean cost, before the first stage and after each.
    """
    steps, costs = closed.system.steps, []
    iteration, closed, training = _on_device(iteration, closed, training)
    while True:
        best, rounds, has_converged = jax.device_get(
            (training.best, training.rounds, training.has_converged)
        )
        costs.append(float(best.costs.mean()))
        monitor.show(costs[-1], float(best.gap))
        if has_converged or rounds >= most or not monitor.has_time(monitor.pace, share):
            best = trimmed(best, steps)
            return training._replace(best=best, rounds=rounds, has_converged=has_converged), costs
        began = monitor.spent()
        training = stage(iteration, closed, training, np.int32(min(STAGE, most - rounds)))
        jax.block_until_ready(training)
        monitor.pace = monitor.spent() - began


def validated(iteration: PolicyIteration, closed: ClosedLoop, training: Training) -> Training:
    """Validate the present law without a round, and take it as the best if it is."""
    iteration, there, training = _on_device(iteration, closed, training)
    training = stage(iteration, there, training, np.int32(0))
    return training._replace(best=trimmed(jax.device_get(training.best), closed.system.steps))


def _on_device(iteration: PolicyIteration, closed: ClosedLoop, training: Training) -> tuple:
    """Pad what a stage takes, and give every number a strong type, so that it compiles once."""
    iteration = jax.tree.map(lambda x: np.float64(x) if type(x) is float else x, iteration)
    closed = closed._replace(system=closed.system.with_plant(panelwise))
    return on_device(padded((iteration, closed, training), closed.system.steps))
