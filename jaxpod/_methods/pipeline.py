"""The one pipeline: reduce, design, compare with the plant, renew, finish, and check."""

import contextlib
import dataclasses

from .._base.blas import serial_blas
from .._base.monitor import Monitor
from .._laws.sensors import Sensors
from .._models.model import LARGEST_DENSIFIED
from .._problem import Problem
from .._simulation.simulate import BlowUp
from .field.reduction import OfField
from .method import Design, Method, Solved
from .reductions import Reduction, reduction_of


def solved(problem: Problem, method: Method, sensors: Sensors | None, monitor: Monitor) -> Solved:
    """Solve a problem of any size by any method."""
    monitor.enter("reducing")
    reduce = OfField.of if problem.model._has_field else reduction_of
    solution = solved_on(reduce(problem, method, sensors), method, sensors, monitor)
    if (error := problem.model.fit_error) is None or solution.report is None:
        return solution
    return solution._replace(report=dataclasses.replace(solution.report, fit_error=float(error)))


def solved_on(
    first: Reduction, method: Method, sensors: Sensors | None, monitor: Monitor
) -> Solved:
    """Design on a reduction and its renewals, and deliver the last design that was no setback."""
    reduction: Reduction | None = first
    kept: tuple[Reduction, Design, int] | None = None
    while reduction is not None:
        began = monitor.spent()
        own, task = reduction.restated(method, sensors, monitor)
        try:
            with threads_for(task.problem.model.size):
                design = own._design(task)
        except BlowUp:
            if kept is None:
                raise
            break  # The fault is the renewal's, since an earlier reduction was held.
        monitor.enter("comparing with the plant")
        compared = reduction.compared(design)
        if kept is None or not compared.is_setback_from(kept[0]):
            kept = compared, design, task.problem.model.size
        reduction = compared.renewed() if monitor.has_time(monitor.spent() - began) else None
    assert kept is not None
    compared, (design, size) = compared.delivering(kept[0]), kept[1:]
    with threads_for(size):
        monitor.enter("finishing")
        design = design.finished(compared.observed)
        monitor.enter("checking")
        return compared.checked(design)


def threads_for(size: int) -> contextlib.AbstractContextManager:
    return serial_blas() if size <= LARGEST_DENSIFIED else contextlib.nullcontext()
