"""The method that the command line's arguments describe."""

from argparse import Namespace
from typing import Any

import numpy as np

from .. import cases
from .._files.starts import read_starts
from .._methods.alla_falcone.method import AllaFalcone
from .._methods.method import Method
from .._methods.region.method import Region
from .._methods.tube.method import Tube
from .._models.starts import checked_starts
from .problem import Selection, flags

_OPTIONS = {
    "tube": ["rank", "nodes", "modes", "passes", "seed"],
    "region": ["modes", "seed", "starts"],
    "alla-falcone": ["rank", "nodes"],
}


def chosen_method(arguments: Namespace, chosen: Selection) -> Method:
    problem = chosen.problem
    is_regional = chosen.family or arguments.starts or problem.infinite or chosen.sensors
    is_regional = is_regional or problem._limits or problem._moves
    name = arguments.method or ("region" if is_regional else "tube")
    options = {each: getattr(arguments, each) for names in _OPTIONS.values() for each in names}
    options = {each: value for each, value in options.items() if value is not None}
    if unused := [each for each in options if each not in _OPTIONS[name]]:
        users = [method for method, names in _OPTIONS.items() if unused[0] in names]
        raise ValueError(f"{flags(unused)}: only for --method {' or '.join(users)}.")
    if name != "region":
        return Tube(**options) if name == "tube" else AllaFalcone(**options)
    if arguments.starts is not None:
        starts = read_starts(arguments.starts, problem.model.size)
        starts = np.asarray(checked_starts("starts", starts, problem.model))
    else:
        starts = cases.starts(chosen.family) if chosen.family else np.asarray(problem.initial)[None]
    settings: dict[str, Any] = options | {"starts": starts}
    return Region(**settings)
