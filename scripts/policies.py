"""Learn policies from observations and rewards alone, and score them on unseen episodes.

Usage: python scripts/policies.py [--seeds N] [--beacon PATH] [ENVIRONMENT ...]

Beacon's flows need a clone of github.com/jviquerat/beacon, with Numba and NumPy 2.2 or older.
"""

import argparse
import contextlib
import importlib
import sys
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from benchmarks.timing import header, once, row

import jaxpod

BUDGETS = {"Pendulum-v1": 3000, "CartPole-v1": 5000, "burgers": 20_000, "shkadov": 20_000}
EPISODES = range(1000, 1020)


def environment(name: str, beacon: Path) -> Any:
    if name in gymnasium.registry:
        return gymnasium.make(name)
    sys.path.append(folder := str(beacon.resolve() / "beacon" / name))
    with contextlib.chdir(folder):
        return getattr(importlib.import_module(name), name)()


def episode_return(env: Any, policy: Any, seed: int) -> float:
    np.random.seed(seed)  # Beacon's reset takes none.
    observation = (env.reset(seed=seed) if env.spec else env.reset())[0]
    total, state, ends = 0.0, None, []
    while not any(ends):
        action, state = policy.predict(observation, state)
        observation, reward, *ends, _ = env.step(action)
        total += reward
    return total


def measure(env: Any, budget: int, seed: int) -> tuple[float, float]:
    seconds, policy = once(lambda: jaxpod.learn_policy(env, budget, seed, progress=False))
    return seconds, np.mean([episode_return(env, policy, each) for each in EPISODES])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(BUDGETS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--beacon", type=Path, default="beacon")
    arguments = parser.parse_args()
    columns = "Steps", "Median return", "By seed", "Most seconds"
    header("Mean returns over 20 unseen episodes", "Environment", *columns)
    for name in arguments.names:
        env, budget = environment(name, arguments.beacon), BUDGETS[name]
        seconds, returns = zip(
            *(measure(env, budget, x) for x in range(arguments.seeds)), strict=True
        )
        listed = ", ".join(f"{each:.4g}" for each in returns)
        row(name, f"{budget:,}", f"{np.median(returns):.4g}", listed, f"{max(seconds):.0f}")
