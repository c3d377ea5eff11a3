"""The runs that `learn` orders from a simulator."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._laws.controller import Controller
from .._laws.loop import Loop
from .._objective.controls import bounds, idle, widths
from .episode import Episode, Order
from .exploration import Probing, RunBudget
from .log import check_replays
from .objective import Objective
from .parametric import parameters_of, told
from .runner import Runner


class Campaign(NamedTuple):
    runner: Runner
    objective: Objective
    schedule: RunBudget
    seed: int
    initial: Any = None  # the user's own law
    targets: np.ndarray | None = None  # rows: the set-points that runs with noise aim at
    usual: np.ndarray | None = None  # the size of each input

    def begun(self) -> tuple["Campaign", list[Episode]]:
        """Make the first runs: one with no noise, and then ever bolder random ones."""
        self._check_log()
        self.runner.monitor.enter("exploring")
        problem, count, probing = self.objective.problem, len(self.schedule.batch(0)), Probing()

        def order(index: int, progress: float) -> Order:
            level, noise = probing.first(problem, usual, progress, [self.seed, index])
            if self.initial is not None:  # The plant may be safe only near its runs.
                level, noise = 0 * level, probing.later * noise
            return self._order("run", index, self.initial, level + noise * (index > 0))

        usual = np.where(np.isfinite(half := widths(problem._controls) / 2), half, 1.0)
        runs = self._run([order(0, 0)])
        while len(runs) <= min(probing.trials, count - 2):
            runs += self._run([order(len(runs), 0)])
            last, usual = usual, probing.rescaled(problem, usual, runs[0], runs[-1])
            if np.array_equal(last, usual):
                break
        runs += self._run([order(i, i / (count - 1)) for i in range(len(runs), count)])
        return self._replace(usual=usual), runs

    def explored(
        self, law: Controller | Loop, numbers: range, earlier: Sequence[Episode]
    ) -> tuple[list[Episode], list[int]]:
        """Run a law, mostly with noise on its controls. Also numbers the runs with none."""
        assert self.usual is not None
        self.runner.monitor.enter("running the simulator")
        last, problem, orders = list(earlier[-len(numbers) :]), self.objective.problem, []
        for i in numbers:
            noise = Probing().added(problem, self.usual, last, i, self.seed) * (i > numbers[0])
            own = law
            if self.targets is not None and noise.any():
                own = law.aim(np.random.default_rng([self.seed, i]).choice(self.targets))
            orders.append(self._order("run", i, own, noise))
        runs, dt = self._run(orders), float(problem.horizon) / problem.steps
        each = zip(numbers, orders, runs, strict=True)
        return runs, [i for i, x, run in each if not x.added.any() and x.explains(run, dt)]

    def rematch(self, law: Controller | Loop, numbers: Sequence[int]) -> list[Episode]:
        """Run a law from the seeds of earlier runs."""
        orders = [self._order("run", i, law, 0 * self._idle) for i in numbers]
        return self._run([each._replace(name=f"test-{each.name}") for each in orders])

    def tests(self, law: Any, kind: str) -> list[Episode]:
        """Run a law, or no control, from seeds which nothing has learnt from."""
        self.runner.monitor.enter("testing on the simulator")
        added = self._idle * (law is None)
        return self._run([self._order(kind, i, law, added) for i in range(self.schedule.tests)])

    @property
    def _idle(self) -> np.ndarray:
        problem = self.objective.problem
        return np.tile(idle(problem._controls), (problem.steps, 1))

    def _order(self, kind: str, index: int, law: Any, added: np.ndarray) -> Order:
        problem, seed = self.objective.problem, run_seed(self.seed, index, kind != "run")
        parts = added, problem._controls, problem._moves, self.objective.repeats
        p = parameters_of(self.objective.parameters, seed)
        return Order(f"{kind}-{index:04}", seed, told(law, p), *parts, p)

    def _check_log(self) -> None:
        """Replay the boldest of any first runs in the log, to see that they are of this plant."""
        log, plant = self.runner.log, self.runner.plant
        orders = [self._order("run", i, None, self._idle) for i in self.schedule.batch(0)[1:]]
        logged = [(each, run) for each in orders if log and (run := log.read(each, plant))]
        if log is not None and logged:
            order, run = logged[-1]
            self._check(order, run)
            held, added = run.controls[:: order.repeats], self._idle
            added[: len(held)] = held
            check_replays(log, run.states, lambda: order._replace(added=added).run(plant).states)

    def _run(self, orders: list[Order]) -> list[Episode]:
        runs = self.runner.run(orders)
        for order, run in zip(orders, runs, strict=True):
            self._check(order, run)
        return runs

    def _check(self, order: Order, run: Episode) -> None:
        if run.states.shape[1] != (size := self.objective.problem.model.size):
            raise ValueError(
                f"Run {order.name} has states of {run.states.shape[1]} entries, but the first "
                f"reset gave {size}. Return as many each time, and give each simulator a `log` "
                "of its own."
            )
        if not np.allclose(np.clip(run.controls, *bounds(order.admissible)), run.controls, 1e-6, 0):
            raise ValueError(
                f"Run {order.name} in the log has controls beyond these bounds. Give the bounds "
                "that it was made under, or another folder as `log`."
            )


def run_seed(seed: int, index: int, is_test: bool) -> int:
    """Scatter the seeds, so that the small ones with which users try a law are new to it."""
    return int(np.random.SeedSequence([seed, index, is_test]).generate_state(1)[0] >> 1)
