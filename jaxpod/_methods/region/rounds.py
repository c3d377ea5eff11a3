"""Policy iteration as pure functions: one round, and a stage of rounds as one compiled scan."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..._base.compiling import compiled
from ..._base.devices import MESH, on_cpu
from ..._base.network import Fit, Network
from ..._base.randomness import as_normal, uniforms
from ..._base.tree import Array, Index, Scalar, select
from .detours import credited, with_detours
from .evaluation import Draws, Lookahead, Runs, evaluate
from .family import HELD_BACK
from .improvement import Examples, cost_scales, examples, improve, newton_steps
from .law import Features
from .reduced import Reduced
from .value import Visits, visits

CALM = 16  # held-back runs, undisturbed and at the first node, to compare with the full model
JITTER = 0.03  # of the family's spread: along every mode, so that the law meets those it lacks
_NEARBY = 0.1  # likewise: the furthest from the poorest starts that the next ones lie
_REPLAYED = 16  # the most rounds whose examples are kept
_EXAMPLES, _VISITS = 32, 16  # kept from each run
_STEPS, _BATCH = 100, 2  # of a round's descent; and the examples in a batch, for each run
_LATEST = 6  # The average leans on about the last one in so many of the rounds.
_SETTLED = 0.1  # of a run's furthest departure: within it, the Riccati value can end the run
_FADING = 0.7  # A kept start is ranked by this share of its gap, so that fresh ones can replace it.
_STRAGGLERS = 0.05  # the share of runs that may be cut short, so that a few do not lengthen all


class Iteration(NamedTuple):
    """All that one round hands to the next."""

    fit: Fit
    average: Network  # of the later rounds' fits. It is the law, as it has less of their noise.
    examples: Examples  # the replay buffer: those of the last rounds, newest first
    visits: Visits  # likewise
    poorest: Draws  # the quarter of the last fresh starts from which the law did worst
    rounds: Index  # that have been learnt from
    share: Scalar  # of the replay buffer that is learnt from: the later half of those rounds
    mentor: Network | None = None  # If there are several routes: an earlier law that did well.


class Round(NamedTuple):
    """What the host decides of a round."""

    key: Array
    rate: Scalar
    lookahead: Lookahead
    is_validation: Array  # it runs from the held-back starts, and learns nothing from them


class Progress(NamedTuple):
    """How a law did in one round, on the reduced model."""

    policy: Network
    costs: Array  # (runs,)
    gaps: Array  # (runs,): as (7) estimates them
    is_lost: Array  # (runs,)
    is_saturated: Array  # whether the Riccati law passed a bound anywhere
    length: Array  # the steps in which nearly all runs settled
    reach: Array  # (steps,): the furthest scaled distance of a run that was held
    typical: Array  # (steps,): a usual cost to go


def ensemble_size() -> int:
    """Choose how many runs a round makes: enough to keep every device busy."""
    devices = 1 if (mesh := MESH.get()) is None else mesh.size
    return max(HELD_BACK, devices * (32 if on_cpu() else 2048))


def begin(reduced: Reduced, policy: Network, runs: int) -> Iteration:
    """Make the state before the first round, with an empty replay buffer."""
    nodes, _, size = reduced.riccati.state.shape
    inputs, features = policy[-1].shape[1], len(policy[0]) - 1

    def zeros(count: int, *shapes: tuple[int, ...]) -> list[np.ndarray]:
        return [np.zeros((_REPLAYED * count * runs, *shape)) for shape in shapes]

    rows = zeros(_EXAMPLES, (inputs,), (features,), (), (inputs,), (2, inputs), ())
    known = Examples(Features(*rows[:3]), *rows[3:])
    aims, steps, *rest = zeros(_VISITS, (nodes,), (), (size,), (inputs,), (size,), (), (), ())
    starts = reduced.family.samples[np.arange(runs // 4) % len(reduced.family.samples)]
    poorest = Draws(starts, np.eye(nodes)[[0] * len(starts)], None)
    visited = Visits(aims, steps.astype(np.int32), *rest)
    return Iteration(Fit.of(policy), policy, known, visited, poorest, np.int32(0), np.float64(0))


@compiled()
def stage(reduced: Reduced, state: Iteration, rounds: Round) -> tuple[Iteration, Progress]:
    """Make several rounds, whose settings are stacked, as one program on the device."""
    return jax.lax.scan(lambda state, each: one_round(reduced, state, each), state, rounds)


def one_round(reduced: Reduced, state: Iteration, settings: Round) -> tuple[Iteration, Progress]:
    """Evaluate the law along fresh runs, then fit it to the Bellman minimisers that they show."""
    count, size = 4 * len(state.poorest.starts), state.poorest.starts.shape[1]
    pushes = count * (reduced.family.disturbance is not None), len(reduced.decay), size
    detours = count * (state.mentor is not None), 3 + len(reduced.scales.control) + size
    steps = _STEPS * (1 + (state.mentor is not None))  # A choice of routes takes longer to fit.
    shapes = (3, count), (count, 2 + size), pushes, (steps, _BATCH * count), (), detours
    *for_draws, picks, offset, for_detours = uniforms(settings.key, *shapes)
    draws = _draw(reduced, state.poorest, settings.is_validation, *for_draws)
    policy = select(settings.is_validation, state.average, state.fit.network)
    if state.mentor is not None:
        length = jnp.where(settings.is_validation, 0, settings.lookahead.length)
        is_upset = (np.arange(count) >= count // 4) & (np.arange(count) % 4 == 2)
        draws = with_detours(reduced, policy, state.mentor, draws, length, for_detours, is_upset)
    runs = evaluate(reduced, policy, draws, settings.lookahead, state.mentor)
    minimisers, savings = newton_steps(reduced, runs)
    runs, savings, emphasis = credited(draws.detour, runs, savings)
    progress = _progress(reduced, policy, runs, savings)

    def learn(state: Iteration) -> Iteration:
        known = examples(reduced, runs, minimisers, savings, _EXAMPLES * count, offset, emphasis)
        visited = visits(reduced, runs, draws.aims, _VISITS * count, offset)
        known, visited = jax.tree.map(_remembered, (known, visited), (state.examples, state.visits))
        poorest = _poorest(state.poorest, draws, progress.gaps)
        share = jnp.minimum(state.rounds // 2 + 1, _REPLAYED) / _REPLAYED
        fit = improve(reduced, state.fit, known, share * picks, settings.rate)
        weight = jnp.maximum(_LATEST / (_LATEST + state.rounds), 1 / _REPLAYED).astype(float)
        average = cast(Network, optax.incremental_update(fit.network, state.average, weight))
        counts = state.rounds + 1, share.astype(float)
        return Iteration(fit, average, known, visited, poorest, *counts, state.mentor)

    return jax.lax.cond(settings.is_validation, lambda same: same, learn, state), progress


def _draw(
    reduced: Reduced,
    poorest: Draws,
    is_validation: Array,
    uniform: Array,
    for_starts: Array,
    for_pushes: Array,
) -> Draws:
    """Draw fresh starts, but for a quarter near the poorest; or take the held-back ones."""
    family, ends, normals = reduced.family, reduced.riccati.state[:, -1], as_normal(for_starts)
    starts = family.draw(ends[0], uniform[:2], normals[:, :2].T, reduced.dimension)
    rows = jnp.arange(len(starts))
    is_calm, kept = (is_validation & (rows < CALM))[:, None], len(poorest.starts)
    aims = reduced.aims[(len(reduced.aims) * uniform[2]).astype(int)]
    if (spline := reduced.spline) is not None:
        if spline.targets:  # A quarter start at another target, as after a change of set-point.
            starts = jnp.where(rows[:, None] % 4 == 0, jnp.roll(aims @ ends, 1, axis=0), starts)
        aims = jnp.where(is_validation, aims, aims.at[:kept].set(poorest.aims))
        aims = jnp.where(is_calm, jnp.eye(1, len(ends)), aims)
    if (lessons := reduced.lessons) is not None:  # An eighth start where a lesson does.
        chosen = (len(lessons.nodes) * uniform[0]).astype(int)
        is_taught = (~is_validation & (rows >= kept) & (rows % 6 == 1))[:, None]
        starts = jnp.where(is_taught, lessons.paths.states[chosen, 0], starts)
        aims = jnp.where(is_taught, jnp.eye(len(ends))[lessons.nodes[chosen]], aims)
    # Between two routes the law may fail in a thin layer alone, so there many lie far nearer.
    nearby = _NEARBY * (1 if lessons is None else uniform[0] ** 3)
    sizes = jnp.where(rows < kept, nearby, JITTER)
    jitter = sizes[:, None] * normals[:, 2:] @ reduced.jitter
    starts = jnp.concatenate([poorest.starts, starts[kept:]]) + jitter
    starts = jnp.where(is_validation, family.held_back[rows % HELD_BACK], starts)
    if family.disturbance is None:
        return Draws(starts, aims, None)
    return Draws(starts, aims, ~is_calm[..., None] * as_normal(for_pushes) @ family.disturbance)


def _poorest(earlier: Draws, draws: Draws, gaps: Array) -> Draws:
    """Keep the starts from which the law did worst. The first of the `draws` lay near `earlier`."""
    count = len(earlier.starts)
    # Those stay where they were, or they would drift to the edge of what can be held.
    starts = jnp.concatenate([earlier.starts, draws.starts[count:]])
    rows = jax.lax.top_k(jnp.append(_FADING * gaps[:count], gaps[count:]), count)[1]
    return Draws(starts[rows], draws.aims[rows], None)


def _remembered(new: Array, old: Array) -> Array:
    """Put a round's rows at the front of the replay buffer, and drop the oldest."""
    return jnp.concatenate([new.astype(old.dtype), old[: -len(new)]])


def _progress(reduced: Reduced, policy: Network, runs: Runs, savings: Array) -> Progress:
    is_lost, (lower, upper) = runs.is_lost[:, -1], jnp.unstack(runs.boxes, axis=2)
    distances, linear = jnp.where(is_lost[:, None], 0, runs.distances), runs.features.linear
    is_far = distances > _SETTLED * distances.max(axis=1, keepdims=True)
    steps = 1 + jnp.arange(is_far.shape[1])
    return Progress(
        policy=policy,
        costs=runs.costs[:, 0],
        gaps=savings.sum(axis=1) / cost_scales(runs)[:, 0],
        is_lost=is_lost,
        is_saturated=jnp.any((linear <= lower) | (linear >= upper)),
        length=jnp.max(jnp.where(is_far.mean(axis=0) > _STRAGGLERS, steps, 1)),
        reach=distances.max(axis=0),
        typical=jnp.sqrt(jnp.abs(runs.costs)).mean(axis=0) ** 2,
    )
