"""All that the iteration knows of a problem."""

from typing import NamedTuple

import numpy as np

from .._base.tree import Array
from .._policies.policy import Policy
from .._systems.system import System
from .sampling import Sampler


class ClosedLoop(NamedTuple):
    """A system, a policy for it, and the runs that the two are to make."""

    system: System
    policy: Policy
    sampler: Sampler

    @property
    def length(self) -> Array:
        """The number of steps, but for any padding."""
        return self.system.plant.length

    @property
    def steps(self) -> np.ndarray:
        """Their numbers, with any padding."""
        return np.arange(self.system.steps)

    def without_model(self) -> "ClosedLoop":
        """Leave out the dynamics and the cost, for a program that is to serve any."""
        return self._replace(system=self.system.without_model())
