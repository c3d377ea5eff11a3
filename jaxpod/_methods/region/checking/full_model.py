"""What a large model itself shows of a law that was designed on its reduction."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ...._base.monitor import Deadline
from ...._base.tree import concatenated, updated
from ...._laws.family import BATCH
from ...._laws.loop import Loop
from ...._laws.region import RegionLaw
from ...._laws.report import NOTICEABLE
from ...._objective.controls import idle
from ...._optimiser.paths import hold
from ...._problem import Problem, system_of
from ...._simulation.ensemble import Ensemble
from ...._simulation.excess import excesses
from ...._simulation.settling import SettlingTest, distances_from_equilibrium
from ...full_model import FullModel
from ...method import Solved, costs_to_horizon
from ..finishing.filter import Noises
from ..preparation.projection import Prepared
from ..preparation.snapshots import RUNAWAY
from ..testing.sensed import runs_of_loop
from .failures import Excess, Losses, furthest_first
from .poles import large_slowest_rate


class FullCheck(NamedTuple):
    """What the full model's runs show."""

    measures: dict[str, Any]  # fields of the report, which replace those of the small problem
    lost: int
    excess: np.ndarray | None
    of_loop: dict[str, Any]  # likewise, with sensors

    def merged(
        self, measures: dict[str, Any], losses: Losses, excess: Excess
    ) -> tuple[dict[str, Any], Losses, Excess]:
        """Add this to what the small problem showed. It cannot tell which excesses are forced."""
        if excess.worst is not None and self.excess is not None and not excess.forced:
            excess = excess._replace(worst=np.maximum(excess.worst, self.excess))
        lost = min(max(losses.lost, self.lost), losses.samples)
        return measures | self.measures, losses._replace(lost=lost), excess

    def sensed(self, own: dict[str, Any]) -> dict[str, Any]:
        """Give the loop's fields. A large model may have slower modes than its reduction."""
        if "slowest_rate" not in own:
            return self.of_loop
        return self.of_loop | {
            "slowest_rate": max(own["slowest_rate"], self.measures["slowest_rate"])
        }


def lifted(solution: Solved, full: FullModel) -> Solved:
    """Restate a law and its filter for the full state, of which the modes miss a part."""
    law, loop, states = (
        solution.law.lifted(full.space, full.problem._cost),
        solution.loop,
        full.held.states,
    )
    assert isinstance(law, RegionLaw)
    missed = np.asarray(states - full.space.decode(full.space.encode(states)))
    furthest = np.linalg.norm(missed, axis=2).max(initial=0)
    law = updated(law, radii=np.maximum(law.radii, [0, 2 * furthest]))
    if loop is None or full.sensors is None:
        return solution._replace(law=law)
    assert loop._filter.residual is not None
    rows = np.vstack(
        [loop._filter.residual @ full.space.modes, *missed / max(missed[..., 0].size, 1) ** 0.5]
    )
    kalman = updated(loop._filter, residual=Noises().residual(rows, full.problem.model._inner))
    return solution._replace(law=law, loop=Loop(law, kalman, full.sensors)._reading(full.sensors))


def on_full_model(
    prepared: Prepared, solution: Solved, full: FullModel, deadline: Deadline
) -> FullCheck:
    """Run the law beside clipped LQR, from as many starts as the time allows."""
    problem, law = _with_neutral_modes(full), solution.law
    assert isinstance(law, RegionLaw)
    runs = full.runs.members(slice(full.batch))
    if law.guard is not None:  # A filter may have widened its margin since those runs.
        runs = full.run(law, runs.states[:, 0])
    measures: dict[str, Any] = {"achieved_cost": float(runs.totals[0])}
    of_loop = {}
    if full.tolerance > NOTICEABLE:  # So rough a reduction knows only runs like the law's own.
        unaided = hold(problem, runs.states[:1, 0], idle(problem._controls))
        measures["uncontrolled_cost"] = float(unaided.totals[0])
        of_loop = {} if solution.loop is None else _with_sensors(problem, solution.loop, runs)
    if problem._equilibrium is not None:
        measures["slowest_rate"] = large_slowest_rate(problem, law, runs.states[:, -1])
        measures["settled"] = SettlingTest().share(problem, runs, functools.partial(full.run, law))

    began = deadline.left
    rivals = full.run(law.without_network(), runs.states[:, 0])
    pace, tests = (
        began - deadline.left,
        full.space.decode(prepared.spec.tests[: BATCH - full.batch]),
    )
    lost = _blown_up(prepared, law, full, deadline, pace)
    for starts in np.split(tests, range(full.batch, len(tests), full.batch)):
        if deadline.left < 2 * pace:
            break
        runs = concatenated([runs, full.run(law, starts)])
        rivals = concatenated([rivals, full.run(law.without_network(), starts)])
    measures["full_starts"] = len(runs.states)
    for name, each in ("full_cost", runs), ("lqr_cost", rivals):
        measures[name] = float(costs_to_horizon(problem, each).mean())

    runs = concatenated([runs, full.runs.members(slice(full.batch, None))])
    held, excess = runs.members(~_is_lost(problem, runs)), None
    if problem._limits is not None and len(held.states):
        excess = np.asarray(excesses(problem, *held[:2]).max(axis=(0, 1), initial=0))
    return FullCheck(measures, max(lost, len(runs.states) - len(held.states)), excess, of_loop)


def _with_neutral_modes(full: FullModel) -> Problem:
    """Tell the full problem which modes may stay where they are, as only the small one knows."""
    problem, equilibrium = full.problem, full.small._equilibrium
    if problem._equilibrium is None or equilibrium is None or equilibrium.neutral is None:
        return problem
    neutral = np.asarray(equilibrium.neutral)[:, : full.space.size] @ full.space.modes
    return updated(problem, _equilibrium=updated(problem._equilibrium, neutral=neutral))


def _is_lost(problem: Problem, runs: Ensemble) -> np.ndarray:
    """Tell which runs blew up; or, if infinite, ended far further out than any began."""
    if problem._equilibrium is None:
        return np.isinf(runs.totals)
    with np.errstate(all="ignore"):
        first, last = (distances_from_equilibrium(problem, runs.states[:, k]) for k in (0, -1))
    return np.isinf(runs.totals) | (~(last <= RUNAWAY * first.max()) & first.any())


def _blown_up(
    prepared: Prepared, law: RegionLaw, full: FullModel, deadline: Deadline, pace: float
) -> int:
    """Count the furthest samples from which the full model blows up, until a batch is held."""
    count, starts = 0, furthest_first(prepared)
    for batch in np.split(starts, range(full.batch, len(starts), full.batch)):
        if full.problem.model._f is None or deadline.left < pace:
            break
        if not (lost := np.isinf(full.run(law, full.space.decode(batch)).totals).sum()):
            break
        count += int(lost)
    return count


def _with_sensors(problem: Problem, loop: Loop, runs: Ensemble) -> dict[str, Any]:
    """Repeat two of the runs that were held, from the sensors alone."""
    if not len((held := runs.members(np.flatnonzero(np.isfinite(runs.totals))[:2])).states):
        return {}
    seeds = np.arange(len(held.states))
    sensed, _ = runs_of_loop(system_of(problem), loop, held.states[:, 0], None, seeds)
    cost = np.nan_to_num(np.mean(sensed.cost), nan=np.inf, posinf=np.inf)
    return {"cost_with_sensors": float(cost), "cost_with_state": float(held.totals.mean())}
