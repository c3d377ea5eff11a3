"""`jaxpod run`."""

import json
import time
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .. import cases, plots
from .._baselines.lqr import lqr
from .._baselines.open_loop import open_loop
from .._files.paths import as_path, output_folder, writing
from .._files.saved import save
from .._files.system import read_system
from .._methods.alla_falcone.method import AllaFalcone
from .._methods.controller import Controller
from .._methods.solve import solve
from .._methods.tube.method import Tube
from .._problem.controls import Finite, Interval
from .._problem.costs import Quadratic
from .._problem.problem import Problem
from .._problem.simulate import Run, simulate

_REQUIRED = ["horizon", "steps", "bounds", "control_weight"]
_LARGEST_LQR = 2000  # Beyond this the baseline would take longer than the solve.


def run(arguments: Namespace) -> None:
    problem, method = _problem(arguments), _method(arguments)
    folder = None if arguments.out is None else output_folder(arguments.out)
    start = time.perf_counter()
    controller = solve(problem, method)
    seconds = time.perf_counter() - start
    closed_loop, report = simulate(problem, controller), controller.report
    assert report is not None
    baselines = {} if arguments.no_baselines else _baselines(problem)
    if folder is not None:
        _write(folder, problem, controller, closed_loop, baselines)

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


def _flags(names: list[str]) -> str:
    return ", ".join("--" + name.replace("_", "-") for name in names)


def _problem(arguments: Namespace) -> Problem:
    name = arguments.problem
    options = [*_REQUIRED, "initial", "outputs", "names"]
    given = [option for option in options if getattr(arguments, option) is not None]
    is_file = as_path(name).exists()
    if name in cases.NAMES and not (given and is_file):
        if given:
            raise ValueError(f"{_flags(given)}: only for a file, and {name} is a named case.")
        return cases.problem(name)
    if not is_file:
        raise ValueError(f"{name} is neither a file nor a case. Cases: {', '.join(cases.NAMES)}.")

    names = _names(arguments.names or []) | ({} if arguments.outputs else {"C": None})
    system = read_system(name, names=names, initial=_number_or_path(arguments.initial))
    if missing := [option for option in _REQUIRED if option not in given]:
        raise ValueError(f"A file also needs {_flags(missing)}.")
    if system.initial is None:
        raise ValueError(f"{name} has no y0 or x0. Give --initial VALUE_OR_FILE.")
    if arguments.outputs and system.output is None:
        raise ValueError(f"--outputs needs a C, and {name} has none. Name it: --names C=NAME.")
    controls = Interval(*arguments.bounds)
    cost = Quadratic(arguments.control_weight, output=system.output)
    return Problem(system.model, system.initial, arguments.horizon, arguments.steps, controls, cost)


def _names(words: list[str]) -> dict[str, str | None]:
    pairs = [pair.partition("=") for word in words for pair in word.split(",")]
    if not all(equals for _, equals, _ in pairs):
        raise ValueError(f"--names takes ROLE=NAME, such as A=K, not {' '.join(words)}.")
    return {role: name or None for role, _, name in pairs}


def _number_or_path(word: str | None) -> float | str | None:
    try:
        return None if word is None else float(word)
    except ValueError:
        return word


def _method(arguments: Namespace) -> Tube | AllaFalcone:
    options = {
        name: getattr(arguments, name) for name in ("rank", "nodes", "modes", "passes", "seed")
    }
    options = {name: value for name, value in options.items() if value is not None}
    if arguments.method == "tube":
        return Tube(**options)
    if unused := [name for name in options if name not in ("rank", "nodes")]:
        raise ValueError(f"{_flags(unused)}: only for --method tube.")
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
