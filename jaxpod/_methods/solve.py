"""Designing a controller: from nothing, or from another."""

from collections.abc import Callable
from typing import Any, cast, overload

import numpy as np
from jax.sharding import Mesh

from .._base import checks
from .._base.devices import released, using
from .._base.layout import for_a_law
from .._base.monitor import monitored
from .._base.tree import updated
from .._laws.controller import Controller, check_controller, with_report
from .._laws.grid import GridLaw
from .._laws.loop import Loop
from .._laws.region import RegionLaw
from .._laws.sensors import Sensors, check_sensors
from .._problem import Problem, check_problem, check_solvable
from . import grid
from .method import Method, Solved
from .pipeline import solved, threads_for
from .region import retune as region
from .region.method import Region
from .tube.method import Tube

_RETUNED: dict[type, Callable[..., Solved]] = {GridLaw: grid.retuned, RegionLaw: region.retuned}


@overload
def solve(
    problem: Problem | Callable[[Any], Problem],
    method: Method | None = None,
    *,
    sensors: None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Controller: ...
@overload
def solve(
    problem: Problem | Callable[[Any], Problem],
    method: Method | None = None,
    *,
    sensors: Sensors,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Loop: ...
def solve(
    problem: Problem | Callable[[Any], Problem],
    method: Method | None = None,
    *,
    sensors: Sensors | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Controller | Loop:
    """Compute a feedback law. A result that should not be trusted raises a `TrustWarning`.

    Args:
        problem: The problem. Or, for a `Region` with `parameters`, a function from p, which may be
            traced, to the problem.
        method: `Tube`, `Region` or `AllaFalcone`. By default `Tube()`; or, with an infinite
            horizon, limits, a rate, a move weight, a delay, a field of controls or sensors, a
            `Region` around `problem.initial`.
        sensors: With these the result is a `Loop`, which needs only their readings. The method must
            be a `Region`, whose starts and disturbances tell the filter what to expect. With no
            method, it knows `initial` but for its amplitude.
        mesh: Devices to spread the grid's nodes and the ensemble over. By default those of
            `jax.set_mesh`, if it is in force.
        progress: Show the phase, the cost and the estimated gap. By default that appears after a
            second on a terminal or in Jupyter, and after a minute in a log. False shows nothing.
    """
    if method is None:
        method = _default_method(problem, sensors)
    checks.instance("method", method, Method, "Tube(), Region(starts) or AllaFalcone(...)")
    problem, method = method._bound(problem)
    check_solvable("solve", problem)
    if sensors is not None:
        check_sensors(sensors, problem.model.size)
        checks.concrete("solve", sensors)
    method._check_sensors(problem, sensors)
    with using(mesh), monitored(progress, method._seconds) as monitor:
        return delivered(solved(problem, method, sensors, monitor), problem)


def _default_method(problem: Any, sensors: Sensors | None) -> Method:
    """Choose the tube if it can do the job. Otherwise a region's draws spread the one start."""
    problem, tube = Tube()._bound(problem)
    check_problem(problem)
    checks.concrete("solve", problem)
    needs_region = problem.infinite or (sensors, problem._limits, problem._moves) != (None,) * 3
    needs_region |= problem.model._has_field
    return Region(np.asarray(problem.initial)[None]) if needs_region else tube


def retune(
    controller: Controller, problem: Problem, *, rounds: int | None = None, mesh: Mesh | None = None
) -> Controller:
    """The law for a nearby problem, on the same modes.

    `problem` must have the same size, inputs and steps; any of its numbers may differ. Solve
    afresh once a run under the result spends much of its time outside.

    A law of `Tube` or `AllaFalcone` takes one backward sweep, which works under `jit`, `vmap` and
    `grad`; no gradient passes through an SVD. A law of `Region` carries on with its rounds until
    they stop gaining, and gets a new report.

    Args:
        controller: The law to begin from.
        problem: The new problem.
        rounds: For a law of `Region`: make exactly this many, such as 24. That works under `jit`
            and `vmap`, so a sweep is one call. The result then has no report, and is not checked.
        mesh: As in `solve`.
    """
    check_controller(controller)
    check_problem(problem)
    if rounds is not None:
        checks.count("rounds", rounds)
    law = controller._single()
    if problem.model._has_field or getattr(law, "field", None):
        raise ValueError(
            "retune keeps a law's modes, and those of a field of controls are the old optimum's "
            "own. Use solve."
        )
    with using(mesh), threads_for(problem.model.size):
        return cast(Controller, delivered(_RETUNED[type(law)](law, problem, rounds), problem))


def delivered(solution: Solved, problem: Problem | None = None) -> Controller | Loop:
    for doubt in solution.doubts:
        checks.warn(doubt)
    controller = solution.loop or Controller(solution.law)
    law = updated(controller._law, like=problem and for_a_law(problem.model._like))
    return with_report(released(updated(controller, _law=law)), solution.report)
