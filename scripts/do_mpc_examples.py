"""Run our laws and do-mpc's controllers on do-mpc's own examples and simulators.

Usage: python scripts/do_mpc_examples.py CLONE [EXAMPLE ...]

CLONE is one of github.com/do-mpc/do-mpc, whose examples are used unchanged. Their bounds and prices
are read from each example's controller.
"""

import argparse
import runpy
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from benchmarks.mpc import in_c
from benchmarks.timing import header, once, row

import jaxpod

UNSEEN = 4


class Example(NamedTuple):
    steps: int  # of its own `main.py`
    start: list[float]
    spread: list[float]  # of the starts, on either side
    parameters: list[float]  # of its simulator
    before: list[float]  # the control before the first step
    stage: Callable[[Any], Any]  # the cost of a state, for one step
    soft: tuple[int, float] | None = None  # a state's upper limit that is not among its bounds
    completed: Callable[[np.ndarray], np.ndarray] = np.copy


def with_adiabatic_temperature(y: np.ndarray) -> np.ndarray:
    return np.c_[y[:, :-1], y[:, 3] + 950 * y[:, 1] / (5 * y[:, :3].sum(axis=1))]


EXAMPLES = {
    "oscillating_masses_discrete": Example(50, [0] * 4, [1.5] * 4, [], [0], lambda y: y @ y),
    "CSTR": Example(
        50,
        [0.8, 0.5, 134.14, 130],
        [0.2, 0.1, 3, 3],
        [1, 1],
        [5, 0],
        lambda y: (y[1] - 0.6) ** 2,
        (2, 140),
    ),
    "batch_reactor": Example(
        150, [1, 0.5, 0, 120], [0.2, 0.2, 0, 10], [0.5, 200], [0], lambda y: -y[2]
    ),
    "industrial_poly": Example(
        100,
        [10000, 853, 26.5, 363.15, 363.15, 363.15, 308.15, 308.15, 300, 0],
        [300, 40, 0, 0.5, 0.5, 0.5, 1, 1, 0, 0],
        [950, 7],
        [0, 353.15, 353.15],
        lambda y: -y[2],
        completed=with_adiabatic_temperature,
    ),
}


def flat(struct: Any) -> np.ndarray:
    return struct.cat.full().ravel()


def restated(example: Example, mpc: Any, start: np.ndarray) -> jaxpod.Problem:
    dt, is_discrete = mpc.settings.t_step, mpc.model.model_type == "discrete"
    model = jaxpod.as_model(
        mpc.model, dt=dt if is_discrete else None, parameters=example.parameters, like=start
    )
    upper = flat(mpc._x_ub)
    if example.soft:
        upper[example.soft[0]] = example.soft[1]
    prices = flat(mpc.rterm_factor) / flat(mpc._u_scaling) ** 2
    cost = jaxpod.Cost(lambda y, u, t: example.stage(y) / dt, move_weight=prices)
    controls = jaxpod.Interval(flat(mpc._u_lb), flat(mpc._u_ub), before=example.before)
    limits = jaxpod.Limits(flat(mpc._x_lb), upper)
    return jaxpod.Problem(
        model, start, example.steps * dt, example.steps, controls, cost, limits=limits
    )


def run(example: Example, problem: Any, simulator: Any, decide: Callable, y: np.ndarray) -> tuple:
    """Give the cost, the worst excess, and the median seconds of a decision."""
    simulator.x0, previous, cost, excess, spent = y, np.array(example.before, float), 0.0, 0.0, []
    for k in range(example.steps):
        began = time.perf_counter()
        u = np.ravel(decide(y, k * float(problem.horizon) / example.steps, previous))
        spent.append(time.perf_counter() - began)
        cost += example.stage(y) + problem.cost.move_weight @ (u - previous) ** 2
        y, previous = np.ravel(simulator.make_step(u[:, None].astype(float))), u
        excess = max(excess, *(problem.limits.lower - y), *(y - problem.limits.upper))
    return cost, excess, np.median(spent)


def compared(folder: Path) -> tuple:
    def made(kind: str, *arguments: Any) -> Any:
        return runpy.run_path(str(folder / f"template_{kind}.py"))[f"template_{kind}"](*arguments)

    def theirs(y: np.ndarray) -> Callable:
        mpc = made("mpc", model, True)
        mpc.x0, mpc.u0 = y, np.array(example.before, float)
        mpc.set_initial_guess()
        return lambda y, *_: mpc.make_step(y[:, None])

    example, model = EXAMPLES[folder.name], made("model")
    shares = np.random.default_rng(0).uniform(-1, 1, (512, len(example.start)))
    unseen, starts = np.split(example.completed(example.start + example.spread * shares), [UNSEEN])
    problem = restated(example, made("mpc", model, True), starts.mean(axis=0))
    with warnings.catch_warnings(
        record=True, action="always", category=jaxpod.TrustWarning
    ) as said:
        seconds, law = once(lambda: jaxpod.solve(problem, jaxpod.Region(starts)))
    print(law, *(each.message for each in said), sep="\n", file=sys.stderr)
    ours, peers = (
        np.array([run(example, problem, made("simulator", model), make(y), y) for y in unseen])
        for make in (lambda _: law, theirs)
    )
    costs = (f"{each[:, 0].mean():.5g}" for each in (ours, peers))
    sooner = np.median(peers[:, 2]) / in_c(law, unseen[0], example.before)
    excesses = ours[:, 1].max(), peers[:, 1].max()
    return *costs, *excesses, f"{sooner:,.0f}", f"{seconds:.0f}", "yes" if said else "no"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clone", type=Path)
    parser.add_argument("names", nargs="*", default=list(EXAMPLES))
    arguments = parser.parse_args()
    columns = "Cost", "do-mpc's", "Excess", "do-mpc's", "Times sooner", "Seconds to solve", "Warned"
    header(f"On do-mpc's simulators, from {UNSEEN} unseen starts", "Example", *columns)
    for name in arguments.names:
        row(name, *compared(arguments.clone / "examples" / name))
