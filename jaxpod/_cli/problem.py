"""The problem that the command line's arguments describe."""

import dataclasses
import warnings
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

from .. import cases
from .._files.paths import as_path
from .._files.starts import read_starts
from .._files.system import System, read_system
from .._laws.sensors import Sensors
from .._objective.controls import Interval
from .._objective.costs import Quadratic
from .._objective.limits import Limits
from .._problem import Problem

_REQUIRED = ["horizon", "steps", "bounds", "control_weight"]


class Selection(NamedTuple):
    problem: Problem
    sensors: Sensors | None = None
    description: str = ""  # of a file: what each of its matrices was taken to be
    family: str | None = None  # the name of a case that has one


def chosen_problem(arguments: Namespace) -> Selection:
    name = arguments.problem
    options = [*_REQUIRED, "initial", "outputs", "names", "sensors", "delay", "reynolds"]
    options += ["rate", "move_weight", "limits"]
    given = [option for option in options if getattr(arguments, option) is not None]
    is_file = as_path(name).exists()
    if name in cases.NAMES and not (given and is_file):
        if given:
            raise ValueError(f"{flags(given)}: only for a file, and {name} is a named case.")
        problem = cases.problem(name)
        problem = dataclasses.replace(problem, infinite=True) if arguments.infinite else problem
        return Selection(problem, family=name if name in cases.FAMILIES else None)
    if not is_file:
        raise ValueError(f"{name} is neither a file nor a case. Cases: {', '.join(cases.NAMES)}.")

    # Held back until the problem stands, so that a mistake is still one line.
    with warnings.catch_warnings(record=True) as doubts:
        chosen = _from_file(name, arguments)
    for doubt in doubts:
        warnings.warn(doubt.message, stacklevel=1)
    return chosen


def flags(names: list[str]) -> str:
    return ", ".join("--" + name.replace("_", "-") for name in names)


def _from_file(name: str, arguments: Namespace) -> Selection:
    needs_output = ["outputs"] * bool(arguments.outputs) + ["sensors"] * (
        arguments.sensors is not None
    )
    names = _names(arguments.names or []) | ({} if needs_output else {"C": None})
    start = _number_or_path(arguments.initial)
    system = read_system(name, names=names, initial=start, reynolds=arguments.reynolds)
    if missing := [option for option in _REQUIRED if getattr(arguments, option) is None]:
        raise ValueError(f"A file also needs {flags(missing)}.")
    initial = system.initial
    if initial is None and arguments.starts is not None:
        initial = read_starts(arguments.starts, system.model.size)[0]
    if initial is None:
        raise ValueError(f"{name} has no y0 or x0. Give --initial VALUE_OR_FILE.")
    if needs_output and system.output is None:
        raise ValueError(
            f"{flags(needs_output)} needs a C, and {name} has none. Name it: --names C=NAME."
        )
    outputs: dict[str, Any] = (
        {"output": system.output, "feedthrough": system.feedthrough} if arguments.outputs else {}
    )
    if arguments.limits and np.any(outputs.get("feedthrough")):
        raise ValueError("--limits are on C y alone, but the file has a D. Ignore it: --names D=.")
    rate = np.inf if arguments.rate is None else arguments.rate
    (lower, upper), limits = arguments.bounds, arguments.limits
    settings = arguments.horizon, arguments.steps, Interval(lower, upper, rate)
    problem = Problem(
        system.model,
        initial,
        *settings,
        Quadratic(arguments.control_weight, **outputs, move_weight=arguments.move_weight or 0),
        infinite=arguments.infinite,
        limits=limits and Limits(limits[0], limits[1], outputs.get("output")),
    )
    sensors, description = _sensors(system, arguments), system.description
    if sensors is not None and arguments.starts is None:
        description += (
            "\n\nWith no --starts, the filter knows the initial state but for its amplitude, so "
            "the costs below flatter the sensors."
        )
    return Selection(problem, sensors, description)


def _sensors(system: System, arguments: Namespace) -> Sensors | None:
    if arguments.sensors is None:
        if arguments.delay is not None:
            raise ValueError("--delay is that of the sensors. Give --sensors NOISE too.")
        return None
    if system.feedthrough is not None and np.any(system.feedthrough):
        raise ValueError(
            "The file has a D, but a reading is C y alone. Subtract D u from your plant's "
            "readings, and ignore D with --names D=."
        )
    assert system.output is not None
    return Sensors(system.output, arguments.sensors, arguments.delay or 0)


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
