"""What a solve found, and whether to trust it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._reduction.pod import Basis
from .law import Law

_FAR_OFF = 0.25
_NOTICEABLE = 0.01


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What a solve found. Every cost is of a run of the full model, unless it says otherwise.

    Attributes:
        windows: The times at which the windows start and end, shape (windows + 1,).
        captured: The share of the snapshots' energy in each window's modes, shape (windows,).
        singular_values: The leading ones of each window, shape (windows, count).
        costs: The closed-loop cost from `problem.initial` after each pass, shape (passes,).
        predicted_cost: The value function at the initial state: the reduced problem's promise.
        achieved_cost: The closed-loop cost of the pass that was kept.
        uncontrolled_cost: Under the admissible control nearest zero. Infinite if that blows up.
        outside: The fraction of the closed loop's steps that began outside the grid.
        converged: Whether the cost had stopped falling.
    """

    windows: np.ndarray
    captured: np.ndarray
    singular_values: np.ndarray
    costs: np.ndarray
    predicted_cost: float
    achieved_cost: float
    uncontrolled_cost: float
    outside: float
    converged: bool

    def __repr__(self) -> str:
        def listed(values: np.ndarray, digits: int) -> str:
            return ", ".join(f"{value:.{digits}g}" for value in values)

        rows = {
            "windows": listed(self.windows, 4),
            "captured energy": listed(self.captured, 4),
            "cost by pass": listed(self.costs, 5) + ("" if self.converged else " (not converged)"),
            "predicted cost": f"{self.predicted_cost:.5g}",
            "achieved cost": f"{self.achieved_cost:.5g}",
            "with no control": f"{self.uncontrolled_cost:.5g}",
            "outside the grid": f"{self.outside:.0%} of the time",
        }
        return "\n".join(f"{name:<18}{value}" for name, value in rows.items())


class Solution(NamedTuple):
    """What a method hands to `solve`."""

    law: Law
    report: Report
    doubts: list[str]


def doubts(report: Report, least_scale: float, remedy: str) -> list[str]:
    """Each reason not to trust the controller, with what to change."""
    achieved, predicted, idle = (
        report.achieved_cost,
        report.predicted_cost,
        report.uncontrolled_cost,
    )
    scale, found = max(abs(achieved), least_scale), []
    if not report.converged:
        found.append(
            f"The cost had not settled after {len(report.costs)} pass(es). Raise Tube's `passes`."
        )
    if achieved - idle > _NOTICEABLE * scale:
        found.append(
            f"The controller costs {achieved:.4g}, more than no control at {idle:.4g}. {remedy}"
        )
    if not abs(predicted - achieved) <= _FAR_OFF * scale:
        found.append(
            f"The value function predicts a cost of {predicted:.4g}, but the full model gives "
            f"{achieved:.4g}. {remedy}"
        )
    return found


def summarise(times: np.ndarray, bases: list[Basis], energy: str, **outcome: Any) -> Report:
    values = [np.asarray(basis.singular_values) for basis in bases]
    count = max(map(len, values))
    return Report(
        windows=times,
        captured=np.array([basis.captured(energy) for basis in bases]),
        singular_values=np.stack([np.pad(row, (0, count - len(row))) for row in values]),
        **outcome,
    )
