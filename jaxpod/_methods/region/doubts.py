"""The reasons not to trust a regional law, each with what to change."""

from collections.abc import Iterator

import numpy as np

from ..._objective.controls import Finite
from ..._problem import Problem
from ..report import Report
from .closed_loop import AT_REST, HORIZONS

_LARGE = 0.02  # a gap, or an error of the reduced model: twenty times what smooth families reach
_LARGE_FOR_ONE = 0.1  # Single starts scatter, by up to a few percent under a good law.
_LARGE_IF_DISTURBED = 0.1  # Such a law is cautious, and so not optimal for undisturbed runs.


def doubts(problem: Problem, report: Report, count: int, is_disturbed: bool) -> Iterator[str]:
    """`count` is the number of sample starts."""
    if report.lost:
        yield (
            f"The law does not hold {report.lost} of the {count} starts: their runs grow without "
            "bound. It still serves the rest. Widen the bounds, or leave those starts out."
        )
    yield from _of_the_gaps(report, is_disturbed)
    if report.reduction_error is not None and report.reduction_error > _LARGE:
        yield (
            f"The reduced model misjudges the cost by {report.reduction_error:.1%}. Raise Region's "
            "`modes`, or give smoother starts."
        )
    if not report.converged:
        yield "The held-back starts were still gaining at the last round. Raise Region's `rounds`."
    if report.slowest_rate is not None and report.settled is not None:
        yield from _of_the_rest(problem, report.slowest_rate, report.settled)


def _of_the_gaps(report: Report, is_disturbed: bool) -> Iterator[str]:
    assert report.gap is not None and report.worst_gap is not None
    if report.gap > (_LARGE_IF_DISTURBED if is_disturbed else _LARGE):
        yield (
            f"From held-back starts the law costs {report.gap:.1%} more than optimised runs. Give "
            "more samples, a narrower family, or more `rounds`."
        )
    elif report.worst_gap > _LARGE_FOR_ONE and not is_disturbed:
        yield (
            f"From one held-back start the law costs {report.worst_gap:.0%} more than an optimised "
            "run. Give more samples, or a narrower family."
        )


def _of_the_rest(problem: Problem, rate: float, settled: float) -> Iterator[str]:
    has_had_time = rate * HORIZONS * float(problem.horizon) < 2 * np.log(AT_REST)
    if rate >= 0:
        yield (
            f"On the full model the closed loop is unstable at the target, with the rate "
            f"{rate:.3g}. Raise Region's `modes`, or lower the discount."
        )
    elif settled < 1 and has_had_time and not isinstance(problem.controls, Finite):
        yield (
            f"Only {settled:.0%} of the held-back starts settled at the target. Widen the bounds, "
            "or lengthen the horizon."
        )
