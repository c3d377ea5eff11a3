"""The problem that the command line's arguments describe."""

import warnings
from argparse import Namespace

from .. import cases
from .._files.paths import as_path
from .._files.system import read_system
from .._problem.controls import Interval
from .._problem.costs import Quadratic
from .._problem.problem import Problem

_REQUIRED = ["horizon", "steps", "bounds", "control_weight"]


def chosen_problem(arguments: Namespace) -> tuple[Problem, str]:
    """The problem, and for a file, what each of its matrices was taken to be."""
    name = arguments.problem
    options = [*_REQUIRED, "initial", "outputs", "names"]
    given = [option for option in options if getattr(arguments, option) is not None]
    is_file = as_path(name).exists()
    if name in cases.NAMES and not (given and is_file):
        if given:
            raise ValueError(f"{flags(given)}: only for a file, and {name} is a named case.")
        return cases.problem(name), ""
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


def _from_file(name: str, arguments: Namespace) -> tuple[Problem, str]:
    names = _names(arguments.names or []) | ({} if arguments.outputs else {"C": None})
    system = read_system(name, names=names, initial=_number_or_path(arguments.initial))
    if missing := [option for option in _REQUIRED if getattr(arguments, option) is None]:
        raise ValueError(f"A file also needs {flags(missing)}.")
    if system.initial is None:
        raise ValueError(f"{name} has no y0 or x0. Give --initial VALUE_OR_FILE.")
    if arguments.outputs and system.output is None:
        raise ValueError(f"--outputs needs a C, and {name} has none. Name it: --names C=NAME.")
    controls = Interval(*arguments.bounds)
    cost = Quadratic(arguments.control_weight, output=system.output, feedthrough=system.feedthrough)
    horizon, steps = arguments.horizon, arguments.steps
    return Problem(system.model, system.initial, horizon, steps, controls, cost), system.description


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
