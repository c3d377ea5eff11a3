"""One law for each family, judged from starts that it never saw. It runs in float32."""

import dataclasses
import warnings

import jax
import numpy as np

import jaxpod
from jaxpod._iteration import trust_region

from . import families
from .timing import afresh, header, once, peak_gigabytes, profile, row, solve_timed

NAMED = ["pulses", "ceiling", "bistable", "hjb_nn", "wells", "tt_hjb", "qrnet"]


def measure(name: str, samples: int, is_repeated: bool) -> list:
    (problem, draw), random = families.build(name), np.random.default_rng(0)
    method, starts = jaxpod.Region(draw(samples, random)), draw(16, random)
    warnings.simplefilter("ignore", jaxpod.TrustWarning)  # The table shows what it would say.
    cold, check, controller = solve_timed(problem, method)
    peak, warm = peak_gigabytes(), ""
    if is_repeated:
        compiled = []
        jax.monitoring.register_event_duration_secs_listener(
            lambda event, *_, **__: compiled.append("backend" in event)
        )
        other = jaxpod.Region(draw(samples, random))
        moved = dataclasses.replace(problem, initial=starts[0])
        with profile(rounds=(trust_region, "stage")) as spent:
            seconds, _ = once(lambda: jaxpod.solve(moved, other))
        parts = f"rounds {spent['rounds']:.1f}"
        warm = f"{seconds:.1f} ({parts}), compiling {sum(compiled)}"
    verdict = jaxpod.assess(problem, controller, starts)
    gaps = [f"{verdict.gap:z.3%}", f"{verdict.gaps.max():z.3%}", f"{controller.report.gap:z.3%}"]
    return [
        controller._law.modes,
        *gaps,
        lqr_gap(problem, starts, verdict.optima),
        cold,
        check,
        warm,
        peak,
    ]


def lqr_gap(problem: jaxpod.Problem, starts: np.ndarray, optima: np.ndarray) -> str:
    """LQR cannot see a user's cost, and is given that cost's quadratic part."""
    plain = (
        problem
        if isinstance(problem.cost, jaxpod.Quadratic)
        else dataclasses.replace(problem, cost=jaxpod.Quadratic(1.0))
    )
    law = jaxpod.lqr(plain, clip=True)
    gap = jax.vmap(lambda y: jaxpod.simulate(problem, law, y).cost)(starts).sum() / optima.sum() - 1
    return f"{gap:z.1%}" if np.isfinite(gap) else "blows up"


def main() -> None:
    columns = (
        "Modes",
        "Gap",
        "Worst start",
        "Reported gap",
        "Clipped LQR",
        "Cold, s",
        "Check",
        "Warm, s",
        "Peak, GB",
    )
    header("Families: 1024 samples, 16 unseen starts, float32", "Family", *columns)
    for name in [*NAMED, *families.OWN]:
        row(name, *afresh(measure, name, 1024, name in NAMED[:3], is_wide=False))
    row("bistable, 64 samples", *afresh(measure, "bistable", 64, False, is_wide=False))
