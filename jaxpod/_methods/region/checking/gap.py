"""The gap to the optimum, from as many test starts as it needs and the time allows."""

from typing import Any, NamedTuple

from ...._base.monitor import Deadline
from ...._base.tree import concatenated
from ...._laws.family import BATCH
from ...._laws.report import NOTICEABLE
from ...._objective.costs import Cost
from ...._optimiser.paths import LANES
from ..draft import Draft, trials
from ..optima import NEAREST, THOROUGH, compare
from ..preparation.nominal import turned


class Precision(NamedTuple):
    """A standard error of the gap at which more starts would tell a user nothing new."""

    relative: float = 0.2
    absolute: float = 5e-4

    def is_met(self, gap: float, error: float) -> bool:
        return not error > max(self.relative * gap, self.absolute) or gap - error > NOTICEABLE


def measure_gap(draft: Draft, deadline: Deadline) -> dict[str, Any]:
    """Give the report's fields on the gap."""
    tests, found = draft.spec.tests, []
    search = THOROUGH if draft.has_several_optima or draft.has_restarted else NEAREST
    # Between two routes a rare start may hold most of the gap, so then no early figure is trusted.
    least = BATCH if draft.iteration.exploration is None else len(tests)
    optimiser = draft.optimiser if search is NEAREST else draft.optimiser.hastened(draft.runs)
    for rows in deadline.batches(len(tests), LANES, BATCH):
        for problem, law, starts, _ in trials(draft, draft.law, tests[rows], 2 + rows.start):
            found.append(compare(draft, turned(optimiser, problem), law, starts, search))
        gap, error, worst, loss = concatenated(found).gap(draft)
        if rows.stop >= least and Precision().is_met(gap, error):
            break
    measures = {"gap": gap, "gap_error": error, "worst_gap": worst, "gap_starts": rows.stop}
    return measures | {"loss": loss if isinstance(draft.optimiser.problem._cost, Cost) else None}
