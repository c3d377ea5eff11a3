"""The user's own controller, around which `learn` explores, and which it must beat."""

import copy
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import checks
from .._laws.controller import Controller, with_report
from .._laws.loop import Loop
from .._laws.report import Report


@dataclasses.dataclass(frozen=True)
class GivenFeedback:
    """A function of the state or the reading, which runs as a `Controller` or a `Loop` does."""

    function: Callable[..., Any]
    inputs: int
    dt: float
    takes_time: bool

    @property
    def report(self) -> Report | None:
        return vars(self).get("_report")

    def __call__(self, y: Any, t: float, previous: Any = None) -> np.ndarray:
        u = self.function(y, t) if self.takes_time else self.function(y)
        return np.asarray(checks.vector("What initial returned", u, self.inputs))

    def start(self) -> int:
        return 0

    def step(self, memory: int, reading: Any) -> tuple[int, np.ndarray]:
        return memory + 1, self(reading, memory * self.dt)


def checked_initial(
    initial: Any, inputs: int, dt: float
) -> Controller | Loop | GivenFeedback | None:
    if initial is None or isinstance(initial, Controller | Loop):
        return initial
    checks.instance("initial", initial, Callable, "a function of what the law will see, or a law")
    parameters = inspect.signature(initial).parameters.values()
    needed = [x for x in parameters if x.default is x.empty and x.kind <= x.POSITIONAL_OR_KEYWORD]
    return GivenFeedback(initial, inputs, dt, len(needed) > 1)


def better_of(law: Controller | Loop, given: Controller | Loop | GivenFeedback, cost: float) -> Any:
    """Keep the user's own if its `cost`, from the seeds of the learnt law's tests, is lower."""
    assert law.report is not None
    if law.report.achieved_cost <= cost:
        return law
    checks.warn(
        f"The best law that was learnt costs {law.report.achieved_cost:.4g}, and `initial` only "
        f"{cost:.4g}, so that is returned. Raise the budget."
    )
    report = dataclasses.replace(law.report, achieved_cost=cost)
    return with_report(copy.copy(given), report)  # type: ignore[type-var]
