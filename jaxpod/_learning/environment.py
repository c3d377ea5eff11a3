"""A gymnasium environment, or a vector of them, used as that library documents."""

import inspect
import random
from typing import Any, NamedTuple

import numpy as np

from .spaces import Actions, is_kind, rows_of

_OLDER = (
    "That is the interface of gym before 0.26, or of Stable-Baselines3's VecEnv. Give a gymnasium "
    "environment: shimmy converts an older one."
)


class Outcome(NamedTuple):
    """What a step gave, with a row for each of a vector's environments."""

    observations: np.ndarray  # from which the next actions are chosen
    arrivals: np.ndarray  # where the step led. They differ if an environment has already reset.
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray


class Environment:
    """It takes and gives flat rows, of which a single environment has one."""

    def __init__(self, env: Any) -> None:
        self.env, self.is_vector = env, hasattr(env, "single_action_space")
        prefix = "single_" * self.is_vector
        self.actions = Actions.of(getattr(env, f"{prefix}action_space", None))
        self.space = getattr(env, f"{prefix}observation_space", None)
        self.count = env.num_envs if self.is_vector else 1
        mode = getattr(env, "metadata", {}).get("autoreset_mode") if self.is_vector else "Disabled"
        self.autoreset = getattr(mode, "value", mode or "NextStep")

    @property
    def time_limit(self) -> float:
        """The most steps in an episode, as far as its wrappers tell."""
        env, limit = getattr(self.env, "envs", [self.env])[0], np.inf
        while env is not None:
            limit = min(limit, env._max_episode_steps) if is_kind(env, "TimeLimit") else limit
            env = vars(env).get("env")
        return limit

    def reset(self, seed: int) -> np.ndarray:
        names = inspect.signature(self.env.reset).parameters
        if "seed" in names or any(each.kind is each.VAR_KEYWORD for each in names.values()):
            result = self.env.reset(seed=seed)
        else:
            np.random.seed(seed)
            random.seed(seed)
            result = self.env.reset()
        is_pair = isinstance(result, tuple) and len(result) == 2
        if not (is_pair and isinstance(result[1], dict | None)):
            raise ValueError(
                f"The environment's reset did not return (observation, info). {_OLDER}"
            )
        return rows_of(result[0], self.space, self.count)

    def step(self, controls: np.ndarray) -> Outcome:
        actions = self.actions.shaped(controls)
        result = self.env.step(actions if self.is_vector else actions[0])
        if len(result) != 5:
            raise ValueError(f"The environment's step returned {len(result)} things. {_OLDER}")
        observation, rewards, *ends, info = result
        terminated, truncated = (np.reshape(each, self.count).astype(bool) for each in ends)
        arrivals = (observations := rows_of(observation, self.space, self.count)).copy()
        for row in np.flatnonzero(terminated | truncated) if self.autoreset == "SameStep" else ():
            arrivals[row] = rows_of(info["final_obs"][row], self.space, 1)
        rewards = np.reshape(rewards, self.count).astype(float)
        return Outcome(observations, arrivals, rewards, terminated, truncated)

    def close(self) -> None:
        getattr(self.env, "close", lambda: None)()
