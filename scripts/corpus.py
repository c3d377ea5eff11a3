"""Solve plants from many fields with default settings, and score the laws against SciPy.

    python scripts/corpus.py [--peer] [DOZEN or PLANT ...]

A plant passes if nothing warned, its law costs at most 0.5% more than SciPy's optimum from four
unseen starts, and it passes no limit by over 1% of that limit's scale.
"""

import argparse
import importlib
import inspect
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from benchmarks.timing import header, row
from plants import peer
from plants.plant import Plant

import jaxpod

DOZENS = "first", "second", "third", "fourth", "fifth", "sixth", "seventh"
GAP, EXCESS = 0.005, 0.01


class Score(NamedTuple):
    gap: float
    reported: float
    excess: float
    seconds: float
    doubts: list[str]

    @property
    def verdict(self) -> str:
        if self.doubts:
            return "warns"
        return "passes" if self.gap <= GAP and self.excess <= EXCESS else "misses in silence"


def plants() -> Iterator[tuple[str, str, Callable[[], Plant]]]:
    for dozen in DOZENS:
        module = importlib.import_module(f"plants.{dozen}")
        for name, make in inspect.getmembers(module, inspect.isfunction):
            if make.__module__ == module.__name__ and not name.startswith("_"):
                yield dozen, name, make


def solved(plant: Plant) -> jaxpod.Controller:
    """Solve it as the README would have a newcomer do."""
    starts, inputs = plant.starts(256, 0), len(plant.lower)
    model = jaxpod.general_model(None, lambda y, u, t: plant.dynamics(y, u), inputs, like=starts[0])
    cost = jaxpod.Cost(lambda y, u, t: plant.running(y, u), plant.terminal)
    limits = plant.excess and jaxpod.Limits(upper=0.0, output=lambda y, u, t: plant.excess(y))
    controls = jaxpod.Interval(plant.lower, plant.upper)
    problem = jaxpod.Problem(
        model, starts[0], plant.horizon, plant.steps, controls, cost, limits=limits
    )
    return jaxpod.solve(problem, jaxpod.Region(starts), progress=False)


def scored(make: Callable[[], Plant], design: Callable[[Plant], Callable]) -> Score:
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxpod.TrustWarning)
        law = design(make())
    seconds, plant = time.process_time() - began, make()  # JAX remembers an array's precision.
    starts = plant.starts(4, 1)
    costs, excesses, plans = zip(*(plant.closed_loop(law, y) for y in starts), strict=True)
    optima = [
        min(plant.optimum(y, guess) for guess in [*plant.guesses(), plan])
        for y, plan in zip(starts, plans, strict=True)
    ]
    gap = (sum(costs) - sum(optima)) / np.abs(optima).sum()
    doubts = [str(each.message) for each in caught if each.category is jaxpod.TrustWarning]
    reported = law.report.gap if design is solved else np.nan
    return Score(gap, reported, max(excesses), seconds, doubts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="dozens or plants; by default all")
    parser.add_argument("--peer", action="store_true", help="score a network trained by Adam too")
    arguments, verdicts = parser.parse_args(), []
    names = set(arguments.names)
    columns = "Limits", "Gap", "Reported", "Excess", "Processor seconds", "Verdict"
    header("Default settings, four unseen starts", "Plant", *columns)
    for dozen, name, make in plants():
        if names and not names & {dozen, name}:
            continue
        try:
            score = scored(make, solved)
        except ValueError as error:
            cells = [""] * 4 + [f"refused: {error}"]
        else:
            figures = f"{score.gap:.2%}", f"{score.reported:.2%}", f"{score.excess:.3f}"
            cells = [
                *figures,
                f"{score.seconds:.0f}",
                ": ".join([score.verdict, *score.doubts[:1]]),
            ]
        verdicts.append(cells[-1])
        row(name.replace("_", " "), "yes" if make().excess else "", *cells)
        if arguments.peer:
            gap, _, excess, seconds, _ = scored(make, peer.trained)
            row("by Adam", "", f"{gap:.2%}", "", f"{excess:.3f}", f"{seconds:.0f}", "")
    print(f"\n{verdicts.count('passes')} of {len(verdicts)} pass.")


if __name__ == "__main__":
    main()
