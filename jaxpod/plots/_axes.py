"""What the pictures share: their checks, and new axes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import checks
from .._laws.controller import Controller, Reported
from .._laws.loop import Loop
from .._simulation.simulate import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def check_solved(controller: Controller | Loop) -> None:
    checks.instance("controller", controller, Reported, "a Controller or a Loop, as solve returns")


def check_run(run: Run) -> None:
    checks.instance("run", run, Run, "a Run, as simulate returns")


def step_nearest(run: Run, time: float) -> int:
    return int(np.argmin(abs(np.asarray(run.times) - time)))


def pyplot() -> Any:
    import matplotlib.pyplot  # Imported late: it is slow, and numerical work does not need it.

    return matplotlib.pyplot


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (5, 3.6)) -> Axes:
    return pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax
