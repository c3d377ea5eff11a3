"""The one pipeline: reduce, design, compare with the plant, renew, finish, and check."""

import contextlib

from .._base.blas import serial_blas
from .._base.monitor import Monitor
from .._laws.sensors import Sensors
from .._models.model import LARGEST_DENSIFIED
from .._problem import Problem
from .method import Method, Solution
from .reductions import Reduction, reduction_of


def solved(problem: Problem, method: Method, sensors: Sensors | None, monitor: Monitor) -> Solution:
    """Solve a problem of any size by any method."""
    monitor.enter("reducing")
    reduction: Reduction | None = reduction_of(problem, method, sensors)
    while reduction is not None:
        began = monitor.spent()
        own, task = reduction.restated(method, sensors, monitor)
        with threads_for(task.problem.model.size):
            design = own._design(task)
        monitor.enter("comparing with the plant")
        compared = reduction.compared(design)
        reduction = compared.renewed() if monitor.has_time(monitor.spent() - began) else None
    with threads_for(task.problem.model.size):
        monitor.enter("finishing")
        design = design.finished(compared.observed)
        monitor.enter("checking")
        return compared.checked(design)


def threads_for(size: int) -> contextlib.AbstractContextManager:
    return serial_blas() if size <= LARGEST_DENSIFIED else contextlib.nullcontext()
