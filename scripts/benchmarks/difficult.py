"""Hard families and families with limits, judged from unseen starts. It runs in float32."""

import warnings

import jax
import numpy as np

import jaxpod

from .hard import HARD
from .limited import LIMITED
from .timing import afresh, header, once, row


def measure(name: str, count: int, seed: int = 0) -> list:
    (problem, draw), random = (HARD | LIMITED)[name](), np.random.default_rng(seed)
    method = jaxpod.Region(draw(1024, random), seed=seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        cold, law = once(lambda: jaxpod.solve(problem, method))
    verdict, report = jaxpod.assess(problem, law, draw(count, random)), law.report
    runs = jax.vmap(lambda y: jaxpod.simulate(problem, law, y))(draw(512, random))
    return [
        f"{verdict.gap:z.2%}",
        f"{report.gap:z.2%} ± {report.gap_error:.2%}",
        len(caught),
        int(np.sum(~np.isfinite(runs.cost))),
        "" if problem.limits is None else f"{runs.excess.max():.4f}",
        cold,
    ]


def main() -> None:
    columns = "Gap", "Reported", "Warnings", "Lost of 512", "Their worst excess", "Cold, s"
    header("Hard families from 32 unseen starts, and limits from 8", "Family", *columns)
    for name in "runaway", "swing", "quantum", *LIMITED:
        row(name, *afresh(measure, name, 32 if name in HARD else 8, is_wide=False))
