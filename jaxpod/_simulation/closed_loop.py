"""Runs of any feedback law from many starts."""

from typing import Any

from jax.tree_util import Partial

from .._base.tree import Array
from .._problem import Problem, discretise
from .accuracy import accurate_runs
from .ensemble import Ensemble, runner
from .simulate import control_at


def run_law(problem: Problem, law: Any, starts: Array, checked: bool = True) -> Ensemble:
    """The runs under what `as_argument` returns; if `checked`, refined until they are accurate."""

    def run(problem: Problem) -> Ensemble:
        plant = discretise(problem)
        return runner(plant, Partial(_apply, law, plant.dt))(starts)

    return accurate_runs(problem, run) if checked else run(problem)


def _apply(law: Any, dt: Array, own: None, *at: Array) -> tuple[Array, None]:
    return control_at(law, dt, *at), None
