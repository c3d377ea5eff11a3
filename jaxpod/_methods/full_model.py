"""A large model beside the small problem that stands for it."""

from typing import NamedTuple

import numpy as np

from .._base.tree import Array, concatenated
from .._laws.law import Law
from .._laws.sensors import Sensors
from .._problem import Problem
from .._reduction.subspace import Subspace
from .._simulation.closed_loop import run_law
from .._simulation.ensemble import Ensemble, batches


class FullModel(NamedTuple):
    """A large model, and its runs under a law that was designed on a reduction of it."""

    problem: Problem  # on panels that integrate those runs well enough
    small: Problem
    space: Subspace  # of the small problem's coordinates
    sensors: Sensors | None
    law: Law  # of the full state
    runs: Ensemble  # the first is from `problem.initial`; the last may be at other parameters
    batch: int  # how many are of the problem itself. Batches of that size compile nothing more.
    error: float  # of the small problem's costs
    tolerance: float  # the error that the reduction allows itself

    @property
    def held(self) -> Ensemble:
        """The runs that did not blow up."""
        return self.runs.members(np.isfinite(self.runs.totals))

    def run(self, law: Law, starts: Array) -> Ensemble:
        """Run a law of the full state from any number of starts."""
        rows = batches(len(starts), self.batch)
        runs = [run_law(self.problem, law, starts[each], checked=False) for each in rows]
        return concatenated(runs).members(slice(len(starts)))
