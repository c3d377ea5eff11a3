"""The rounds of policy iteration: what to run, how fast to learn, and when to stop."""

import dataclasses
import os
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._base import network
from ..._base.network import Fit, Network
from ..._base.tree import updated
from .bellman import Draws, Reduced, Runs, evaluate
from .fitting import improve, lessons
from ..._problem.controls import relaxed
from ..._base.tree import take
from .family import HELD_BACK, Family
from .targets import Atlas, between

E = lambda name, default: type(default)(os.environ.get(name, default))
RUNS = HELD_BACK
WIDTH, _WIDEST, LAYERS = E("WIDTH", 48), 128, 3
_STEPS, _BATCH = E("STEPS", 48), E("BATCH", 256)  # of the fit, in a round
_STAGE = E("STAGE", 6)  # rounds between looks at the held-back starts
_RATE = E("RATE", 3e-3)
_GOOD_ENOUGH = E("GOOD", 1e-4)  # the estimated gap
_WORTH_WIDENING = 3e-3
_VALUE_ROUNDS = 10


class Standing(NamedTuple):
    """How a law does from the held-back starts, on the reduced model."""

    score: float  # it moves by the mean relative change in their costs
    cost: float
    gap: float  # as the Bellman residual estimates it
    length: int  # the steps after which the runs have all but reached the nominal one


@dataclasses.dataclass
class Rounds:
    reduced: Reduced
    family: Family  # in the first window's modes
    atlas: Atlas | None
    random: np.random.Generator

    def __post_init__(self) -> None:
        self.host, self.reduced = self.reduced, jax.device_put(self.reduced)
        self.judges = self.draw()._replace(starts=self.family.held_back)
        self.unit: float | None = None

    def iterate(self, policies: list[Network], most: int, widest: int, bar: Any) -> tuple[Network, list[float], bool]:
        """From the best of `policies`. Returns the best law, the held-back costs, and whether they settled."""
        best, policy = min(((self.standing(each), each) for each in policies), key=lambda pair: pair[0])
        fit, rate, costs, draws = Fit.of(policy), _RATE, [best.cost], self.draw()
        recent, box = [], relaxed(jax.tree.map(lambda leaf: leaf[0], self.host.plants.controls))
        while best.gap > _GOOD_ENOUGH * (1 if len(costs) > 1 else 0.1):
            if _STAGE * len(costs) > most:
                return policy, costs, False
            for turn in range(_STAGE):
                draws = draws._replace(length=np.int32(best.length)) if turn else draws
                runs = jax.device_get(evaluate(self.reduced, fit.network, draws))
                latest = lessons(self.host, runs, E("LESSONS", 4096), self.random)
                recent = [*(recent or [latest] * E("REPLAY", 4))[1:], latest]
                known = jax.tree.map(lambda *parts: np.concatenate(parts), *recent)
                rows = self.random.integers(len(known.better), size=(_STEPS, _BATCH))
                fit = improve(fit, network.axes_of(fit), self.reduced.scales, box, known, rows, rate)
                draws = self._redraw(draws, runs)
            latest = self.standing(fit.network)
            if os.environ.get("V"): print(len(costs), rate, latest, flush=True)
            costs.append(latest.cost)
            bar.update(_STAGE)
            has_gained = best.score - latest.score > E("GAIN", 0.1) * min(best.gap, 0.02)
            if latest.score < best.score:
                best, policy = latest, fit.network
            if not has_gained:
                rate *= E("DECAY", 0.6)
            if rate < _RATE / E("END", 10):
                if best.gap < _WORTH_WIDENING or policy[0].shape[1] >= widest or self.family.disturbance is not None:
                    break
                fit, rate = Fit.of(network.widened(policy, widest, self.random)), _RATE / 2
                policy = fit.network
        return policy, costs, True

    def critic(self, policy: Network) -> tuple[Network, np.ndarray, np.ndarray]:
        """The value's network and its `Scales.values`, and how far the runs reach at each step."""
        sizes = [len(policy[0]) - 1, *[WIDTH] * LAYERS, 1]
        fit, reduced, reach = Fit.of(network.blank(sizes, self.random)), None, 0.0
        for rate in 2 * _RATE * np.linspace(1, 0.1, _VALUE_ROUNDS):
            draws = self.draw()
            runs = evaluate(self.reduced, policy, draws)
            z, is_lost = np.asarray(runs.views.features)[..., : draws.starts.shape[1]], np.asarray(runs.is_lost)
            reach = np.maximum(reach, np.where(is_lost[:, -1:], 0, np.linalg.norm(z, axis=2)).max(axis=0))
            if reduced is None:
                floors = self._value_floors(np.asarray(runs.costs))
                reduced = updated(self.reduced, scales=updated(self.reduced.scales, values=floors))
            fit = fit_value(reduced, fit, network.axes_of(fit), runs, draws.aims, self._uniforms(), rate)
        return fit.network, floors, reach

    def standing(self, policy: Network) -> Standing:
        runs = evaluate(self.reduced, policy, self.judges)
        costs, is_held = np.asarray(runs.costs, float)[:, 0], ~np.asarray(runs.is_lost)[:, -1]
        self.unit = self.unit or 0.1 * float(np.median(abs(costs))) or 1.0
        gaps = np.asarray(runs.gains).sum(axis=1) / np.hypot(costs, self.unit)
        gap = np.minimum(gaps, 1)[is_held].mean() if is_held.any() else 1.0
        distances = np.linalg.norm(np.asarray(runs.views.features)[is_held, :, : runs.states.shape[2]], axis=2)
        is_far = np.quantile(distances / distances.max(axis=1, keepdims=True), 0.95, axis=0) > E("NEAR", 0.05) if is_held.any() else [True]
        length = len(is_far) - int(np.argmax(is_far[::-1])) if is_held.any() else runs.costs.shape[1]
        return Standing(np.arcsinh(costs / self.unit).mean(), costs.mean(), float(gap), length)

    def draw(self) -> Draws:
        """Starts from the family, nudged along every mode. With targets, some start at another."""
        anchors, random = self.host.anchors, self.random
        aims = np.ones((RUNS, 1))
        starts = self.family.draw(RUNS, anchors.state[0, -1], random)
        if self.atlas is not None:
            aims = self.atlas.terms(between(self.atlas.nodes, RUNS, random)) @ self.atlas.solver
            starts[::4] = (aims @ anchors.state[:, -1])[1::4]
        steps = len(self.host.window) - 1
        return Draws(self._nudged(starts, 0.03), aims, self.family.mixtures(RUNS, steps, random), np.int32(steps))

    def _nudged(self, starts: np.ndarray, size: float) -> np.ndarray:
        unscale = np.linalg.pinv(self.host.scales.state[0], 1e-3)
        lengths = np.linalg.norm(unscale, axis=1)
        z = self.random.standard_normal(starts.shape) * lengths / np.linalg.norm(lengths)
        return starts + size * z @ unscale

    def _redraw(self, draws: Draws, runs: Runs) -> Draws:
        """Fresh starts, but for a quarter near those where the law is poorest."""
        fresh, costs = self.draw(), np.asarray(runs.costs)[:, 0]
        gaps = np.asarray(runs.gains).sum(axis=1) / np.hypot(costs, self.unit)
        # Only fresh ones are kept, or the starts would drift to the edge of what can be held.
        kept = E("KEPT", 32)
        poorest = kept + np.argsort(-gaps[kept:])[:kept]
        fresh.starts[:kept], fresh.aims[:kept] = self._nudged(draws.starts[poorest], E("NUDGE", 0.1)), draws.aims[poorest]
        return fresh

    def _uniforms(self) -> np.ndarray:
        return self.random.random((_STEPS, _BATCH))

    def _value_floors(self, costs: np.ndarray) -> np.ndarray:
        nominal = abs(self.host.anchors.value[:, :, 0, 0]).mean(axis=0)
        if len(nominal) == 1:
            return nominal + (self.family.disturbance is not None) * 0.0
        return nominal + 0.05 * np.append(np.median(abs(costs), axis=0), 0)
