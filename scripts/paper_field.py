"""The paper's advection-diffusion problem with a control at every node, which it names as next.

Usage: python scripts/paper_field.py [FOLDER]
"""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxpod
from jaxpod import Interval, Problem, Quadratic


def channel(field: bool) -> Problem:
    model = jaxpod.advection_diffusion((-1, 4), 0.1, 0.05, 1.0, field=field)
    pulse = np.maximum(5 * model.nodes * (1 - model.nodes), 0)
    # The paper's one input is the field that is the same everywhere, and is priced as that.
    price = 0.01 * (1 if field else 0.1 * model.size)
    return Problem(model, pulse, 3.0, 75, Interval(-1, 1), Quadratic(price))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    problem, folder = channel(field=True), Path(sys.argv[1] if sys.argv[1:] else "out/paper")
    law = jaxpod.solve(problem)
    print(law, jaxpod.assess(problem, law, np.outer([1, 1.15], problem.initial)), sep="\n")
    print(f"With one input, the optimum costs {jaxpod.open_loop(channel(field=False)).cost:.4g}.")
    folder.mkdir(parents=True, exist_ok=True)
    jaxpod.plots.overview(problem, law, jaxpod.simulate(problem, law)).savefig(folder / "field.png")
