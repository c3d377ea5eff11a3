"""A user's own large simulator, whose step no hyper-reduction makes cheap. It runs in float32."""

import warnings

import numpy as np

import jaxpod

from .hard import spectral
from .large import gap_of
from .timing import afresh, header, once, peak_gigabytes, row


def measure() -> list:
    (problem, draw), random = spectral(), np.random.default_rng(0)
    warnings.simplefilter("ignore", jaxpod.TrustWarning)  # The table shows what it would say.
    seconds, law = once(lambda: jaxpod.solve(problem, jaxpod.Region(draw(256, random))))
    peak, gap = peak_gigabytes(), gap_of(problem, law, draw(8, random))
    return [problem.model.size, seconds, peak, gap, law.report.lost]


def main() -> None:
    header("A pseudo-spectral step", "n", "Cold, s", "Peak, GB", "Gap from 8", "Lost of 256")
    row(*afresh(measure, is_wide=False))
