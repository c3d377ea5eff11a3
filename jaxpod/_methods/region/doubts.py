"""The reasons not to trust a regional law, each with its cause and what to change."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._objective.controls import Finite
from ..._problem import Problem
from ..report import NOTICEABLE, Report
from .closed_loop import AT_REST, HORIZONS
from .family import TESTS

_LARGE_ERROR = 0.02  # of the reduced model's costs: the gap is about its square
_LARGE_FOR_ONE = 0.1  # Single starts scatter, by up to a few percent under a good law.
_LARGE_IF_DISTURBED = 0.1  # Such a law is cautious, and so not optimal for undisturbed runs.


class Passed(NamedTuple):
    """A limit that the law passes, though it could have been kept."""

    side: str
    output: int
    excess: float


class Findings(NamedTuple):
    """What the audit has found besides the report."""

    samples: int
    is_disturbed: bool
    is_hard: bool  # the rounds met several optima, or chaos
    lost: int = 0
    tried: int = 0  # of those, by the optimiser
    holdable: int = 0  # of those
    passed: Passed | None = None
    is_from_runs: bool = False  # The gaps are those of a large model's reduction to its own runs.


def doubts(problem: Problem, report: Report, found: Findings) -> Iterator[str]:
    if found.lost:
        cause = (
            f"The optimiser holds {found.holdable} of the {found.tried} that it tried, so the law "
            "is at fault. Give more samples near them, or another `seed`."
            if found.holdable
            else f"The optimiser holds none of the {found.tried} that it tried either. Widen the "
            "bounds, or leave those starts out."
        )
        yield (
            f"The law does not hold {found.lost} of the {found.samples} starts: their runs grow "
            f"without bound. It still serves the rest. {cause}"
        )
    is_misjudged = report.reduction_error is not None and report.reduction_error > _LARGE_ERROR
    if is_misjudged:
        yield (
            f"The reduced model misjudges the cost by {report.reduction_error:.1%}. Raise Region's "
            "`modes`, or give smoother starts."
        )
    if not report.converged:
        yield "The held-back starts were still gaining at the last round. Raise Region's `rounds`."
    remedy = "Give more samples, or a narrower family."
    if is_misjudged or not report.converged:
        remedy = "Raise Region's `modes`." if is_misjudged else "Raise Region's `rounds`."
    elif found.is_from_runs:
        remedy = (
            "That is on the reduced model, and on the full one single starts may be far dearer. "
            "Simulate those that matter to you, beside lqr(problem, clip=True)."
        )
    elif problem._limits is not None:
        remedy = "Part of that is the price of its margin from the limits. Try a narrower family."
    elif found.is_hard:
        remedy = "The costs have several local optima. Try another `seed`, or a narrower family."
    yield from (large := list(_of_the_gaps(report, found.is_disturbed, remedy)))
    if found.is_hard and not large:
        yield (
            "The law had to be trained afresh, as happens where the costs have several local "
            "optima. A few starts may take a dear route, and the report may have met none of them. "
            "Use assess on the starts that matter to you."
        )
    if passed := found.passed:
        yield (
            f"From a held-back start the law passes the {passed.side} limit of output "
            f"{passed.output} by {passed.excess:.3g}, where the optimiser keeps it. Tighten that "
            "limit by at least as much."
        )
    if report.forced:
        yield (
            f"From {report.forced} of {TESTS} test starts no control keeps the limits, and the law "
            "brings them back as it can. Widen the limits, the bounds or the rate, or leave such "
            "starts out."
        )
    if report.slowest_rate is not None and report.settled is not None:
        yield from _of_the_rest(problem, report.slowest_rate, report.settled, found.lost)


def _of_the_gaps(report: Report, is_disturbed: bool, remedy: str) -> Iterator[str]:
    assert report.gap is not None and report.gap_error is not None and report.worst_gap is not None
    if report.gap + 2 * report.gap_error > (_LARGE_IF_DISTURBED if is_disturbed else NOTICEABLE):
        yield (
            f"From held-back starts the law costs {report.gap:.1%} ± {report.gap_error:.1%} more "
            f"than optimised runs. {remedy}"
        )
    elif report.worst_gap > _LARGE_FOR_ONE and not is_disturbed:
        yield (
            f"From one held-back start the law costs {report.worst_gap:.0%} more than an optimised "
            f"run. {remedy}"
        )


def _of_the_rest(problem: Problem, rate: float, settled: float, lost: int) -> Iterator[str]:
    has_had_time = rate * HORIZONS * float(problem.horizon) < 2 * np.log(AT_REST)
    if rate >= 0:
        yield (
            f"On the full model the closed loop is unstable at the target, with the rate "
            f"{rate:.3g}. Raise Region's `modes`, or lower the discount."
        )
    elif settled < 1 and has_had_time and not (lost or isinstance(problem.controls, Finite)):
        yield (
            f"Only {settled:.0%} of the held-back starts settled at the target. Widen the bounds, "
            "or lengthen the horizon."
        )
