"""The optimal run that the passes start from, and how each pass did."""

from typing import NamedTuple, Self

import numpy as np

from ..._base.tree import Array
from ..._laws.controller import Controller
from ..._laws.grid import GridLaw
from ..._laws.report import NOTICEABLE, Report, summarise
from ..._objective.controls import Finite, idle
from ..._optimiser.descent import Stop
from ..._optimiser.multistart import Optimum
from ..._optimiser.optimise import Optimiser
from ..._optimiser.paths import uncontrolled
from ..._problem import Problem
from ..._simulation.simulate import simulate
from .ensemble import TubeSnapshots
from .frames import Framing

_STOP = Stop(tolerance=1e-5, iterations=300)


class Narrowing(NamedTuple):
    """How far the passes may narrow the tube, and how they are judged."""

    noise: float = 1 / 16  # the least share of the first: a narrower tube holds no disturbed run
    spread: float = 1e-3  # likewise: enough for an offset of a thousand times the signal
    floor: float = 1e-3  # of the ensemble's usual cost: the scale of an optimum near zero
    predicted: float = 4.0  # tolerances: the value feels the table's error, the cost its square
    worthwhile: float = 0.1  # tolerances: a cost that differs by less is as good
    lopsided: float = 3.0  # times the cost from y0: starts that cost more are another problem


NARROWING = Narrowing()


def optimal_run(problem: Problem, optimiser: Optimiser) -> tuple[Optimum, Optimiser, float]:
    """Optimise from `problem.initial`. Also returns the finer optimiser, and no control's cost."""
    free = uncontrolled(problem)
    (optimum,), optimiser = optimiser.optimise(free, _STOP)
    if np.isinf(optimum.cost):
        simulate(problem, idle(problem._controls))  # Raises, with the time of the blow-up.
    return optimum, optimiser, float(free.totals[0])


class Pass(NamedTuple):
    """A law, and how it did on the full model from `problem.initial`."""

    law: GridLaw
    framing: Framing
    achieved: float
    predicted: float
    outside: float
    typical: float  # the size of a member's cost
    outer: float  # the optimum's cost from the ensemble's outer starts

    @classmethod
    def of(
        cls,
        problem: Problem,
        law: GridLaw,
        predicted: Array,
        framing: Framing,
        snapshots: TubeSnapshots,
    ) -> Self:
        try:
            run = simulate(problem, Controller(law))
            achieved, outside = float(run.cost), float(run.outside)
        except ValueError:  # It blew up, or the law is NaN.
            achieved, outside = np.inf, 1.0
        return cls(law, framing, achieved, float(predicted), outside, *snapshots[3:])

    @property
    def scale(self) -> float:
        """Of the cost."""
        return max(abs(self.achieved), NARROWING.floor * self.typical)

    def gap(self, least: float) -> float:
        excess = self.achieved - least
        return excess / max(abs(least), self.scale - abs(excess), 1e-300)

    def is_within(self, tolerance: float, optimum: float) -> bool:
        """Of the optimum; and predicted, which says that the table resolves the tube."""
        is_predicted = (
            abs(self.predicted - self.achieved) <= NARROWING.predicted * tolerance * self.scale
        )
        is_optimal = (
            self.achieved - optimum <= NARROWING.worthwhile * tolerance * self.scale < np.inf
        )
        return is_predicted and is_optimal

    def beats(self, other: Self, tolerance: float) -> bool:
        def badness(each: Pass) -> float:
            return each.achieved + NOTICEABLE * np.fmin(abs(each.predicted - each.achieved), np.inf)

        return badness(self) < badness(other) - NARROWING.worthwhile * tolerance * self.scale

    @property
    def is_lopsided(self) -> bool:
        """The spread of the initial state dominates the cost, and hides the run that matters."""
        is_off = not abs(self.predicted - self.achieved) <= NOTICEABLE * self.scale
        return is_off and not self.outer <= NARROWING.lopsided * abs(self.achieved) < np.inf

    def report(
        self,
        problem: Problem,
        least: float,
        uncontrolled: float,
        costs: list[float],
        is_settled: bool,
    ) -> Report:
        if np.isinf(self.achieved):
            simulate(problem, Controller(self.law))  # Raises, with the cause.
        return summarise(
            np.array(self.framing.ends) * float(problem.horizon) / problem.steps,
            self.framing.bases,
            "singular",
            costs=np.array(costs),
            predicted_cost=self.predicted,
            achieved_cost=self.achieved,
            uncontrolled_cost=uncontrolled,
            outside=self.outside,
            converged=bool(is_settled),
            gap=None if isinstance(problem._controls, Finite) else self.gap(least),
        )
