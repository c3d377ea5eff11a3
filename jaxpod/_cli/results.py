"""What `jaxpod run` found, and the files that it writes."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import plots
from .._baselines.assess import Verdict
from .._files.paths import writing
from .._files.saved.controller import save
from .._laws.controller import Controller
from .._laws.loop import Loop
from .._laws.report import Report
from .._pdes.pde import is_planar
from .._problem import Problem
from .._simulation.simulate import Run

LAW, LQR = "HJB feedback", "clipped LQR"


class Results(NamedTuple):
    problem: Problem
    controller: Controller | Loop
    run: Run
    baselines: dict[str, Run]
    verdicts: dict[str, Verdict]  # from a named family's unseen starts
    seconds: float

    @property
    def report(self) -> Report:
        assert self.controller.report is not None
        return self.controller.report

    @property
    def costs(self) -> dict[str, float]:
        return {name: float(run.cost) for name, run in self.baselines.items()}


def write(folder: Path, results: Results) -> None:
    problem, controller, run, baselines, verdicts, _ = results
    save(controller, folder / "controller.npz", overwrite=True)
    arrays = {
        name: part for name, part in vars(run).items() if part is not None and name != "outside"
    }
    arrays |= {f"{name}_controls": each.controls for name, each in baselines.items()}
    with writing(folder / "run.npz", overwrite=True) as file:
        np.savez(file, **arrays)
    figure = plots.overview(problem, controller, run)
    if "open_loop" in baselines and problem.model.inputs == 1:
        figure.axes[1].patches[0].set_label(LAW)
        style: dict[str, Any] = {"color": "black", "linestyle": ":"}
        plots.controls(baselines["open_loop"], figure.axes[1], label="open-loop optimum", **style)
    figure.savefig(folder / "overview.png", dpi=120)
    if verdicts:
        gaps: Any = plots.gaps(verdicts).figure
        gaps.savefig(folder / "gaps.png", dpi=120)
    if is_planar(problem.model):
        plots.animate(problem, run).save(folder / "state.gif", writer="pillow")
