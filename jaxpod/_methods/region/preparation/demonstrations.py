"""Optimised runs, which show the rounds routes that the law has never taken."""

from typing import NamedTuple

import numpy as np

from ...._base.tree import Array
from ...._laws.policy import Scales
from ...._optimiser.paths import Path
from ...._reduction.subspace import Subspace, encoded_by_step, with_memory


class Demonstrations(NamedTuple):
    """Runs with the feedback that holds them, stacked."""

    paths: Path
    nodes: Array  # of the spline: whose problem each one solves

    def projected(self, own: Subspace, spaces: Subspace, window: Array) -> "Demonstrations":
        """Rewrite runs whose gains act on the directions `own` in each step's window's modes."""
        states = encoded_by_step(spaces, window, self.paths.states)
        memory = states.shape[2] - spaces.size
        change = with_memory(own.duals @ spaces.modes.swapaxes(1, 2), memory)
        gains = self.paths.gains @ change[window[:-1]]
        return self._replace(paths=self.paths._replace(states=states, gains=gains))

    def steepness(self, scales: Scales) -> float:
        """Give the usual size of the feedback, from the scaled state to the scaled control."""
        gains = self.paths.gains @ np.linalg.pinv(scales.state[0]).T / scales.control[:, None]
        return float(np.median(np.linalg.norm(gains, axis=-1)))
