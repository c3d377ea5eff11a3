"""Designing a controller: from nothing, or from another."""

import jax
from jax.sharding import Mesh

from .._base import checks
from .._base.devices import released, using
from .._problem.problem import Problem, check_problem, check_solvable
from .controller import Controller, check_controller, with_report
from .law import Method, Solution
from .region.method import around_initial
from .tube.method import Tube


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Controller:
    """Compute a feedback law. A result that should not be trusted raises a `TrustWarning`.

    Args:
        problem: The problem.
        method: `Tube`, `Region` or `AllaFalcone`. By default `Tube()`; or, for a problem with no
            end, a `Region` of starts around `problem.initial`.
        mesh: Devices to spread the grid's nodes and the ensemble over. By default those of
            `jax.set_mesh`, if it is in force.
        progress: Show a bar. By default it appears after a second, on a terminal or in Jupyter.
    """
    check_solvable("solve", problem)
    if method is None:
        method = around_initial(problem) if problem.infinite else Tube()
    checks.instance("method", method, Method, "Tube(...), Region(...) or AllaFalcone(...)")
    with using(mesh):
        return _delivered(method._solve(problem, progress))


def retune(controller: Controller, problem: Problem, *, mesh: Mesh | None = None) -> Controller:
    """The law for a nearby problem, on the same modes.

    `problem` must have the same size, inputs and steps; any of its numbers may differ. Solve
    afresh once a run under the result spends much of its time outside.

    A law of `Tube` or `AllaFalcone` takes one backward sweep, which works under `jit`, `vmap` and
    `grad`; no gradient passes through an SVD. A law of `Region` carries on with its rounds, which
    decide when to stop and so work under none of them.
    """
    check_controller(controller)
    check_problem(problem)
    with using(mesh):
        return _delivered(controller._law.retuned(problem))


def _delivered(solution: Solution) -> Controller:
    for doubt in solution.doubts:
        checks.warn(doubt)
    return with_report(Controller(released(jax.device_put(solution.law))), solution.report)
