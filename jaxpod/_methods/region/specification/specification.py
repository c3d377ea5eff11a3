"""The settings of a design, with the family and the variants that it must serve."""

from typing import NamedTuple

from ...._base.monitor import Monitor
from ...._base.tree import Array
from ...._laws.family import Family
from ...._laws.report import NOTICEABLE
from ...._laws.sensors import Sensors
from ...._reduction.effort import Effort
from .variants import Variants


class Specification(NamedTuple):
    variants: Variants
    family: Family
    tests: Array  # starts for the report, which have no other part in the law
    monitor: Monitor
    runs: int  # in a round
    rounds: int  # the most
    effort: Effort = Effort()
    goal: float | None = None  # the user's own
    modes: int | None = None  # exactly so many
    sensors: Sensors | None = None
    offset_free: bool = False
    seed: int = 0

    @property
    def may_change_route(self) -> bool:
        """Whether the parameters can change which local optimum is best, and the gains with it."""
        (problem, *_, signals), is_sought = self.variants, self.effort.probes > 0
        is_nonlinear = problem.model._f is not None
        return is_sought and self.variants.parameters > 0 and is_nonlinear and signals is None

    @property
    def aim(self) -> float:
        """A gap that is good enough."""
        return float(self.goal or self.effort.goal)

    @property
    def tolerated_gap(self) -> float:
        """A gap that calls for neither a restart nor a warning."""
        return max(NOTICEABLE, self.goal or 0)

    @property
    def wide_gap(self) -> float:
        """A gap that no scatter explains, but only another route."""
        return 10 * self.tolerated_gap
