"""`jaxpod run`."""

import functools
import json
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import cases
from .._baselines.assess import assess
from .._baselines.lqr import lqr
from .._baselines.open_loop import open_loop
from .._files.paths import output_folder
from .._files.saved.layout import MEASURES
from .._methods.solve import solve
from .._objective.controls import Finite
from .._objective.costs import Quadratic
from .._simulation.simulate import simulate
from .method import chosen_method
from .problem import Selection, chosen_problem
from .results import LAW, LQR, Results, write

_LARGEST_LQR = 2000  # Beyond this the baseline would take longer than the solve.
_UNSEEN = 16  # starts of a named family, drawn with a seed that the solve did not use


def run(arguments: Namespace) -> None:
    chosen = chosen_problem(arguments)
    problem, method = chosen.problem, chosen_method(arguments, chosen)
    folder = None if arguments.out is None else output_folder(arguments.out)
    start = time.perf_counter()
    controller = solve(problem, method, sensors=chosen.sensors)
    seconds = time.perf_counter() - start
    results = Results(problem, controller, simulate(problem, controller), {}, {}, seconds)
    if not arguments.no_baselines:
        _compare(results, chosen)
    if folder is not None:
        write(folder, results)
    if chosen.description:  # Only now, so that a failure prints its one line and nothing else.
        print(f"{chosen.description}\n", file=sys.stderr if arguments.json else sys.stdout)
    print(json.dumps(_summary(results)) if arguments.json else _table(results))
    if folder is not None and not arguments.json:
        print(f"\nFigures, arrays and the controller are in {folder}")


def _compare(results: Results, chosen: Selection) -> None:
    """Fill in the baselines. One that fails must not take the finished controller with it."""
    problem, laws = results.problem, {LAW: results.controller}

    def attempt(into: dict[str, Any], name: str, work: Callable[[], Any]) -> None:
        try:
            into[name] = work()
        except ValueError as error:
            warnings.warn(f"The {name} baseline is left out. {error}", stacklevel=1)

    attempt(results.baselines, "open_loop", lambda: open_loop(problem))
    if problem.model.size <= _LARGEST_LQR and isinstance(problem.cost, Quadratic):
        attempt(laws, LQR, lambda: lqr(problem, clip=True))
    if LQR in laws:
        attempt(results.baselines, "lqr", lambda: simulate(problem, laws[LQR]))
    if chosen.family is not None:
        unseen = cases.starts(chosen.family, _UNSEEN, seed=1)
        for name, law in laws.items():
            attempt(results.verdicts, name, functools.partial(assess, problem, law, unseen))


def _summary(results: Results) -> dict[str, Any]:
    report, costs = results.report, results.costs
    numbers = {
        "cost": float(results.run.cost),
        "uncontrolled_cost": report.uncontrolled_cost,
        "lqr_cost": costs.get("lqr"),
        "open_loop_cost": costs.get("open_loop"),
        "predicted_cost": report.predicted_cost,
        "outside": report.outside,
        "seconds": results.seconds,
        **{name: getattr(report, name) for name in MEASURES},
    }
    numbers = {name: x if x is not None and np.isfinite(x) else None for name, x in numbers.items()}
    return numbers | {"windows": report.windows.tolist(), "controls": results.run.controls.tolist()}


def _table(results: Results) -> str:
    optimum = results.costs.get("open_loop")
    relaxed = " (U relaxed)" if isinstance(results.problem.controls, Finite) else ""
    rows = {
        "no control": results.report.uncontrolled_cost,
        LQR: results.costs.get("lqr"),
        LAW + " from sensors" * (results.run.readings is not None): float(results.run.cost),
        f"open-loop optimum{relaxed}": optimum,
    }
    lines = [f"{results.controller}\nsolved in {results.seconds:.1f} s, compilation included\n"]
    lines.append(f"{'':30}{'cost':>12}{'above optimum' if optimum else '':>16}")
    for name, cost in rows.items():
        if cost is not None:
            lines.append(
                f"{name:30}{cost:12.6g}" + (f"{cost / optimum - 1:z16.2%}" if optimum else "")
            )
    if results.verdicts:
        lines.append(f"\n{f'from {_UNSEEN} unseen starts':30}{'summed gap':>12}{'worst gap':>16}")
    lines += [
        f"{name:30}{v.gap:z12.2%}{v.gaps.max():z16.2%}" for name, v in results.verdicts.items()
    ]
    return "\n".join(lines)
