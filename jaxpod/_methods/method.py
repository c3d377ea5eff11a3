"""What the pipeline asks of a method, and what the method gives back."""

import abc
from typing import Any, NamedTuple

import numpy as np

from .._base.monitor import Monitor
from .._base.tree import Array
from .._laws.law import Law
from .._laws.loop import Loop
from .._laws.report import Report
from .._laws.sensors import Sensors
from .._problem import Problem
from .._reduction.effort import Effort
from .._reduction.intermediate import Needs
from .._reduction.subspace import Subspace
from .._simulation.ensemble import Ensemble
from .full_model import FullModel


class Solved(NamedTuple):
    law: Law
    report: Report | None
    doubts: list[str]  # each becomes a warning
    loop: Loop | None = None  # with sensors: the filter around the law


class Task(NamedTuple):
    """A small problem, and how to go about it. It does not say where the problem came from."""

    problem: Problem
    monitor: Monitor
    sensors: Sensors | None = None
    effort: Effort = Effort()
    warm_start: Law | None = None  # to carry on from


class Design(abc.ABC):
    """A law that can be run, with whatever its method needs to finish it and to check it."""

    @property
    @abc.abstractmethod
    def law(self) -> Law: ...

    @abc.abstractmethod
    def costs(self, starts: Array) -> np.ndarray:
        """Give the law's cost from each start, on the small problem and up to its horizon."""

    def finished(self, observed: Ensemble | None) -> "Design":
        """Add what only the last of several laws needs.

        Any `observed` runs are the plant's own, in the small problem's coordinates.
        """
        return self

    @abc.abstractmethod
    def checked(self, full: FullModel | None) -> Solved:
        """Measure the finished law, on the `full` model too if the small problem stands for one."""


class Method(abc.ABC):
    """A way to solve a problem: a frozen dataclass of settings."""

    @abc.abstractmethod
    def _design(self, task: Task) -> Design: ...

    @property
    def _seconds(self) -> float | None:
        """The most time to take."""
        return None

    def _bound(self, problem: Any) -> tuple[Problem, "Method"]:
        """Take the first argument of `solve`, and give the problem and the settings for it."""
        if callable(problem):
            raise ValueError(
                "A function of p needs its samples: Region(starts, parameters=samples)."
            )
        return problem, self

    def _check_sensors(self, problem: Problem, sensors: Sensors | None) -> None:
        if sensors is not None:
            raise ValueError(
                "With sensors, method must be a Region(starts), for the filter's prior, not "
                f"{type(self).__name__}."
            )

    def _needs(self, problem: Problem) -> Needs | None:
        """Say what a reduction of a large model must serve. None to work on the model itself."""
        return None

    def _within(self, problem: Problem, space: Subspace) -> "Method":
        """Give the same settings, for the coordinates in `space`."""
        return self


def costs_to_horizon(problem: Problem, runs: Ensemble) -> np.ndarray:
    """Add up each run's cost. If infinite, leave out the rest, which only a small problem knows."""
    return runs._replace(costs=runs.costs[:, : problem.steps + (not problem.infinite)]).totals
