"""Cold solves beside a policy trained by Adam, and the rounds that larger ensembles save."""

import warnings

import numpy as np

import jaxpod

from . import adam, families
from .hard import HARD
from .timing import afresh, compilations, covered, header, once, row

# For each family, the peer's steps and its rate: the fewest tried that reach 0.1%. On many none
# did, and this is the best of three rates.
TUNED = {
    "bistable": (500, 2e-2),
    "forced": (2000, 2e-2),
    "wells": (150, 2e-2),
    "many": (1000, 1e-2),
}


def sampled(name: str, count: int = 16) -> tuple[jaxpod.Problem, np.ndarray, np.ndarray]:
    """Give a family's problem, its samples, and some unseen starts."""
    problem, draw = HARD[name]() if name in HARD else families.build(name)
    random = np.random.default_rng(0)
    return problem, draw(1024, random), draw(count, random)


def ours(name: str) -> tuple[float, float, str]:
    problem, samples, starts = sampled(name)
    with compilations() as spans:
        seconds, law = once(lambda: jaxpod.solve(problem, jaxpod.Region(samples, goal=1e-3)))
    return seconds, covered(spans), f"{jaxpod.assess(problem, law, starts).gap:z.3%}"


def theirs(name: str) -> tuple[float, str]:
    problem, samples, starts = sampled(name)
    seconds, law = once(lambda: adam.train(problem, samples, *TUNED[name]))
    return seconds, f"{jaxpod.assess(problem, law, starts).gap:z.3%}"


def after_rounds(runs: int) -> list[str]:
    """Give bistable's gap after ever more rounds with an ensemble of this size."""
    problem, samples, starts = sampled("bistable")
    warnings.simplefilter("ignore", jaxpod.TrustWarning)
    methods = (jaxpod.Region(samples, runs=runs, rounds=rounds) for rounds in (4, 8, 16))
    return [f"{jaxpod.assess(problem, jaxpod.solve(problem, m), starts).gap:z.3%}" for m in methods]


def main() -> None:
    columns = "Ours, s", "Of it compiling", "Gap", "Adam, s", "Its gap", "Ratio"
    header("Beside Adam, with goal=1e-3: cold, float32, 16 unseen starts", "Family", *columns)
    for name in TUNED:
        own, peer = (afresh(each, name, is_wide=False) for each in (ours, theirs))
        row(name, *own, *peer, own[0] / peer[0])
    header("bistable's gap by the size of the ensemble", "Runs", "4 rounds", "8", "16")
    for runs in 32, 128, 512:
        row(runs, *afresh(after_rounds, runs, is_wide=False))
