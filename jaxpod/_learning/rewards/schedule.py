"""How a budget of steps is spent on an environment."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..campaign import run_seed
from ..environment import Environment
from ..log import check_replays
from ..runner import Runner
from .experience import EpisodeOrder, Experience, RewardedEpisode, gathered

FEWEST_STEPS = 250  # for each of a vector's environments


class Shares(NamedTuple):
    first: float = 0.2  # of the budget, before any law
    tests: float = 0.1  # and as much again for any initial policy
    each: float = 0.14  # that a law gathers
    bold: float = 0.8  # of each input's half range: the noise with no law
    gentle: float = 0.2  # and around a law


SHARES = Shares()


class Gatherer(NamedTuple):
    """Orders episodes, and counts their steps."""

    runner: Runner
    budget: int
    seed: int
    used: int = 0
    runs: int = 0
    has_only_tests_left: bool = False

    @property
    def environment(self) -> Environment:
        return self.runner.plant

    @property
    def idle(self) -> np.ndarray:
        return self.environment.actions.nearest(0.0)

    def check_log(self) -> None:
        """Replay a logged run, if there is one, to see that the log is of this environment."""
        order, log = self._order("run", 0, 0, None, 0.0), self.runner.log
        if log and (logged := log.read(order, self.environment)):
            order = order._replace(steps=len(logged.actions))

            def replay() -> np.ndarray:
                return _shown(gathered(self.environment, order, lambda k, *_: logged.actions[k]))

            check_replays(log, _shown(logged), replay)

    def measured(self, initial: Any) -> tuple["Gatherer", float]:
        """Give any initial policy's mean return, from the seeds that will test the last law."""
        if initial is None:
            return self, -np.inf
        used = self.used + int(SHARES.tests * self.budget)
        return self._replace(used=used), float(self.returns(self.tested(initial, "initial")).mean())

    def begun(self, initial: Any) -> tuple["Gatherer", list[RewardedEpisode]]:
        share = SHARES.bold if initial is None else SHARES.gentle
        return self._gathered("run", initial, share, int(SHARES.first * self.budget))

    def explored(self, law: Any) -> tuple["Gatherer", list[RewardedEpisode], float]:
        """Gather a law's part, and give its return in the first run, which has no noise.

        Every law begins from the same seed, so that those returns compare. Nothing would learn from
        the last law's other runs, so it makes none.
        """
        part, lanes = int(SHARES.each * self.budget), self.environment.count
        is_last = self._left < 1.5 * part
        steps = self._left if is_last else part
        order = self._order("run", 0, steps // lanes, law, 0.0)
        (run,) = self.runner.run([order._replace(name=f"test-{order.name}")])
        after = self._replace(used=self.used + run.calls, has_only_tests_left=is_last)
        first, left = list(run.episodes()), 0 if is_last else part - run.calls
        after, others = after._gathered("run", law, SHARES.gentle, left)
        return after, first + others, float(self.returns(first).mean())

    def unaided(self) -> float:
        """Give the return of a constant action from that seed; or NaN, if the budget cuts it."""
        if not (steps := self._left // self.environment.count):
            return np.nan
        (run,) = self.runner.run([self._order("run", 0, steps, None, 0.0)._replace(name="idle")])
        return float(np.mean([x.rewards.sum() for x in run.episodes() if x.is_whole] or np.nan))

    def tested(self, law: Any, kind: str) -> list[RewardedEpisode]:
        """Run with no noise, from seeds that nothing has learnt from."""
        return self._replace(runs=0)._gathered(kind, law, 0.0, int(SHARES.tests * self.budget))[1]

    def returns(self, episodes: Sequence[RewardedEpisode]) -> np.ndarray:
        """Give those of the whole episodes. For want of any, the longest is carried to its end."""
        if whole := [each.rewards.sum() for each in episodes if each.is_whole]:
            return np.array(whole)
        rewards, limit = (
            max((each.rewards for each in episodes), key=len),
            self.environment.time_limit,
        )
        return np.array([rewards.mean() * (limit if limit < np.inf else SHARES.each * self.budget)])

    @property
    def _left(self) -> int:
        return self.budget - int(SHARES.tests * self.budget) - self.used

    def _order(self, kind: str, index: int, steps: int, law: Any, noise: float) -> EpisodeOrder:
        actions, seed = self.environment.actions, run_seed(self.seed, index, kind != "run")
        # A small change to a discrete action would be rounded away.
        sizes = actions.reach * noise ** (0.5 if actions.is_discrete else 1)
        return EpisodeOrder(f"{kind}-{index:04}", seed, steps, law, sizes)

    def _gathered(
        self, kind: str, law: Any, noise: float, steps: int
    ) -> tuple["Gatherer", list[RewardedEpisode]]:
        """Make runs in waves, each of as many as are likely to end within those steps."""
        self.runner.monitor.enter("running the environment")
        lanes, end, episodes = self.environment.count, self.used + steps, []
        used, first, longest = self.used, self.runs, 0
        while end - used >= lanes:
            count = max((end - used) // longest, 1) if longest else 1
            most, numbers = (end - used) // count // lanes, range(first, first := first + count)
            runs = self.runner.run([self._order(kind, i, most, law, noise) for i in numbers])
            used += sum(each.calls for each in runs)
            longest = max(longest, *(each.calls for each in runs))
            episodes += [episode for each in runs for episode in each.episodes()]
        return self._replace(used=used, runs=first), episodes


def _shown(run: Experience) -> np.ndarray:
    return np.dstack([run.arrivals, run.rewards]).reshape(len(run.rewards), -1)
