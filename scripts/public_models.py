"""The default method on three public benchmark models, against the open-loop optimum.

Usage: python scripts/public_models.py FOLDER

The folder holds heat.mat and pde.mat, from the SLICOT model reduction benchmarks, and
rail_371.mat, the Oberwolfach steel rail as M-M.E.S.S. distributes it.
"""

import argparse
from pathlib import Path

import jax
import scipy.io
import scipy.sparse

import jaxpod


def slicot(path: Path, initial: float, horizon: float) -> jaxpod.Problem:
    model = jaxpod.read_system(path).model
    return jaxpod.Problem(model, initial, horizon, 50, jaxpod.Interval(-1, 1))


def rail(path: Path) -> jaxpod.Problem:
    """The file holds the finite-element parts, from which the material constants make A and B."""
    parts, capacity, conductivity, transfer = scipy.io.loadmat(path), 7620 * 654, 26.4, 7.0164
    A = -(conductivity * parts["S"] + transfer * parts["M_GAMMA"]) / capacity
    edges = scipy.sparse.vstack([scipy.sparse.csr_array(parts[f"B_{i}"]) for i in range(7)])
    model = jaxpod.linear_model(A, transfer / capacity * edges.T, mass=parts["M"])
    return jaxpod.Problem(model, 1.0, 4500.0, 50, jaxpod.Interval(-10, 10), jaxpod.Quadratic(1e-5))


def main(folder: Path) -> None:
    problems = {
        "heat": slicot(folder / "heat.mat", 0.2, 20.0),
        "pde": slicot(folder / "pde.mat", 0.1, 0.01),
        "rail": rail(folder / "rail_371.mat"),
    }
    print("| Model | n | Inputs | No control | HJB feedback | Gap | Gap from 1.15 y0 |")
    print("|---" * 7 + "|")
    for name, problem in problems.items():
        controller, model = jaxpod.solve(problem), problem.model
        starts = problem.initial, 1.15 * problem.initial
        costs = [jaxpod.simulate(problem, controller, start).cost for start in starts]
        optima = [jaxpod.open_loop(problem, start).cost for start in starts]
        gaps = " | ".join(f"{a / b - 1:z.3%}" for a, b in zip(costs, optima, strict=True))
        shown = f"{controller.report.uncontrolled_cost:.5g} | {costs[0]:.5g}"
        print(f"| {name} | {model.size} | {model.inputs} | {shown} | {gaps} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    jax.config.update("jax_enable_x64", True)
    main(parser.parse_args().folder)
