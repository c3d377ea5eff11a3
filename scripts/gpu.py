"""Check that a GPU gives the CPU's answers, and time both.

Usage: python scripts/gpu.py

With no GPU, the second run takes a GPU's code path on the CPU, and its times say nothing of a GPU.
"""

import contextlib
import json
import os
import subprocess
import sys
import time
import warnings
from typing import Any

import jax
import numpy as np

import jaxpod
from jaxpod import Interval, Problem, Quadratic, Region
from jaxpod._base.devices import as_accelerator

TOLERANCE = 5e-3  # The two paths train on ensembles of different sizes.


def solved(*arguments: Any, **options: Any) -> Any:
    with warnings.catch_warnings(action="ignore", category=jaxpod.TrustWarning):
        return jaxpod.solve(*arguments, **options, progress=False)


def plate() -> Problem:
    """Heat carried across a square, on 529 sparse unknowns."""
    model = jaxpod.advection_diffusion(((0, 1), (0, 1)), 1 / 24, 0.05, (0.3, 0.1))
    return Problem(model, np.prod(np.sin(np.pi * model.nodes), 0), 0.5, 5, Interval(-1, 1))


def tube(mesh: Any) -> list[float]:
    law = solved(problem := plate(), mesh=mesh)
    return [law.report.achieved_cost, float(law(problem.initial / 2, 0.2)[0])]


def loop(mesh: Any) -> list[float]:
    """A cart with a limit on its speed, from noisy sensors."""
    model, limits = (
        jaxpod.linear_model([[0, 1], [0, -0.2]], [0, 1]),
        jaxpod.Limits(-0.5, 0.5, [0, 1]),
    )
    problem = Problem(model, [1, 0], 2.0, 8, Interval(-2, 2), Quadratic(0.1), limits=limits)
    starts = np.random.default_rng(0).uniform([-1.2, -0.2], [1.2, 0.2], (64, 2))
    found = solved(
        problem, Region(starts, rounds=4), sensors=jaxpod.Sensors(np.eye(2), 1e-3), mesh=mesh
    )
    return [found.report.achieved_cost, found.report.cost_with_sensors]


def large(mesh: Any) -> list[float]:
    problem = plate()
    starts = np.outer(np.linspace(-1, 1, 16), problem.initial)
    report = solved(problem, Region(starts, rounds=4), mesh=mesh).report
    return [report.achieved_cost, report.uncontrolled_cost]


def flow(mesh: Any) -> list[float]:
    wake = jaxpod.cylinder_wake(50, resolution=0.3)
    problem = Problem(wake, 0.0, 0.5, 2, Interval(-1, 1), substeps=2)
    cost, slope = jax.jit(jax.value_and_grad(lambda u: jaxpod.simulate(problem, u).cost))(0.05)
    return [float(cost), float(slope)]


PROBLEMS = {each.__name__: each for each in (tube, loop, large, flow)}


def measured() -> dict[str, tuple[list[float], float]]:
    """Solve each problem, and give its answers and its seconds, compilation included."""
    found = {}
    for name, problem in PROBLEMS.items():
        began = time.perf_counter()
        found[name] = problem(None), time.perf_counter() - began
    return found


def main() -> int:
    command = [sys.executable, __file__, "reference"]
    reference = json.loads(
        subprocess.check_output(command, env=os.environ | {"JAX_PLATFORMS": "cpu"})
    )
    has_gpu = jax.default_backend() != "cpu"
    device = jax.devices()[0].device_kind if has_gpu else "A GPU's path on the CPU"
    with contextlib.nullcontext() if has_gpu else as_accelerator():
        found = measured()
    print(f"| Problem | CPU, s | {device}, s | Answers differ by |\n|---|---|---|---|")
    errors = []
    for name, (answers, seconds) in found.items():
        errors.append(np.max(abs(np.divide(answers, reference[name][0]) - 1)))
        print(f"| {name} | {reference[name][1]:.1f} | {seconds:.1f} | {errors[-1]:.1e} |")
    if is_wrong := not np.max(errors) <= TOLERANCE:
        print(f"Some answers differ by more than {TOLERANCE:.1%}.", file=sys.stderr)
    return int(is_wrong)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:] == ["reference"]:
        print(json.dumps(measured()))
    else:
        sys.exit(main())
