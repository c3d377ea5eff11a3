"""Four pictures of a law and its run, in one figure."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._laws.controller import Controller
from .._laws.loop import Loop
from .._problem import Problem, check_problem
from .._simulation.simulate import Run
from ._axes import check_run, check_solved, pyplot, step_nearest
from ._fields import field, state
from ._laws import singular_values, value
from ._runs import controls, estimates, limits

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def overview(problem: Problem, controller: Controller | Loop, run: Run) -> Figure:
    """The state, the controls, the value, and the limits, a filter's error or singular values."""
    check_problem(problem)
    check_solved(controller)
    check_run(run)
    figure, axes = pyplot().subplots(2, 2, figsize=(10, 7), layout="constrained")
    middle = float(problem.horizon) / 2
    # A 2-D state is shown at one time, when it may be far weaker than at the start.
    shown = run.states[step_nearest(run, middle)]
    limit = float(abs(shown).max()) if len(problem.model._axes) == 2 else None
    state(problem, run, axes[0, 0], time=middle, limit=limit)
    if problem.model._has_field:
        field(problem, run, axes[0, 1], time=middle)
    else:
        controls(run, axes[0, 1])
    axes[0, 1].set_title(f"cost {run.cost:.5g}")
    if problem.limits is not None:
        limits(problem, run, axes[1, 0])
    elif run.estimates is None:
        singular_values(controller, axes[1, 0])
    else:
        estimates(problem, run, axes[1, 0])
    value(controller, middle, axes[1, 1])
    return figure
