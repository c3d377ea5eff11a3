"""The gap to the optimum, from as many test starts as it needs and the time allows."""

from typing import Any, NamedTuple

from ...._base.monitor import Deadline
from ...._base.tree import concatenated
from ...._laws.family import BATCH
from ...._laws.report import NOTICEABLE
from ...._objective.costs import Cost
from ...._optimiser.paths import LANES
from ..preparation.nominal import turned
from ..preparation.projection import Prepared
from ..testing.optima import NEAREST, THOROUGH, compare, least_cost
from ..testing.trials import trials
from ..training.restart import Routes, may_optimise
from ..training.trainee import Trainee


class Precision(NamedTuple):
    """A standard error of the gap at which more starts would tell a user nothing new."""

    relative: float = 0.2
    absolute: float = 5e-4

    def is_met(self, gap: float, error: float) -> bool:
        return not error > max(self.relative * gap, self.absolute) or gap - error > NOTICEABLE


def measure_gap(
    prepared: Prepared, trainee: Trainee, routes: Routes, deadline: Deadline
) -> tuple[dict[str, Any], Routes, list[str]]:
    """Give the report's fields on the gap, the routes with any new ones, and any doubt of it."""
    tests, found, floor = prepared.spec.tests, [], least_cost(prepared, trainee.law)
    optimiser, search = prepared.optimiser, NEAREST
    if routes.has_several_optima or routes.has_restarted:
        optimiser, search = optimiser.hastened(prepared.linear.runs), THOROUGH
    elif prepared.linear.has_limits and may_optimise(prepared):
        search = THOROUGH  # Along a curved limit a descent only creeps, and confirms any law.
    # Between two routes a rare start may hold most of the gap, so then no early figure is trusted.
    least = BATCH if trainee.iteration.exploration is None else len(tests)
    for rows in deadline.batches(len(tests), LANES, BATCH, BATCH * routes.has_restarted):
        for problem, law, starts, _ in trials(prepared, trainee.law, tests[rows], 2 + rows.start):
            found.append(compare(prepared, turned(optimiser, problem), law, starts, search))
        gap = concatenated(found).gap(floor)
        if rows.stop >= least and Precision().is_met(gap.summed, gap.error):
            break
    measures = gap.measures(rows.stop, isinstance(prepared.optimiser.problem._cost, Cost))
    whole = concatenated(found)
    unchecked = whole.unchecked(prepared.spec.tolerated_gap)
    doubt = (
        f"From {unchecked} of {len(whole.costs)} test starts the optimiser did not converge, and "
        "ended above the law's own cost. So the gap may be larger than reported. Measure it with "
        "assess, which takes more iterations."
    )
    return measures, routes.after(whole), [doubt] * bool(unchecked)
