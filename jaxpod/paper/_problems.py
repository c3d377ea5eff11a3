"""The paper's problems, and the settings that it solves each with."""

import dataclasses

import numpy as np

from .._base import checks
from .._methods.alla_falcone.method import AllaFalcone
from .._objective.controls import Finite, Interval
from .._objective.costs import Quadratic
from .._pdes import advection_diffusion
from .._problem import Problem
from .._simulation.simulate import simulate
from ..cases._single import _bump, _kink
from ._tools import windows

NAMES = ("example", "test1", "test2", "test3", "test4")


def setup(name: str) -> tuple[Problem, AllaFalcone]:
    """The problem and the method of "example" (Section 4), or of "test1" to "test4"."""
    checks.option("test", name, NAMES)
    if name in ("test1", "test2"):
        domain, initial = ((0, 1), _bump) if name == "test1" else ((-1, 1), _kink)
        model = advection_diffusion(domain, 0.02, 1 / 60)
        start = initial(np.asarray(model.nodes))
        problem = Problem(model, start, 5.0, 500, Interval(-1, 1), scheme="euler")
        return problem, AllaFalcone(rank=3, spacing=0.05, windows="single", stride=10)

    model = advection_diffusion((-1, 4), 0.1, 0.05, 1.0)
    start, controls = _bump(np.asarray(model.nodes)), Finite([-1, 0, 1])
    if name == "example":
        return Problem(model, start, 5.0, 625, controls, scheme="euler"), AllaFalcone(rank=3)
    free = Problem(model, start, 3.0, 375, controls, scheme="euler")
    guess = np.repeat([-1.0, 0.0, 1.0], 125) * (name == "test4")
    cost = Quadratic(target=simulate(free, guess).states)
    problem = dataclasses.replace(free, cost=cost)
    method = AllaFalcone(rank=4, spacing=0.1)
    if name == "test3":
        # At a spacing of 0.1 its boxes need 4 GB, and the published error is met without.
        return problem, dataclasses.replace(method, spacing=0.2)
    return problem, dataclasses.replace(method, guess=guess, windows=windows(*setup("test3")))
