"""How much work a small problem deserves."""

from typing import NamedTuple

import numpy as np


class Effort(NamedTuple):
    """What a reduction tells the solver. The defaults suit a model that is exact and quick."""

    goal: float = 3e-4  # a gap that is good enough: a third of the 0.1% that users are promised
    runs: float = 1.0  # the share of the usual ensemble to run in a round
    patience: float = 1.0  # stages without a gain, for each halving of the learning rate
    lookahead: float = np.inf  # the share of the horizon over which gradients can be trusted
    probes: int = 2  # starts from which the optimiser looks for a better optimum than the law's
    directions: int | None = None  # of the optimiser's curvature besides the inputs', if not all
    modes: int | None = None  # to keep, if the reduction has already chosen them
    filters: int = 4  # to try, each of which expects twice the last one's errors
