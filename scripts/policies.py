"""Learn policies from observations and rewards alone, and score them on unseen episodes.

Usage: python scripts/policies.py [--seeds N] [--beacon PATH] [--figure FILE] [ENVIRONMENT ...]

The peer needs Stable-Baselines3, and the four tanks need pcgym. Beacon's flows need a clone of
github.com/jviquerat/beacon, with Numba and NumPy 2.2 or older.
"""

import argparse
import contextlib
import importlib
import random
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from benchmarks.timing import header, once, row
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.monitor import Monitor

import jaxpod

BUDGETS = {
    "Pendulum-v1": (3000, SAC),
    "CartPole-v1": (5000, PPO),
    "tanks": (3000, SAC),
    "burgers": (20_000, PPO),
    "shkadov": (20_000, PPO),
}
EPISODES = range(1000, 1020)


class Seeded(gymnasium.Wrapper):
    """Beacon's `reset` takes no seed."""

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple:
        if seed is not None:
            np.random.seed(seed)
            random.seed(seed)
        return self.env.reset()[0], {}

    def step(self, action: Any) -> tuple:
        return *self.env.step(action)[:4], {}


def four_tanks() -> Any:
    """The two upper levels follow set-points that jump half way."""
    aims = {"h3": [0.5] * 30 + [0.1] * 30, "h4": [0.2] * 30 + [0.3] * 30}
    settings = {"model": "four_tank", "N": 60, "tsim": 1000, "SP": aims}
    settings["x0"] = np.array([0.141, 0.112, 0.072, 0.42, 0.5, 0.2])
    settings["a_space"] = {"low": np.full(2, 0.1), "high": np.full(2, 10.0)}
    settings["o_space"] = {"low": np.zeros(6), "high": np.full(6, 0.6)}
    return importlib.import_module("pcgym").make_env(settings)


def environment(name: str, beacon: Path) -> Any:
    if name in gymnasium.registry:
        return gymnasium.make(name)
    if name == "tanks":
        return four_tanks()
    sys.path.append(folder := str(beacon.resolve() / "beacon" / name))
    with contextlib.chdir(folder):
        return Seeded(getattr(importlib.import_module(name), name)())


def episode_return(env: Any, predict: Callable, seed: int) -> float:
    observation, total, state, ends = env.reset(seed=seed)[0], 0.0, None, []
    while not any(ends):
        action, state = predict(observation, state, deterministic=True)
        observation, reward, *ends, _ = env.step(action)
        total += reward
    return total


def mean_return(env: Any, policy: Any) -> float:
    return np.mean([episode_return(env, policy.predict, each) for each in EPISODES])


def tuned_pi(env: Any) -> float:
    """Give the return of a PI loop for each pump, with gains tuned on this very episode."""

    def loss(gains: np.ndarray) -> float:
        def predict(y: np.ndarray, summed: Any, deterministic: bool) -> tuple:
            errors, summed = (y[4:] - y[2:4])[::-1], 0 if summed is None else summed
            summed = np.clip(summed + gains[2:] * errors, -1, 1)
            return np.clip(gains[:2] * errors + summed, -1, 1), summed

        return -episode_return(env, predict, 0)

    return -scipy.optimize.minimize(
        loss, [5, 5, 0.5, 0.5], method="Nelder-Mead", options={"maxfev": 100}
    ).fun


def compare(name: str, env: Any, seeds: int, ax: Any) -> None:
    (budget, kind), times, returns = BUDGETS[name], [], []
    for seed in range(seeds):
        seconds, policy = once(lambda s=seed: jaxpod.learn_policy(env, budget, s, progress=False))
        times.append(seconds)
        returns.append(mean_return(env, policy))
        steps, costs = policy.report.simulator_steps, policy.report.costs
        ax.plot(steps[:-1], -costs[:-1], "C0.-", label=None if seed else "jaxpod")
    peer = kind("MlpPolicy", recorded := Monitor(env), seed=0).learn(budget)
    ax.plot(
        np.cumsum(recorded.episode_lengths), recorded.episode_returns, "C1", label=kind.__name__
    )
    ax.set(title=name, xlabel="steps", xlim=(0, budget))
    ax.legend()
    peers = f"{kind.__name__}: {mean_return(env, peer):.4g}"
    peers += f"; a tuned PI: {tuned_pi(env):.4g}" if name == "tanks" else ""
    listed = ", ".join(f"{each:.4g}" for each in returns)
    row(name, f"{budget:,}", f"{np.median(returns):.4g}", listed, f"{max(times):.0f}", peers)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(BUDGETS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--beacon", type=Path, default="beacon")
    parser.add_argument("--figure", default="returns.png")
    arguments = parser.parse_args()
    columns = "Steps", "Median return", "By seed", "Most seconds", "Peer"
    header("Mean returns over 20 unseen episodes", "Environment", *columns)
    count = len(arguments.names)
    figure, (axes,) = plt.subplots(
        1, count, squeeze=False, figsize=(2.8 * count, 2.8), layout="constrained"
    )
    axes[0].set_ylabel("an episode's return, while learning")
    for name, ax in zip(arguments.names, axes, strict=True):
        compare(name, environment(name, arguments.beacon), arguments.seeds, ax)
        figure.savefig(arguments.figure)
