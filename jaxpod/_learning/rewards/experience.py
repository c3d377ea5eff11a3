"""Episodes of an environment, and the order that gathers them. It can go to another process."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..environment import Environment
from ..episode import called
from ..exploration import wandering


class RewardedEpisode(NamedTuple):
    observations: np.ndarray  # (length + 1, p)
    actions: np.ndarray  # (length, m)
    rewards: np.ndarray  # (length,)
    is_terminated: bool  # Nothing follows, whereas after any other end there would have been more.
    is_whole: bool  # It was the environment that ended it, and not the budget.


def time_limit_of(episodes: Sequence[RewardedEpisode]) -> float:
    """Give the length at which several episodes ended, and that none passed; or infinity.

    Many environments call that a termination. No state causes it, so a law must not seek it.
    """
    longest = max(len(each.rewards) for each in episodes)
    count = sum(each.is_whole and len(each.rewards) == longest for each in episodes)
    return longest if count > 1 else np.inf


class Experience(NamedTuple):
    """The steps of a vector of environments. Each array has the leading shape (steps, count)."""

    observations: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    arrivals: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    is_step: np.ndarray  # A call that only resets an environment is none.

    @property
    def calls(self) -> int:
        return self.rewards.size

    def episodes(self) -> Iterator[RewardedEpisode]:
        for lane, is_step in enumerate(self.is_step.T):
            own = Experience(*(part[is_step, lane] for part in self))
            ends = own.terminated | own.truncated
            for rows in np.split(np.arange(len(ends)), 1 + np.flatnonzero(ends[:-1])):
                seen = np.vstack([own.observations[rows], own.arrivals[rows[-1:]]])
                # Some environments set both at their time limit.
                flags = bool((own.terminated & ~own.truncated)[rows[-1]]), bool(ends[rows[-1]])
                yield RewardedEpisode(seen, own.actions[rows], own.rewards[rows], *flags)


class EpisodeOrder(NamedTuple):
    """Run until every environment has ended an episode, or for so many steps."""

    name: str  # in errors, and in the log
    seed: int
    steps: int
    law: Any  # None, or what has a `decide(memory, observations, is_first)`
    noise: np.ndarray  # (m,): the deviation of what is added to its actions

    def run(self, environment: Environment) -> Experience:
        random, count = np.random.default_rng(self.seed), environment.count
        noises = np.stack(
            [wandering(random, self.steps, len(self.noise), 16) for _ in range(count)]
        )
        memory = None

        def act(k: int, observations: np.ndarray, is_first: np.ndarray) -> np.ndarray:
            nonlocal memory
            wanted = environment.actions.middle
            if self.law is not None:
                wanted, memory = self.law.decide(memory, observations, is_first)
            return environment.actions.nearest(wanted + self.noise * noises[:, k])

        return gathered(environment, self, act)

    def settings(self, environment: Environment) -> dict[str, Any]:
        sides = environment.actions.lower.tolist(), environment.actions.upper.tolist()
        own = {"format": "jaxpod-experience", "seed": self.seed, "count": environment.count}
        return own | {"bounds": str(sides)}

    def restored(self, entries: dict[str, Any]) -> Experience:
        found = Experience(*(entries[name] for name in Experience._fields))
        if {part.shape[:2] for part in found} != {found.rewards.shape} or not _is_finite(found):
            raise ValueError("its arrays do not fit together")
        return found


def gathered(
    environment: Environment, order: EpisodeOrder, act: Callable[..., np.ndarray]
) -> Experience:
    """Run under `act(k, observations, is_first)`."""
    where = f"in run {order.name} (seed {order.seed})"
    observations = called("reset", environment.reset, [order.seed], where)
    is_first = is_open = is_step = np.ones(environment.count, bool)
    rows = []
    for k in range(order.steps):
        actions = act(k, observations, is_first)
        outcome = called("step", environment.step, [actions], f"{where}, at step {k + 1}")
        row = observations, actions, outcome.rewards, outcome.arrivals
        if not _is_finite(row):
            raise ValueError(
                f"An observation, an action or a reward is NaN or infinite, {where}, at step "
                f"{k + 1}. Let the environment end an episode before it blows up."
            )
        rows.append((*row, outcome.terminated, outcome.truncated, is_step))
        ends = outcome.terminated | outcome.truncated
        is_open, observations = is_open & ~ends, outcome.observations
        if not is_open.any() or (ends.any() and environment.autoreset == "Disabled"):
            break
        is_first, is_step = (
            (~is_step, ~ends) if environment.autoreset == "NextStep" else (ends, is_step)
        )
    return Experience(*map(np.array, zip(*rows, strict=True)))


def _is_finite(arrays: tuple) -> bool:
    return all(np.isfinite(each).all() for each in arrays)
