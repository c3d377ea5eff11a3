"""Solving again, as in a notebook: beside Adam, over a long sweep, and a loop that is moved."""

import os
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import psutil

import jaxpod
from jaxpod import Problem, Quadratic, Region

from . import peer
from .timing import afresh, compilations, header, once, race, row

FIRST = "The very first"
CELLS: dict[str, dict[str, Any]] = {
    FIRST: {},
    "The same cell again, with a new lambda": {},
    "A new coefficient in f": {"growth": 1.1},
    "A new horizon": {"horizon": 3.5},
    "56 steps after 60": {"steps": 56},
    "A new f of the same shapes": {"has_sine": True},
}
NEW_PROCESS = {"A new process, with a new coefficient": {"growth": 0.9}}
REPEATS, SWEEP, CALLS = 3, 200, 1000


def rod(
    growth: float = 1.0, horizon: float = 3.0, steps: int = 60, has_sine: bool = False
) -> Problem:
    """bistable, as a user would write it."""
    case = jaxpod.cases.problem("bistable")
    A, B, weight = (case.model.matrices()[name] for name in ("A", "B", "weight"))
    gain = jnp.sin if has_sine else lambda y: y
    model = jaxpod.semilinear_model(A, B, lambda y: growth * gain(y) - y**3, weight=weight)
    return Problem(model, case.initial, horizon, steps, case.controls, case.cost)


def solves(cells: dict[str, dict], folder: str) -> dict[str, tuple[float, int, float]]:
    """Give the seconds of each cell, how many programs it compiled, and its law's gap."""
    os.environ["JAXPOD_CACHE"] = folder
    (_, samples, starts), found = peer.sampled("bistable"), {}
    for name, cell in cells.items():
        with compilations("backend") as spans:
            seconds, law = once(lambda c=cell: jaxpod.solve(rod(**c), Region(samples, goal=1e-3)))
        found[name] = seconds, len(spans), law
    os.environ["JAXPOD_CACHE"] = ""
    return {
        name: (seconds, count, jaxpod.assess(rod(**cells[name]), law, starts).gap)
        for name, (seconds, count, law) in found.items()
    }


def beside_adam() -> None:
    ours, theirs = [], []
    for _ in range(REPEATS):
        theirs.append(afresh(peer.theirs, "bistable", is_wide=False))
        with tempfile.TemporaryDirectory() as folder:
            first, second = (afresh(solves, x, folder, is_wide=False) for x in (CELLS, NEW_PROCESS))
        ours.append(first | second)
    adam, columns = np.median([each[0] for each in theirs]), ("Programs compiled", "Gap")
    title = f"The median of {REPEATS}. Adam takes {adam:.1f} s for a gap of {theirs[0][1]}"
    header(title, "Solve", "Seconds", "Ratio to Adam", *columns)
    for name in ours[0]:
        seconds, count, gap = np.median([each[name] for each in ours], axis=0)
        row(name, f"{seconds:.1f}", f"{seconds / adam:.2f}", int(count), f"{gap:z.3%}")


def oscillator(damping: float, cost: Quadratic | None = None, **settings: Any) -> Problem:
    model = jaxpod.semilinear_model(
        [[0, 1], [-1, 0.2]], [0, 1], lambda y: jnp.array([0, -damping * y[0] ** 2 * y[1]])
    )
    bounds = jaxpod.Interval(-2, 2)
    return Problem(model, [1.0, 0], 4.0, 20, bounds, cost or Quadratic(0.1), **settings)


def swept() -> list[float]:
    """Give the megabytes in use after each solve of a sweep."""
    method, used = Region(np.random.default_rng(0).uniform(-1, 1, (256, 2)), goal=0.01), []
    for damping in np.linspace(0.5, 1.5, SWEEP):
        jaxpod.solve(oscillator(damping), method)
        used.append(psutil.Process().memory_info().rss / 1e6)
    return used


def moved() -> dict[str, float]:
    """Give the seconds of a loop's step from Python, with and without a move before it."""
    warnings.simplefilter("ignore", jaxpod.TrustWarning)
    random, cost = np.random.default_rng(0), Quadratic(0.1, target=[0.0], output=[1, 0])
    starts, targets, parameters = np.split(random.uniform(-1, 1, (256, 4)), [2, 3], axis=1)
    loop = jaxpod.solve(
        lambda p: oscillator(1 + p[0] / 2, cost, infinite=True),
        Region(starts, targets=targets / 2, parameters=parameters, rounds=8),
        sensors=jaxpod.Sensors(np.eye(2), 0.01),
    )

    def run(move: Callable[[np.ndarray], jaxpod.Loop]) -> None:
        memory = loop.start()
        for value in np.linspace([-0.3], [0.3], CALLS):
            memory, u = move(value).step(memory, np.zeros(2))
            np.asarray(u)

    calls = {
        "`loop.step(...)`": lambda: run(lambda _: loop),
        "`loop.aim(r).at(p).step(...)`": lambda: run(lambda x: loop.aim(x).at(x)),
    }
    return {name: seconds / CALLS for name, seconds in race(calls, rounds=3)[0].items()}


def from_python() -> None:
    header("From Python, on an oscillator", "Call", "Milliseconds")
    for name, seconds in afresh(moved, is_wide=False).items():
        row(name, f"{1e3 * seconds:.2f}")


def over_a_sweep() -> None:
    counts, used = (10, 50, 100, SWEEP), afresh(swept, is_wide=False)
    header("A sweep over its damping", "After so many solves", *map(str, counts))
    row("Memory, MB", *(round(used[count - 1]) for count in counts))


def main() -> None:
    beside_adam()
    from_python()
    over_a_sweep()
