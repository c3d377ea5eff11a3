"""The rounds of policy iteration: evaluate the law along fresh runs, and improve it."""

import dataclasses
from collections import deque
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._base import network
from ..._base.compiling import compile_ahead
from ..._base.network import Fit, Network
from ..._base.threads import meanwhile
from ..._base.tree import Array, joined
from ..._objective.controls import Finite, relaxed
from .evaluation import Draws, Reduced, Runs, evaluate
from .family import HELD_BACK, Family
from .improvement import Examples, examples, improve
from .law import View
from .schedule import HARD, Stage, Validation, best_of, stages
from .targets import Atlas, between
from .value import BATCHES, ValueSamples, value_samples

RUNS = HELD_BACK  # in a round: as many, so that one compilation serves both
_STAGE = 4  # rounds between looks at the held-back starts
_EXAMPLES, _REPLAYED = 4096, 8  # from a round, and the rounds whose examples are kept
_STEPS, _HARD_STEPS = 100, 150  # of a round's descent: more would fit the same runs again
_WIDEST = 128  # of a hard family's network
NUDGE = 0.03  # of the family's spread: along every mode, so that the law meets those it lacks
_SETTLED = 0.1  # of a run's furthest departure: within it, the Riccati value can end the run
_STRAGGLERS = 0.05  # the share of runs that may be cut short, so that a few do not lengthen all


def _improved(*arguments: Any) -> Fit:
    return jax.device_get(improve(*arguments))


def settling_steps(distances: np.ndarray) -> int:
    """In which nearly all runs settle, from their distances, shape (runs, steps)."""
    is_far = distances > _SETTLED * distances.max(axis=1, keepdims=True)
    return is_far.shape[1] - int(np.argmax(is_far.mean(axis=0)[::-1] > _STRAGGLERS))


class History(NamedTuple):
    policy: Network
    costs: list[float]  # held back, after each stage
    has_settled: bool
    is_hard: bool  # it needed the wider network


@dataclasses.dataclass
class Rounds:
    reduced: Reduced
    family: Family  # in the first window's modes
    atlas: Atlas | None
    random: np.random.Generator
    count: int = 0  # of rounds so far
    unit: float = 0.0  # a cost that is small among the family's

    def __post_init__(self) -> None:
        self.on_device = jax.device_put(self.reduced)
        self.held_back = self.draw()._replace(starts=self.family.held_back)
        self.next = self.draw()
        self.recent = deque[Examples](maxlen=_REPLAYED)
        self.samples = deque[ValueSamples](maxlen=BATCHES)
        self.controls = jax.tree.map(lambda leaf: leaf[0], self.reduced.plants.controls)

    def iterate(self, policies: list[Network], most: int, bar: Any) -> History:
        """Howard's iteration from the best of `policies`, until held-back starts stop gaining."""
        history = [best_of([self.validate(each) for each in policies])]
        fit, has_settled = Fit.of(history[0].policy), True
        for stage in stages(history, can_restart=fit.width < _WIDEST):
            if _STAGE * len(history) > most:
                has_settled = False
                break
            if stage.is_hard and fit.width < _WIDEST:
                fit = self._afresh(fit)
            # Most runs stop once they have settled. The first round keeps the late steps in order.
            for length in len(self.reduced.decay), *[best_of(history).length] * (_STAGE - 1):
                fit = self._round(fit, stage, length)
            history.append(self.validate(fit.network))
            bar.update(_STAGE)
        costs = [each.cost for each in history]
        return History(best_of(history).policy, costs, has_settled, fit.width == _WIDEST)

    def _afresh(self, fit: Fit) -> Fit:
        """A wider network, since the old one has settled on routes that may be the dearer ones."""
        self.recent.clear()
        inputs, outputs = len(fit.network[0]) - 1, fit.network[-1].shape[1]
        return Fit.of(network.blank(inputs, _WIDEST, outputs, self.random))

    def _round(self, fit: Fit, stage: Stage, length: int) -> Fit:
        """Evaluate the law on one core, while the other improves it by the rounds before."""
        improved = None
        if self.recent:
            improved = meanwhile(_improved, fit, *self._fit_arguments(fit, [*self.recent], stage))
        decay = np.float64(stage.costate_decay)
        draws = self.next._replace(length=np.int32(length), costate_decay=decay)
        runs = self.run(fit.network, draws)
        self.recent.append(examples(self.reduced, runs, _EXAMPLES, self.random))
        if decay == 1:
            self.samples.append(value_samples(self.reduced, draws, runs, self.random))
        self.next, self.count = self._redraw(draws, runs), self.count + 1
        return fit if improved is None else improved.result()

    def run(self, policy: Network, draws: Draws) -> Runs:
        return jax.device_get(evaluate(self.on_device, policy, draws))

    def validate(self, policy: Network) -> Validation:
        runs = self.run(policy, self.held_back)
        costs, is_held = np.asarray(runs.costs[:, 0], float), ~runs.is_lost[:, -1]
        self.unit = self.unit or 0.1 * float(np.median(abs(costs))) or 1.0
        score, steps = np.arcsinh(costs / self.unit).mean(), runs.costs.shape[1]
        if not is_held.any():
            return Validation(policy, score, costs.mean(), 1.0, steps)
        gap = float(np.minimum(self._gaps(runs), 1)[is_held].mean())
        if self.family.disturbance is not None or isinstance(self.controls, Finite):
            gap = min(gap, HARD / 2)  # The residual is then mostly noise, which no network fits.
        if self._is_riccati_exact(runs):
            gap = 0.0
        return Validation(policy, score, costs.mean(), gap, settling_steps(runs.distances[is_held]))

    def final_samples(self, policy: Network) -> list[ValueSamples]:
        """The later half of the rounds' own, whose laws were nearly as good, and a few more."""
        kept = list(self.samples)[-(self.count // 2) :] if self.count > 1 else []
        fresh = [self.draw() for _ in range(max(BATCHES // 3 - len(kept), 2))]
        runs = [(each, self.run(policy, each)) for each in fresh]
        return [value_samples(self.reduced, *each, self.random) for each in runs] + kept

    def draw(self) -> Draws:
        """Starts from the family, nudged along every mode. With targets, some start at another."""
        ends, steps = self.reduced.anchors.state[:, -1], len(self.reduced.decay)
        starts = self.family.draw(RUNS, ends[0], self.random)
        aims: Array = np.ones((RUNS, 1))
        if (atlas := self.atlas) is not None:
            aims = atlas.terms(between(atlas.nodes, RUNS, self.random)) @ atlas.solver
            starts[::4] = (aims @ ends)[1::4]
        nudged = self.nudged(starts, NUDGE)
        pushes = self.family.mixtures(RUNS, steps, self.random)
        return Draws(nudged, aims, pushes, np.int32(steps), np.float64(1))

    def nudged(self, starts: Array, size: float) -> Array:
        unscale = np.linalg.pinv(self.reduced.scales.state[0], 1e-3)
        lengths = np.linalg.norm(unscale, axis=1)
        nudges = self.random.normal(0, lengths / np.linalg.norm(lengths), starts.shape)
        return starts + size * nudges @ unscale

    def _redraw(self, draws: Draws, runs: Runs) -> Draws:
        """Fresh starts, but for a quarter near those where the law is poorest."""
        fresh, kept = self.draw(), RUNS // 4
        # Only fresh ones are kept, or the starts would drift to the edge of what can be held.
        poorest = kept + np.argsort(-self._gaps(runs)[kept:])[:kept]
        fresh.starts[:kept] = self.nudged(draws.starts[poorest], 0.1)
        fresh.aims[:kept] = draws.aims[poorest]
        return fresh

    def _gaps(self, runs: Runs) -> Array:
        return runs.gains.sum(axis=1) / np.hypot(runs.costs[:, 0], self.unit)

    def _is_riccati_exact(self, runs: Runs) -> bool:
        """Rounds could then only learn the reduced model's errors."""
        plants, linear = self.reduced.plants, runs.views.linear
        if not plants.is_linear_quadratic or isinstance(self.controls, Finite):
            return False
        return bool((self.controls.lower < linear).all() and (linear < self.controls.upper).all())

    def _fit_arguments(self, fit: Fit, recent: list[Examples], stage: Stage) -> tuple:
        """The arguments of `improve`."""
        known = joined(recent, _REPLAYED)
        steps = _HARD_STEPS if stage.is_hard else _STEPS
        rows = network.batches(len(known.better), self.random, steps)
        box = relaxed(self.controls)
        return network.axes_of(fit), known, rows, np.float64(stage.rate), self.reduced.scales, box

    def prepare(self, policy: Network) -> None:
        """Compile both halves of a round meanwhile."""
        features = len(policy[0]) - 1
        inputs = policy[-1].shape[1]
        fit = Fit.of(policy)
        row = Examples(
            View(np.zeros(inputs), np.zeros(features), np.zeros(())),
            np.zeros(inputs),
            np.zeros((inputs, inputs)),
        )
        blank = jax.tree.map(lambda part: np.zeros((_EXAMPLES, *part.shape)), row)
        compile_ahead(evaluate, self.on_device, policy, self.held_back)
        compile_ahead(improve, fit, *self._fit_arguments(fit, [blank], Stage(0.0)))
