"""Time and peak host memory of the largest solves, each in a process of its own."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jaxpod

from .growth import pulse
from .timing import header, once, row


def fine_plume() -> jaxpod.Problem:
    def spot(a: float, b: float, height: float) -> object:
        return lambda x, y: height * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.15**2)

    inputs = [spot(0.5, 0.3, 5), spot(0.6, 0.6, 5)]
    model = jaxpod.advection_diffusion([(0, 1)] * 2, 1 / 256, 0.01, (0.5, 0.25), actuator=inputs)
    return jaxpod.Problem(model, spot(0.25, 0.3, 2)(*model.nodes), 1.5, 50, jaxpod.Interval(-1, 1))


JOBS = {
    "sharp-pulse": lambda: (jaxpod.cases.problem("sharp-pulse"), jaxpod.Tube()),
    "Rank 6, 11 nodes, 75 steps": lambda: (pulse(50, 75), jaxpod.Tube(rank=6, nodes=11)),
    "plume, 255 × 255": lambda: (fine_plume(), jaxpod.Tube()),
}


def measure(name: str) -> tuple[float, float, float]:
    jax.config.update("jax_enable_x64", True)
    seconds, controller = once(lambda: jaxpod.solve(*JOBS[name]()))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, peak * unit / 1e9, controller.report.achieved_cost


def main() -> None:
    header("Scale", "Solve", "Cold, s", "Peak, GB", "Cost")
    for name in JOBS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
            row(name, *pool.submit(measure, name).result())
