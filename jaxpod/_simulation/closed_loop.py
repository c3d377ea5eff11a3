"""Runs of any feedback law from many starts."""

from typing import Any

from jax.tree_util import Partial

from .._base.tree import Array
from .._problem import Problem, system_of
from .._systems.delayed import remembering
from .accuracy import accurate_runs
from .ensemble import Ensemble, runner
from .simulate import control_at


def run_law(problem: Problem, law: Any, starts: Array, checked: bool = True) -> Ensemble:
    """The runs under what `as_argument` returns; if `checked`, refined until they are accurate."""

    def run(problem: Problem) -> Ensemble:
        return runner(remembering(system_of(problem)), Partial(_apply, law))(starts)

    return accurate_runs(problem, run) if checked else run(problem)


def _apply(law: Any, own: None, *at: Any) -> tuple[Array, None]:
    return control_at(law, *at), None
