"""One round of policy iteration, in pure functions: draw runs, evaluate the law, improve it."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._base.compiling import compiled
from .._base.devices import MESH, on_cpu
from .._base.network import FitState, Network, for_fit, from_fit, inputs_for_fit
from .._base.randomness import uniforms
from .._base.tree import Array, Index, Scalar, select
from .._laws.family import HELD_BACK
from .._policies.formulas import Features
from .closed_loop import ClosedLoop
from .draws import Draws
from .evaluation import Lookahead, Runs, evaluate
from .exploration import Exploration
from .improvement import (
    Examples,
    admitted_savings,
    cost_scales,
    damped_curvature,
    improve,
    newton_steps,
    typical_curvature,
)
from .sampling import NOMINAL, poorest_of
from .validation import Validation, summary
from .visits import Visits, visits


class Replay(NamedTuple):
    """What is kept of the last rounds' runs, and how the network is fitted to it."""

    rounds: int = 16  # the most that are kept
    examples: int = 32  # from each run; and half as many visits
    steps: int = 100  # of a round's descent, each on two examples for every run
    averaged: int = 6  # The law is the mean of about the last one in so many of the rounds' fits.

    def share(self, rounds: Index) -> Array:
        """Give the share of the buffer to learn from: the later half of so many rounds."""
        return jnp.minimum((rounds + 1) // 2, self.rounds).astype(float) / self.rounds

    def weight(self, rounds: Index) -> Array:
        """Give the next fit's weight in the mean of so many."""
        return jnp.maximum(self.averaged / (self.averaged + rounds), 1 / self.rounds).astype(float)


_REPLAY = Replay()


class Learner(NamedTuple):
    """All that one round hands to the next."""

    fit: FitState  # its network is `for_fit`, as the next is
    average: Network  # of the later rounds' fits. It is the law, as it has less of their noise.
    examples: Examples  # the replay buffer, newest first
    visits: Visits  # likewise
    poorest: Draws  # the quarter of the last fresh starts from which the law did worst
    rounds: Index  # that have been learnt from

    @classmethod
    def of(cls, closed: ClosedLoop, network: Network, runs: int) -> "Learner":
        """Make the state before the first round, with an empty replay buffer."""
        network, size = for_fit(network), len(closed.sampler.destination)
        inputs, features = network[-1].shape[1], len(network[0]) - 1
        count = _REPLAY.rounds * _REPLAY.examples * runs

        def zeros(count: int, *shapes: tuple[int, ...]) -> list[np.ndarray]:
            return [np.zeros((count, *shape)) for shape in shapes]

        rows = zeros(count, (inputs,), (features,), (), (inputs,), (2, inputs), (inputs,))
        known = Examples(Features(rows[0], inputs_for_fit(rows[1]), rows[2]), *rows[3:])
        indices = np.zeros((2, count // 2), np.int32)
        visited = Visits(*indices, *zeros(count // 2, (size,), (inputs,), (size,), (), (), ()))
        samples = closed.sampler.family.samples
        starts = samples[np.arange(runs // 4) % len(samples)]
        poorest = Draws(starts, np.full(len(starts), NOMINAL, np.int32), None)
        return cls(FitState.of(network), network, known, visited, poorest, np.int32(0))


def visited_share(rounds: Index) -> Array:
    """Give the share of a learner's `visits` that later fits should learn from."""
    return _REPLAY.share(jnp.maximum(rounds, 1))


class Round(NamedTuple):
    """The settings of one round."""

    is_validation: Array  # it runs from the validation starts, and the law learns nothing from them
    lookahead: Lookahead
    learning_rate: Scalar
    damping: Scalar
    exploration: Exploration | None
    is_lq: Array | np.bool_
    incumbent: Network  # the best law so far, which a run that explores may follow


def ensemble_size() -> int:
    """Choose how many runs a round makes: enough to keep every device busy."""
    devices = 1 if (mesh := MESH.get()) is None else mesh.size
    return max(HELD_BACK, devices * (32 if on_cpu() else 2048))


class Orders(NamedTuple):
    """What a round draws before its runs."""

    network: Network
    draws: Draws
    for_detours: Array  # these three are uniform numbers
    picks: Array
    offset: Array


def ordered(closed: ClosedLoop, state: Learner, settings: Round, key: Array) -> Orders:
    """Begin a round: choose the law to run, and where from."""
    count, size = 4 * len(state.poorest.starts), state.poorest.starts.shape[1]
    explores = settings.exploration is not None
    pushes = count * (closed.sampler.family.disturbance is not None), closed.system.steps, size
    detours = count * explores, 3 + len(closed.policy.core.scales.control) + size
    batches = _REPLAY.steps * (1 + explores), 2 * count  # A choice of routes takes longer to fit.
    shapes = (3, count), (count, 2 + size), pushes, batches, (), detours
    *for_draws, picks, offset, for_detours = uniforms(key, *shapes)
    draws = closed.sampler.draw(state.poorest, settings.is_validation, *for_draws)
    network = select(settings.is_validation, state.average, state.fit.network)
    network = from_fit(network, len(settings.incumbent[0]) - 1)
    return Orders(network, draws, for_detours, picks, offset)


@compiled()
def evaluated(closed: ClosedLoop, settings: Round, orders: Orders) -> tuple[Draws, Runs]:
    """Evaluate the law along its runs. No other part of a round needs the model."""
    network, draws, incumbent = orders.network, orders.draws, settings.incumbent
    if (exploration := settings.exploration) is not None:
        length = jnp.where(settings.is_validation, 0, settings.lookahead.length)
        draws = exploration.chosen(closed, network, incumbent, draws, length, orders.for_detours)
    return draws, evaluate(closed, network, draws, settings.lookahead, incumbent)


class Lesson(NamedTuple):
    """How a round's fit is to go. Its shapes are the same for most problems."""

    scale: Array  # of the controls
    curvature: Array
    picks: Array
    learning_rate: Scalar
    weight: Array  # of this fit in the average
    is_skipped: Array


def studied(
    closed: ClosedLoop, state: Learner, settings: Round, orders: Orders, draws: Draws, runs: Runs
) -> tuple[Learner, Validation, Lesson]:
    """Remember the Bellman minimisers that a round's runs show, and sum those runs up."""
    exploration, is_validation = settings.exploration, settings.is_validation
    count, (network, *_, picks, offset) = len(draws.starts), orders
    curvature = damped_curvature(closed, runs, settings.damping)
    minimisers, savings = newton_steps(closed, runs, curvature)
    if not closed.policy.only_clips:
        admitted = admitted_savings(closed, draws.scenarios, runs, curvature, minimisers)
        savings = jnp.minimum(savings, admitted)
    savings = jnp.where(closed.steps[None] < settings.lookahead.length, savings, 0)
    emphasis: Scalar = 1.0
    if exploration is not None:
        runs, savings, emphasis = exploration.credited(draws, runs, savings)
    gaps = savings.sum(axis=1) / cost_scales(runs)[:, 0]

    def remember(state: Learner) -> Learner:
        everything = Examples.of(closed, runs, minimisers, curvature, emphasis)
        new = everything.drawn(runs, savings, _REPLAY.examples * count, offset)
        known = jax.tree.map(_remembered, new, state.examples)
        poorest = poorest_of(state.poorest, draws, gaps)
        return state._replace(examples=known, poorest=poorest, rounds=state.rounds + 1)

    visited = visits(closed, draws.scenarios, runs, _REPLAY.examples * count // 2, offset)
    visited = jax.tree.map(_remembered, visited, state.visits)
    # The validation starts are always the same, so they serve only for want of others.
    is_fresh = ~is_validation | (state.rounds == 0)
    state = state._replace(visits=select(is_fresh, visited, state.visits))
    state = jax.lax.cond(is_validation, lambda same: same, remember, state)
    lesson = Lesson(
        scale=closed.policy.core.scales.control,
        curvature=typical_curvature(closed, curvature),
        picks=_REPLAY.share(state.rounds) * picks,
        learning_rate=settings.learning_rate,
        weight=_REPLAY.weight(state.rounds - 1),
        is_skipped=is_validation,
    )
    return state, summary(closed, network, runs, gaps, settings.is_lq), lesson


@compiled()
def improved(
    fit: FitState, average: Network, known: Examples, lesson: Lesson
) -> tuple[FitState, Network]:
    """End a round: fit the law to the minimisers that are known, and renew its average."""

    def learn() -> tuple[FitState, Network]:
        new = improve(
            fit, known, lesson.scale, lesson.curvature, lesson.picks, lesson.learning_rate
        )
        weight = lesson.weight.astype(average[0].dtype)
        return new, cast(Network, optax.incremental_update(new.network, average, weight))

    return jax.lax.cond(lesson.is_skipped, lambda: (fit, average), learn)


def _remembered(new: Array, old: Array) -> Array:
    """Put a round's rows at the front of the replay buffer, and drop the oldest."""
    return jnp.concatenate([new.astype(old.dtype), old[: -len(new)]])
