"""Families with limits on their outputs and rates, judged from unseen starts. In float32."""

import warnings

import jax
import numpy as np

import jaxpod

from .limited import LIMITED
from .timing import afresh, header, row, solve_timed

NEGLIGIBLE = 1e-3


def measure(name: str) -> list:
    warnings.simplefilter("ignore", jaxpod.TrustWarning)  # The table shows what it would say.
    (problem, draw), random = LIMITED[name](), np.random.default_rng(0)
    cold, check, law = solve_timed(problem, jaxpod.Region(draw(1024, random)))
    verdict = jaxpod.assess(problem, law, draw(8, random))
    passed = ["", ""] if problem.limits is None else excesses(problem, law, draw(128, random))
    return [f"{verdict.gap:z.2%}", f"{law.report.gap:z.2%}", *passed, cold, check]


def excesses(problem: jaxpod.Problem, law: jaxpod.Controller, starts: np.ndarray) -> list:
    """Count the starts from which even the optimum passes a limit, and give the rest's worst."""
    own = np.asarray(jax.vmap(lambda y: jaxpod.simulate(problem, law, y).excess)(starts))
    rows = np.flatnonzero(own > NEGLIGIBLE)
    forced = [row for row in rows if jaxpod.open_loop(problem, starts[row]).excess > NEGLIGIBLE]
    return [len(forced), f"{np.delete(own, forced).max():.4f}"]


def main() -> None:
    columns = "Gap from 8", "Reported gap", "Must pass, of 128", "The rest's excess", "Cold, s"
    header("From unseen starts", "Family", *columns, "Check")
    for name in LIMITED:
        row(name, *afresh(measure, name, is_wide=False))
