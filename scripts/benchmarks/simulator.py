"""A user's own large simulator, whose step no hyper-reduction makes cheap. It runs in float32."""

import warnings

import numpy as np

import jaxpod

from .hard import spectral
from .large import gap_of
from .timing import afresh, header, peak_gigabytes, row, solve_timed


def measure() -> list:
    (problem, draw), random = spectral(), np.random.default_rng(0)
    warnings.simplefilter("ignore", jaxpod.TrustWarning)  # The table shows what it would say.
    seconds, check, law = solve_timed(problem, jaxpod.Region(draw(256, random)))
    peak, gap = peak_gigabytes(), gap_of(problem, law, draw(8, random))
    return [problem.model.size, seconds, check, peak, gap, law.report.lost]


def main() -> None:
    columns = "Cold, s", "Check", "Peak, GB", "Gap from 8", "Lost of 256"
    header("A pseudo-spectral step", "n", *columns)
    row(*afresh(measure, is_wide=False))
