"""A fitted environment as one more reduction, which renews itself from the environment's runs."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial

from ..._base.monitor import Monitor
from ..._base.tree import updated
from ..._laws.controller import Controller
from ..._laws.region import RegionLaw
from ..._laws.report import summarise
from ..._laws.sensors import Sensors
from ..._methods.method import Design, Method, Solved, Task
from ..._methods.reductions import Reduction
from ..._methods.region.design import RegionDesign
from ..._objective.controls import relaxed
from ..._objective.costs import Cost
from ..._problem import Problem
from ..._reduction.effort import Effort
from ..coordinates import units_of
from ..objective import without_dynamics
from .dynamics import Dynamics, ObservedHistory, Transitions, choose_memory, fitted
from .experience import RewardedEpisode, time_limit_of
from .policy import Stacking
from .schedule import Gatherer
from .stationary import Blank


class ShortRuns(NamedTuple):
    """A law learns from short runs of the fit, which start where the environment has been."""

    scales: float = 8.0  # in a run: the steps in which a slow observation crosses its spread
    horizons: tuple[int, int] = 16, 64
    modes: int = 32  # the most
    rounds: int = 64  # for each law, each of which carries on from the last
    starts: int = 1024
    setback: float = 0.1  # of what an earlier law gained on the first runs
    price: float = 0.03  # of the costs' spread: it only damps a round's change to the actions

    def horizon(self, steps: Transitions, time_limit: float) -> int:
        changes = steps.outcomes[:, :-1]
        speeds = abs(changes).mean(axis=0) / units_of(steps.states)[: changes.shape[1]]
        usual = np.quantile(speeds[speeds > 0], 0.25) if speeds.any() else 1.0
        return int(min(np.clip(self.scales / usual, *self.horizons), time_limit))


TRAINING = ShortRuns()


class ReturnPoint(NamedTuple):
    """A law's return from the seed that all share, and the steps that it had learnt from."""

    steps: int
    earned: float


@dataclasses.dataclass(frozen=True)
class Rewarded(Reduction):
    gatherer: Gatherer  # after all the `episodes`
    episodes: tuple[RewardedEpisode, ...]
    memory: ObservedHistory
    horizon: int
    curve: tuple[ReturnPoint, ...]  # which begins with the first runs, before any law
    law: RegionLaw | None = None  # the last

    @classmethod
    def of(cls, gatherer: Gatherer, episodes: list[RewardedEpisode]) -> "Rewarded":
        gatherer.runner.monitor.enter("fitting the environment")
        steps = Transitions.of(episodes, ObservedHistory(gatherer.idle))
        if not (np.ptp(steps.outcomes[:, -1]) or steps.ends.any()):
            raise ValueError(
                f"In {len(steps.ends)} steps every reward was the same, and no episode terminated, "
                "so there is nothing to learn from. Raise the budget, shape the reward, or give a "
                "policy that earns some as `initial`."
            )
        memory = choose_memory(episodes, gatherer.idle, gatherer.seed)
        time_limit = min(gatherer.environment.time_limit, time_limit_of(episodes))
        horizon = TRAINING.horizon(steps, time_limit)
        first = ReturnPoint(0, float(gatherer.returns(episodes).mean()))
        return cls(gatherer, tuple(episodes), memory, horizon, (first,))

    def restated(
        self, method: Method, sensors: Sensors | None, monitor: Monitor
    ) -> tuple[Method, Task]:
        monitor.enter("fitting the environment")
        gatherer, actions = self.gatherer, self.gatherer.environment.actions
        steps = Transitions.of(self.episodes, self.memory)
        dynamics, size = fitted(steps, self.horizon, gatherer.seed), steps.states.shape[1]
        dynamics = updated(dynamics, highest=actions.upper if actions.is_discrete else None)
        weight = np.diag(np.nan_to_num(dynamics.units[:size], posinf=1) ** -2.0)
        model = without_dynamics(size, len(actions.lower), 1.0, weight)
        model = updated(model, _f=Partial(Dynamics.step, dynamics), _name="fitted")
        random = np.random.default_rng(gatherer.seed)
        starts = random.permutation(steps.states)[: TRAINING.starts]
        length = float(self.horizon), self.horizon
        problem = Problem(model, starts[0], *length, relaxed(actions.controls), Cost(dynamics.cost))
        spread = np.std(dynamics.ending * steps.ends - steps.outcomes[:, -1])
        blank = Blank(actions.middle, actions.reach, TRAINING.price * spread)
        method = updated(method, starts=starts, rounds=TRAINING.rounds, blank=blank)
        effort = Effort(probes=0, modes=min(size, TRAINING.modes))
        return method, Task(problem, monitor, None, effort, self.law)

    def compared(self, design: Design) -> "Rewarded":
        assert isinstance(design, RegionDesign)
        gatherer, episodes, earned = self.gatherer.explored(self._actor(design.law))
        curve = *self.curve, ReturnPoint(self.gatherer.used, earned)
        known = *self.episodes, *episodes
        return Rewarded(gatherer, known, self.memory, self.horizon, curve, design.law)

    def renewed(self) -> "Rewarded | None":
        return None if self.gatherer.has_only_tests_left else self

    def is_setback_from(self, earlier: "Rewarded") -> bool:
        """A law that has learnt from more is taken to be better, unless it is clearly worse."""
        first, ours, theirs = (x.earned for x in (self.curve[0], self.curve[-1], earlier.curve[-1]))
        return ours < theirs - TRAINING.setback * abs(theirs - first)

    def delivering(self, earlier: "Rewarded") -> "Rewarded":
        """Put the earlier law's returns last."""
        curve = self.curve if earlier is self else (*self.curve, earlier.curve[-1])
        return dataclasses.replace(self, curve=curve)

    def checked(self, design: Design) -> Solved:
        assert isinstance(design, RegionDesign)
        gatherer, (first, *curve) = self.gatherer, self.curve
        actor = self._actor(design.law)
        returns = gatherer.returns(tests := gatherer.tested(actor, "test"))
        states = Transitions.of(tests, self.memory).states
        report = summarise(
            np.array([0.0, self.horizon]),
            design.prepared.windows.bases,
            "singular",
            costs=-np.array([each.earned for each in curve] + [returns.mean()]),
            simulator_steps=np.array([each.steps for each in curve] + [curve[-1].steps]),
            predicted_cost=-curve[-1].earned,
            achieved_cost=-float(returns.mean()),
            uncontrolled_cost=-first.earned,
            outside=actor.outside(states),
            converged=False,
            full_starts=len(returns),
            reduction=f"a network on {design.law.modes} modes, with {self.memory.lags} lag(s)",
            model=design.prepared.spec.variants.problem.model,
        )
        return Solved(actor.law._law, report, list(self._doubts()))

    def _doubts(self) -> Iterator[str]:
        ours, unaided = self.curve[-1].earned, self.gatherer.unaided()
        if ours <= unaided:
            yield (
                f"From one seed the policy's return is {ours:.4g}, and that of a constant action "
                f"{unaided:.4g}, so nothing was gained. Raise the budget, or let it observe more."
            )

    def _actor(self, law: RegionLaw) -> Stacking:
        """Discrete actions are learnt as continuous ones, and only then rounded."""
        actions = self.gatherer.environment.actions
        return Stacking(Controller(law.with_controls(actions.controls)), self.memory.lags, actions)
