"""The runs that `learn` orders from a simulator."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._laws.controller import Controller
from .._laws.loop import Loop
from .._objective.controls import idle
from .episode import Episode, Order
from .exploration import Probing, RunBudget, usual_control
from .objective import Objective
from .runner import Runner


class Campaign(NamedTuple):
    runner: Runner
    objective: Objective
    schedule: RunBudget
    seed: int
    usual: np.ndarray | None = None  # the size of each input

    def begun(self) -> tuple["Campaign", list[Episode]]:
        """Make the first runs: one with no control, and then ever bolder random ones."""
        self.runner.monitor.enter("exploring")
        objective, numbers = self.objective, self.schedule.batch(0)
        (pilot,) = self._run([self._order("run", 0, None, self._idle)])
        usual = usual_control(objective, pilot)
        controls = [Probing().first(objective, usual, i, len(numbers), self.seed) for i in numbers]
        orders = [self._order("run", i, None, controls[i]) for i in numbers[1:]]
        return self._replace(usual=usual), [pilot, *self._run(orders)]

    def explored(
        self, law: Controller | Loop, numbers: range, earlier: Sequence[Episode]
    ) -> tuple[list[Episode], list[bool]]:
        """Run a law, mostly with noise on its controls. Also tells which runs had none."""
        assert self.usual is not None
        self.runner.monitor.enter("running the simulator")
        last = list(earlier[-len(numbers) :])
        noises = [
            Probing().added(self.objective, self.usual, last, i, self.seed) * (i > numbers[0])
            for i in numbers
        ]
        orders = [
            self._order("run", i, law, noise) for i, noise in zip(numbers, noises, strict=True)
        ]
        return self._run(orders), [not each.any() for each in noises]

    def tests(self, law: Controller | Loop) -> tuple[list[Episode], list[Episode]]:
        """Run a law, and no control, from the same seeds, which nothing has learnt from."""
        numbers = range(self.schedule.tests)
        orders = [self._order("test", i, law, 0 * self._idle) for i in numbers]
        runs = self._run(orders + [self._order("idle", i, None, self._idle) for i in numbers])
        return runs[: len(numbers)], runs[len(numbers) :]

    @property
    def _idle(self) -> np.ndarray:
        problem = self.objective.problem
        return np.tile(idle(problem._controls), (problem.steps, 1))

    def _order(
        self, kind: str, index: int, law: Controller | Loop | None, added: np.ndarray
    ) -> Order:
        problem, seed = self.objective.problem, run_seed(self.seed, index, kind != "run")
        parts = added, problem._controls, problem._moves, self.objective.repeats
        return Order(f"{kind}-{index:04}", seed, law, *parts)

    def _run(self, orders: list[Order]) -> list[Episode]:
        runs, size = self.runner.run(orders), self.objective.problem.model.size
        for order, run in zip(orders, runs, strict=True):
            if run.states.shape[1] != size:
                raise ValueError(
                    f"Run {order.name} has states of {run.states.shape[1]} entries, but the first "
                    f"reset gave {size}. Return as many each time, and give each simulator a `log` "
                    "of its own."
                )
        return runs


def run_seed(seed: int, index: int, is_test: bool) -> int:
    """Scatter the seeds, so that the small ones with which users try a law are new to it."""
    return int(np.random.SeedSequence([seed, index, is_test]).generate_state(1)[0] >> 1)
