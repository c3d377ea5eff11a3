"""Designing a controller: from nothing, or from another."""

from collections.abc import Callable
from typing import Any, cast, overload

from jax.sharding import Mesh

from .._base import checks
from .._base.devices import released, using
from .._base.tree import updated
from .._models.model import LARGEST_DENSIFIED
from .._problem import Problem, check_problem, check_solvable
from .controller import Controller, check_controller, with_report
from .grid_law import GridLaw
from .large import reduce_first
from .law import Method, Solution
from .region.law import RegionLaw
from .region.method import Region, around_initial
from .region.retune import retuned
from .region.variants import compiled_once
from .sensing.loop import Loop
from .sensing.offset import check_offset_free
from .sensing.sensors import Sensors, check_sensors
from .stages import drafted, finished, tested, threads_for
from .tube.method import Tube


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
        method: `Tube`, `Region` or `AllaFalcone`. By default `Tube()`; or, with no end, limits,
            a rate, a move weight or sensors, a `Region` of starts around `problem.initial`.
        sensors: With these the result is a `Loop`, which needs only their readings. The method
            must be a `Region`, whose starts and disturbances tell the filter what to expect.
        mesh: Devices to spread the grid's nodes and the ensemble over. By default those of
            `jax.set_mesh`, if it is in force.
        progress: Show a bar. By default it appears after a second, on a terminal or in Jupyter.
    """
    if isinstance(method, Region) and method.parameters is not None:
        checks.instance(
            "With parameters, problem", problem, Callable, "a function from p to a Problem"
        )
        make = compiled_once(cast(Callable, problem))
        problem, method = make(method._parameters.mean(axis=0)), updated(method, _make=make)
    elif callable(problem):
        raise ValueError("A function of p needs its samples: Region(starts, parameters=samples).")
    check_solvable("solve", problem)
    if method is None:
        needs_region = problem.infinite or (sensors, problem._limits, problem._moves) != (None,) * 3
        method = around_initial(problem) if needs_region else Tube()
    checks.instance("method", method, Method, "Tube(), Region(starts) or AllaFalcone(...)")
    if sensors is not None:
        check_sensors(sensors, problem.model.size)
        checks.concrete("solve", sensors)
        checks.instance(
            "With sensors, method", method, Region, "a Region(starts), for the filter's prior"
        )
    if isinstance(method, Region) and method.offset_free:
        check_offset_free(problem, sensors)
    with using(mesh):
        needs = method._needs(problem) if problem.model.size > LARGEST_DENSIFIED else None
        if needs is not None:
            return _delivered(reduce_first(problem, method, needs, sensors, progress))
        draft = tested(drafted(problem, method, sensors, progress), progress)
        return _delivered(finished(draft, method, sensors))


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
    law = controller._law
    if rounds is not None:
        checks.count("rounds", rounds)
        if isinstance(law, GridLaw):
            raise ValueError("A grid law is retuned by one sweep, and takes no `rounds`.")
    with using(mesh), threads_for(problem.model.size):
        if isinstance(law, GridLaw):
            return cast(Controller, _delivered(law.retuned(problem)))
        return cast(Controller, _delivered(retuned(cast(RegionLaw, law), problem, rounds)))


def _delivered(solution: Solution) -> Controller | Loop:
    for doubt in solution.doubts:
        checks.warn(doubt)
    controller = released(solution.loop or Controller(solution.law))
    return with_report(controller, solution.report)
