"""`jaxpod run`."""

import json
import sys
import time
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .. import plots
from .._baselines.lqr import lqr
from .._baselines.open_loop import open_loop
from .._files.paths import output_folder, writing
from .._files.saved import save
from .._methods.alla_falcone.method import AllaFalcone
from .._methods.controller import Controller
from .._methods.solve import solve
from .._methods.tube.method import Tube
from .._problem.controls import Finite
from .._problem.problem import Problem
from .._problem.simulate import Run, simulate
from .problem import chosen_problem, flags

_LARGEST_LQR = 2000  # Beyond this the baseline would take longer than the solve.


def run(arguments: Namespace) -> None:
    method = _method(arguments)
    problem, description = chosen_problem(arguments)
    folder = None if arguments.out is None else output_folder(arguments.out)
    start = time.perf_counter()
    controller = solve(problem, method)
    seconds = time.perf_counter() - start
    closed_loop, report = simulate(problem, controller), controller.report
    assert report is not None
    baselines = {} if arguments.no_baselines else _baselines(problem)
    if folder is not None:
        _write(folder, problem, controller, closed_loop, baselines)

    if description:  # Only now, so that a failure prints its one line and nothing else.
        print(f"{description}\n", file=sys.stderr if arguments.json else sys.stdout)
    costs = {name: float(each.cost) for name, each in baselines.items()}
    if arguments.json:
        numbers = {
            "cost": float(closed_loop.cost),
            "uncontrolled_cost": report.uncontrolled_cost,
            "lqr_cost": costs.get("lqr"),
            "open_loop_cost": costs.get("open_loop"),
            "predicted_cost": report.predicted_cost,
            "outside": report.outside,
            "seconds": seconds,
        }
        summary: dict[str, Any] = {
            name: value if value is not None and np.isfinite(value) else None
            for name, value in numbers.items()
        }
        lists = {"windows": report.windows, "controls": closed_loop.controls}
        print(json.dumps(summary | {name: each.tolist() for name, each in lists.items()}))
        return

    optimum = costs.get("open_loop")
    relaxed = " (U relaxed)" if isinstance(problem.controls, Finite) else ""
    rows = {
        "no control": report.uncontrolled_cost,
        "clipped LQR": costs.get("lqr"),
        "HJB feedback": float(closed_loop.cost),
        f"open-loop optimum{relaxed}": optimum,
    }
    print(f"{controller}\nsolved in {seconds:.1f} s, compilation included\n")
    print(f"{'':30}{'cost':>12}{'above optimum' if optimum else '':>16}")
    for name, cost in rows.items():
        if cost is not None:
            print(f"{name:30}{cost:12.6g}" + (f"{cost / optimum - 1:z16.2%}" if optimum else ""))
    if folder is not None:
        print(f"\nFigures, arrays and the controller are in {folder}")


def _method(arguments: Namespace) -> Tube | AllaFalcone:
    options = {
        name: getattr(arguments, name) for name in ("rank", "nodes", "modes", "passes", "seed")
    }
    options = {name: value for name, value in options.items() if value is not None}
    if arguments.method == "tube":
        return Tube(**options)
    if unused := [name for name in options if name not in ("rank", "nodes")]:
        raise ValueError(f"{flags(unused)}: only for --method tube.")
    return AllaFalcone(**options)


def _baselines(problem: Problem) -> dict[str, Run]:
    """A baseline that fails must not take the finished controller with it."""
    builders = {"open_loop": lambda: open_loop(problem)}
    if problem.model.size <= _LARGEST_LQR:
        builders["lqr"] = lambda: simulate(problem, lqr(problem, clip=True))
    runs = {}
    for name, build in builders.items():
        try:
            runs[name] = build()
        except ValueError as error:
            warnings.warn(f"The {name} baseline is left out. {error}", stacklevel=1)
    return runs


def _write(
    folder: Path, problem: Problem, controller: Controller, run: Run, baselines: dict[str, Run]
) -> None:
    save(controller, folder / "controller.npz", overwrite=True)
    arrays = {name: getattr(run, name) for name in ("times", "states", "controls", "cost")}
    arrays |= {f"{name}_controls": each.controls for name, each in baselines.items()}
    with writing(folder / "run.npz", overwrite=True) as file:
        np.savez(file, **arrays)
    figure = plots.overview(problem, controller, run)
    if "open_loop" in baselines and problem.model.inputs == 1:
        figure.axes[1].patches[0].set_label("HJB feedback")
        style: dict[str, Any] = {"color": "black", "linestyle": ":"}
        plots.controls(baselines["open_loop"], figure.axes[1], label="open-loop optimum", **style)
    figure.savefig(folder / "overview.png", dpi=120)
    if len(problem.model._axes) == 2:
        plots.animate(problem, run).save(folder / "state.gif", writer="pillow")
