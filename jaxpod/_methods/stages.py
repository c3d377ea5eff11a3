"""A solve in two stages: a law, and then all that only the last of several laws needs."""

import contextlib
from typing import NamedTuple

from .._base.blas import serial_blas
from .._base.progress import progress_bar
from .._models.model import LARGEST_DENSIFIED
from .._problem import Problem
from .law import Law, Method, Solution
from .region import audit
from .region.design import Design, Witness, with_value
from .region.method import Region
from .region.preparation import Sequel
from .sensing.audit import audited
from .sensing.design import with_filter
from .sensing.sensors import Sensors


class Draft(NamedTuple):
    """A law that can be run. A regional one has as yet no value, no filter and no report."""

    law: Law
    result: Design | Solution


def drafted(
    problem: Problem,
    method: Method,
    sensors: Sensors | None,
    progress: bool | None,
    sequel: Sequel | None = None,
) -> Draft:
    with threads_for(problem.model.size):
        if not isinstance(method, Region):
            solution = method._solve(problem, progress)
            return Draft(solution.law, solution)
        design = method._design(problem, None if sensors is None else sensors.C, progress, sequel)
        return Draft(design.law, design)


def tested(draft: Draft, progress: bool | None) -> Draft:
    """Compare a regional law with the optimiser, which may send it back to be trained afresh."""
    if isinstance(draft.result, Solution):
        return draft
    with threads_for(draft.law.size), progress_bar("rounds", None, progress) as bar:
        design = audit.tested(draft.result, bar)
    return Draft(design.law, design)


def finished(
    draft: Draft, method: Method, sensors: Sensors | None, witness: Witness | None = None
) -> Solution:
    if isinstance(draft.result, Solution):
        return draft.result
    assert isinstance(method, Region)
    with threads_for(draft.law.size):
        design = with_value(draft.result._replace(witness=witness))
        if sensors is None:
            return audit.audited(design)
        return audited(with_filter(design, sensors, method.offset_free), design)


def threads_for(size: int) -> contextlib.AbstractContextManager:
    return serial_blas() if size <= LARGEST_DENSIFIED else contextlib.nullcontext()
