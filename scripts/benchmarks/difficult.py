"""Families with runs that blow up, several optima or chaos. It runs in float32."""

import warnings

import jax
import numpy as np

import jaxpod

from . import families
from .hard import HARD
from .timing import afresh, header, row, solve_timed

SEEDS = {"runaway": 1, "swing": 3, "quantum": 3, "flame": 3}


def measure(name: str, seed: int) -> list:
    problem, draw = HARD[name]() if name in HARD else families.build(name)
    random = np.random.default_rng(seed)
    method = jaxpod.Region(draw(1024, random), seed=seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        cold, check, law = solve_timed(problem, method)
    with warnings.catch_warnings(action="ignore"):  # In chaos the optimiser may not converge.
        verdict = jaxpod.assess(problem, law, draw(32, random))
    costs = jax.vmap(lambda y: jaxpod.simulate(problem, law, y).cost)(draw(512, random))
    gaps = f"{verdict.gap:z.2%}", f"{verdict.gaps.max():z.1%}"
    reported = f"{law.report.gap:z.2%} ± {law.report.gap_error:.2%}"
    lost = int(np.sum(~np.isfinite(costs)))
    return [*gaps, reported, "Yes" if caught else "No", lost, cold, check]


def main(*names: str) -> None:
    """Print the rows of these families, or of all."""
    columns = "Gap", "Worst start", "Reported gap", "Warns", "Lost of 512", "Cold, s"
    header("From 32 unseen starts", "Family", "Seed", *columns, "Check")
    for name in names or SEEDS:
        for seed in range(SEEDS[name]):
            row(name, seed, *afresh(measure, name, seed, is_wide=False))
