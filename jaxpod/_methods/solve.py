"""Designing a controller: from nothing, or on another controller's frames."""

import warnings

import numpy as np
from jax.sharding import Mesh

from .._base import checks, faulty_jaxlib
from .._base.devices import flat_mesh
from .._base.tree import is_traced
from .._problem.controls import idle
from .._problem.plant import discretise
from .._problem.problem import Problem, check_problem
from .._problem.simulate import simulate
from .alla_falcone import AllaFalcone
from .controller import Controller, check_controller, with_report
from .law import design
from .tube import Tube


def solve(
    problem: Problem,
    method: Tube | AllaFalcone | None = None,
    *,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Controller:
    """Compute a feedback law. A result that should not be trusted raises a `TrustWarning`.

    Args:
        problem: The problem.
        method: `Tube()` by default.
        mesh: Devices to spread the grid's nodes and the ensemble over.
        progress: Show a bar. By default it appears after a second, on a terminal or in Jupyter.
    """
    check_problem(problem)
    checks.concrete("solve", problem)
    method = Tube() if method is None else method
    checks.instance("method", method, Tube | AllaFalcone, "Tube(...) or AllaFalcone(...)")
    law, report, doubts = method._solve(problem, flat_mesh(mesh), progress)
    if not np.isfinite(report.achieved_cost):
        # One of these raises, with the time of the blow-up.
        simulate(problem, idle(problem._controls))
        simulate(problem, law)
    for doubt in doubts:
        warnings.warn(doubt, checks.TrustWarning, stacklevel=2)
    return with_report(law, report)


def retune(controller: Controller, problem: Problem, *, mesh: Mesh | None = None) -> Controller:
    """One backward sweep for a nearby problem. Works under `jit`, `vmap` and `grad`.

    The controller's bases and frames are held fixed, so no gradient passes through an SVD.
    `problem` must have the same size, inputs and steps; any of its numbers may differ. Solve
    afresh once a run under the result spends much of its time outside the grid.
    """
    check_controller(controller)
    check_problem(problem)
    old = controller._law
    stride = 1 if old.is_tube else max(problem.steps // old.steps, 1)
    given = problem.model.size, problem.model.inputs, problem.steps
    if given != (needed := (old.size, old.inputs, old.steps * stride)):
        raise ValueError(
            f"The problem's size, inputs and steps are {given}, but the controller needs "
            f"{needed}. Use solve for a problem of another shape."
        )
    plant = discretise(problem, stride)
    law = design(plant, old.frames, old.restarts, old.layout, old.candidates, flat_mesh(mesh))
    if is_traced(law):
        faulty_jaxlib.warn_if_exposed(old.layout.size, old.layout.shape)
    elif not np.isfinite(law.ahead.table[0]).all():
        raise ValueError("The value function is NaN or infinite on these frames. Use solve.")
    return Controller(law)
