"""Learn laws from simulators that JAX never sees, and score them on runs that they never saw.

Usage: python scripts/learning.py [--seed N] [--price P] [--beacon PATH] [PLANT ...]

Beacon's flows need a clone of github.com/jviquerat/beacon, whose path is $BEACON by default, with
Numba and NumPy 2.2 or older. controlgym's plants need that package.
"""

import argparse
import contextlib
import importlib
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.linalg
import scipy.sparse
from benchmarks.families import build
from benchmarks.timing import afresh, header, once, row

import jaxpod
from jaxpod import Interval, Problem, Quadratic

EPISODES = 10
Result = tuple[Any, float, str]  # the law, the seconds that it took, and its score


class BlackBox:
    """A problem's own step, behind functions that take and give only NumPy arrays."""

    def __init__(self, problem: Problem, starts: np.ndarray, C: np.ndarray | None = None) -> None:
        self.dt, self.starts, self.C = float(problem.horizon) / problem.steps, starts, C
        parts, self.f = problem.model.matrices(), problem.model._f
        A, self.B = scipy.sparse.csr_array(parts["A"]).toarray(), parts["B"]
        self.quarter = scipy.linalg.expm(self.dt / 4 * A)
        self.compiled = jax.jit(self.advance)

    def advance(self, y: Any, u: Any) -> Any:
        """Strang's splitting, twice, with the midpoint rule for all but A."""
        for _ in range(2):
            y = self.quarter @ y
            middle = y + self.dt / 4 * (self.B @ u + self.f(y, u, 0.0))
            y = self.quarter @ (y + self.dt / 2 * (self.B @ u + self.f(middle, u, 0.0)))
        return y

    def reset(self, seed: int) -> np.ndarray:
        self.random = np.random.default_rng(seed)
        self.y = self.starts[self.random.integers(len(self.starts))]
        return self.shown()

    def step(self, u: np.ndarray) -> np.ndarray:
        self.y = np.asarray(self.compiled(self.y, u), float)
        return self.shown()

    def shown(self) -> np.ndarray:
        return self.y if self.C is None else self.C @ self.y


def sampled(name: str, cost: Quadratic | None = None) -> tuple[Problem, np.ndarray, np.ndarray]:
    """A family in discrete time, whose optimum has the simulator's own cost; and its starts."""
    problem, draw = build(name)
    starts, model = draw(1040, np.random.default_rng(0)), problem.model
    box, weight = BlackBox(problem, starts), model.matrices()["weight"]
    model = jaxpod.sampled_model(box.advance, model.size, model.inputs, box.dt, weight)
    settings = problem.horizon, problem.steps, problem.controls, cost or problem.cost
    return Problem(model, starts[0], *settings), starts[16:], starts[:16]


def family(name: str, runs: int, seed: int) -> Result:
    problem, starts, unseen = sampled(name)
    box, weight = (
        BlackBox(problem=build(name)[0], starts=starts),
        problem.model.matrices()["weight"],
    )
    plant = jaxpod.Simulator(box.reset, box.step, problem.model.inputs, box.dt, weight)
    settings = problem.horizon, problem.steps, problem.controls, problem.cost
    seconds, law = once(lambda: jaxpod.learn(plant, *settings, runs * problem.steps, seed))
    with warnings.catch_warnings(action="ignore"):
        return law, seconds, f"{jaxpod.assess(problem, law, unseen).gap:.3%} above the optimum"


def three_sensors(name: str, runs: int, seed: int) -> Result:
    C = jaxpod.point_sensors(build("bistable")[0].model, [-0.7, 0, 0.7])
    problem, starts, unseen = sampled("bistable", Quadratic(0.1, output=C))
    box = BlackBox(build("bistable")[0], starts, C)
    plant = jaxpod.Simulator(box.reset, box.step, 1, box.dt)
    settings = problem.horizon, problem.steps, problem.controls, Quadratic(0.1)
    seconds, law = once(lambda: jaxpod.learn(plant, *settings, runs * problem.steps, seed))
    rival = jaxpod.solve(problem, jaxpod.Region(starts), sensors=jaxpod.Sensors(C, 1e-3))

    def cost(loop: jaxpod.Loop, y: np.ndarray) -> float:
        memory, total = loop.start(), 0.0
        for _ in range(problem.steps):
            memory, u = loop.step(memory, C @ y)
            total, y = total + np.sum((C @ y) ** 2) + 0.1 * u @ u, box.compiled(y, u)
        return total

    ours, best = (sum(cost(loop, y) for y in unseen) for loop in (law, rival))
    return law, seconds, f"{ours / best - 1:.1%} above the loop from the true model"


def mean_return(env: Any, loop: jaxpod.Loop, reset: Callable[[int], Any]) -> float:
    """Score a loop by the environment's own rewards, from its public observations alone."""
    total = 0.0
    for seed in range(EPISODES):
        reading, memory, has_ended = reset(seed), loop.start(), False
        while not has_ended:
            memory, u = loop.step(memory, reading)
            reading, reward, *ends, _ = env.step(np.array(u, float))
            total, has_ended = total + reward, any(ends)
    return total / EPISODES


def beacon(name: str, budget: int, seed: int) -> Result:
    name = name.split()[-1]
    sys.path.append(folder := str(Path(os.environ["BEACON"]) / "beacon" / name))
    with contextlib.chdir(folder):
        env = getattr(importlib.import_module(name), name)()
    if name == "burgers":
        state, target, scale = lambda env: env.u, env.u_target, env.dx
        is_scored = np.arange(env.nx) >= env.ctrl_pos
    else:
        state, target = lambda env: np.append(env.h, env.q), 1.0
        cells, scale = np.arange(2 * env.nx) - env.jet_pos, env.dx / (env.n_jets * env.l_rwd)
        is_scored = (cells >= 0) & (cells < env.n_jets * env.jet_space)
    bare = jaxpod.as_simulator(env, env.dt_act, state)
    weight = scipy.sparse.diags_array(scale * is_scored / env.dt_act)
    plant = jaxpod.Simulator(bare.reset, bare.step, bare.inputs, bare.dt, weight, bare.read)
    # Its rewards put no price on the control. This is small beside the errors left.
    price = float(os.environ["PRICE"] or {"burgers": 1e-5, "shkadov": 1e-3}[name])
    cost = Quadratic(price * weight.sum() / bare.inputs, target=target)
    settings = env.n_act * env.dt_act, env.n_act, Interval(-1, 1), cost
    seconds, loop = once(lambda: jaxpod.learn(plant, *settings, budget, seed))
    score = mean_return(env, loop, lambda seed: (bare.reset(seed), bare.read())[1])
    return loop, seconds, f"a return of {score:.3f}"


def gym(name: str, budget: int, seed: int) -> Result:
    env = importlib.import_module("controlgym").make(name.split()[-1])
    warnings.simplefilter("always", jaxpod.TrustWarning)  # controlgym makes them all errors.
    dt, inputs = env.sample_time, env.n_action
    bare = jaxpod.as_simulator(env, dt, lambda env: env.state)
    plant = jaxpod.Simulator(bare.reset, bare.step, inputs, dt, env.Q / dt, bare.read)
    settings = env.n_steps * dt, env.n_steps, Interval(-np.inf, np.inf), Quadratic(env.R / dt)
    seconds, loop = once(lambda: jaxpod.learn(plant, *settings, budget, seed))
    cost = -mean_return(env, loop, lambda seed: env.reset(seed=seed)[0])
    return loop, seconds, f"a cost of {cost:.4g}, and {loop.report.uncontrolled_cost:.4g} unaided"


PLANTS: dict[str, tuple[Callable[[str, int, int], Result], int]] = {
    "bistable": (family, 32),
    "2-D": (family, 32),
    "kelvin": (family, 32),
    "wells": (family, 64),
    "flame": (family, 64),
    "three sensors": (three_sensors, 64),
    "Beacon's burgers": (beacon, 5000),
    "Beacon's shkadov": (beacon, 10_000),
    "controlgym's burgers": (gym, 10_000),
    "controlgym's fisher": (gym, 10_000),
}


def measure(name: str, seed: int) -> tuple:
    work, budget = PLANTS[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxpod.TrustWarning)
        try:
            law, seconds, score = work(name, budget, seed)
        except ValueError as error:
            law, seconds, score = error, np.nan, "stopped by an error"
    doubts = [str(each.message) for each in caught if each.category is jaxpod.TrustWarning]
    print(name, law, *doubts, sep="\n", file=sys.stderr)
    allowed = f"{budget:,} {'runs' if budget < 1000 else 'steps'}"
    return name, allowed, f"{seconds:.0f}", score, "yes" if doubts else "no"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("plants", nargs="*", help="words from the plants' names; all by default")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--beacon", default=os.environ.get("BEACON", "beacon"))
    parser.add_argument("--price", default="", help="of the control, for both of Beacon's flows")
    arguments = parser.parse_args()
    os.environ["PRICE"] = arguments.price
    os.environ["BEACON"] = os.path.abspath(arguments.beacon)
    header("Laws learnt from simulators", "Plant", "Budget", "Seconds", "On unseen runs", "Warned")
    for name in PLANTS:
        if any(word in name for word in arguments.plants or [""]):
            row(*afresh(measure, name, arguments.seed))
