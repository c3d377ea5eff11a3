"""Families with limits on their outputs and rates, judged from unseen starts. In float32."""

import jax
import numpy as np

import jaxpod

from .limited import LIMITED
from .timing import afresh, header, once, row


def measure(name: str) -> list:
    (problem, draw), random = LIMITED[name](), np.random.default_rng(0)
    cold, law = once(lambda: jaxpod.solve(problem, jaxpod.Region(draw(1024, random))))
    verdict = jaxpod.assess(problem, law, draw(8, random))
    runs = jax.vmap(lambda y: jaxpod.simulate(problem, law, y))(draw(128, random))
    excess = "" if problem.limits is None else f"{runs.excess.max():.4f}"
    return [f"{verdict.gap:z.2%}", f"{law.report.gap:z.2%}", excess, cold]


def main() -> None:
    columns = "Gap from 8 starts", "Reported gap", "Worst excess from 128", "Cold, s"
    header("From unseen starts", "Family", *columns)
    for name in LIMITED:
        row(name, *afresh(measure, name, is_wide=False))
