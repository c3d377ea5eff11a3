"""A fitted step as one more reduction, which renews itself from the simulator's runs."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._base.monitor import Monitor
from .._base.tree import updated
from .._laws.controller import Controller
from .._laws.loop import Loop
from .._laws.region import RegionLaw
from .._laws.sensors import Sensors
from .._methods.method import Design, Method, Solved, Task
from .._methods.reductions import Reduction
from .._methods.region.design import RegionDesign
from .._methods.region.method import Region
from .._reduction.effort import Effort
from .._reduction.subspace import Subspace
from .campaign import Campaign
from .episode import Episode
from .surrogate import Surrogate
from .verdict import tested


class Sparing(NamedTuple):
    """How much to train on a fit, whose own error soon outweighs what more rounds gain."""

    rounds: int = 32  # for a law that will only gather more runs
    last: int = 128
    limited: int = 320  # likewise with limits, whose penalty must have time to grow
    work: int = 4000  # steps times modes, beyond which a round has a quarter of its usual runs

    def rounds_and_runs(self, surrogate: Surrogate, is_last: bool) -> tuple[int, float]:
        is_cheap = surrogate.objective.length * surrogate.fit.space.size < self.work
        last = self.last if surrogate.small._limits is None else self.limited
        return last if is_last and is_cheap else self.rounds, 1.0 if is_cheap else 0.25


class CostPoint(NamedTuple):
    """A law's mean cost on the simulator, and the steps that it had learnt from."""

    steps: int
    cost: float
    runs: tuple[int, ...]  # the numbers of those that showed it


@dataclasses.dataclass(frozen=True)
class Fitted(Reduction):
    campaign: Campaign
    runs: tuple[Episode, ...]  # all that have been made to learn from
    surrogate: Surrogate
    curve: tuple[CostPoint, ...] = ()
    warm_start: RegionLaw | None = None
    law: RegionLaw | None = None  # the last that was designed on this surrogate
    batch: tuple[Episode, ...] = ()  # its runs
    is_beaten: bool = False  # by an earlier law, from the same starts
    patience: int = 2  # laws that gain nothing on the best before them
    gain: float = 1e-3  # of the cost: less is nothing

    @property
    def steps(self) -> int:
        return sum(each.calls for each in self.runs)

    @property
    def has_stalled(self) -> bool:
        costs = [each.cost for each in self.curve]
        best = min(costs[: -self.patience], default=np.inf)
        return best < np.inf and min(costs[-self.patience :]) > best - self.gain * abs(best)

    @property
    def next_runs(self) -> range:
        return range(0) if self.has_stalled else self.campaign.schedule.batch(len(self.runs))

    def restated(
        self, method: Method, sensors: Sensors | None, monitor: Monitor
    ) -> tuple[Method, Task]:
        surrogate, fit = self.surrogate, self.surrogate.fit
        starts, pushes = np.array([each[0] for each in fit.paths]), surrogate.disturbance
        rounds, runs = Sparing().rounds_and_runs(surrogate, is_last=not self.next_runs)
        effort = Effort(runs=runs, probes=0, modes=fit.space.size, filters=1)
        task = Task(surrogate.small, monitor, surrogate.sensors, effort, self.warm_start)
        assert isinstance(method, Region)
        targets = method._targets_within(surrogate.objective.problem, surrogate.nearest)
        settings = {"starts": starts, "disturbance": pushes, "rounds": rounds, "targets": targets}
        make = None if method.parameters is None else surrogate.at
        method = updated(method, _make=make, **settings)
        method._check_sensors(task.problem, task.sensors)
        return method, task

    def compared(self, design: Design) -> "Fitted":
        assert isinstance(design, RegionDesign)
        surrogate, numbers = self.surrogate, self.next_runs
        if not (numbers or self._rivals):
            return self
        loop = design.finished(None).loop if surrogate.sensors else None
        law = loop or Controller(design.law)
        if not numbers:
            return dataclasses.replace(self, is_beaten=self._is_beaten(surrogate.lifted(law)))
        batch, shown = self.campaign.explored(surrogate.lifted(law), numbers, self.runs)
        # The starts differ from batch to batch, and the fit knows what that alone changes.
        clean = [batch[i - numbers[0]] for i in shown or numbers]
        luck = self._luck(law, surrogate.expected(law, clean).mean())
        cost = np.mean(list(map(surrogate.cost, clean))) - luck
        curve = *self.curve, CostPoint(self.steps, float(cost), tuple(shown))
        return dataclasses.replace(self, curve=curve, law=design.law, batch=tuple(batch))

    def is_setback_from(self, earlier: "Fitted") -> bool:
        if self.law is None:
            return self.is_beaten
        best = earlier.curve[-1]
        return bool(best.runs) and best.cost < self.curve[-1].cost

    def delivering(self, earlier: "Fitted") -> "Fitted":
        if earlier is self:
            return self
        return dataclasses.replace(self, surrogate=earlier.surrogate)

    def renewed(self) -> "Fitted | None":
        if self.law is None:
            return None
        self.campaign.runner.monitor.enter("fitting the step")
        runs, old = self.runs + self.batch, self.surrogate
        new = Surrogate.of(old.objective, runs, old.fit.space.size)
        # The two sets of coordinates are matched along the runs.
        before = np.vstack([old.fit.encode(each) for each in new.runs])
        after = np.vstack(new.fit.paths)
        modes = np.linalg.lstsq(np.c_[np.ones(len(before)), before], after, 1e-6)[0]
        change = Subspace(modes[0], modes[1:], np.linalg.lstsq(after - modes[0], before, 1e-6)[0].T)
        warm_start = self.law.lifted(change, new.small._cost)
        return Fitted(self.campaign, runs, new, self.curve, warm_start)

    def checked(self, design: Design) -> Solved:
        steps, costs = np.reshape([each[:2] for each in self.curve], (-1, 2)).T
        solution = tested(self.campaign, self.surrogate, on_fit := design.checked(None))
        assert solution.report is not None
        luck = self._luck(on_fit.loop or Controller(on_fit.law), solution.report.predicted_cost)
        report = dataclasses.replace(
            solution.report,
            costs=np.append(costs + luck, solution.report.achieved_cost),
            simulator_steps=np.append(steps, self.steps).astype(int),
            converged=self.has_stalled,
            model=self.surrogate.model,
        )
        return solution._replace(report=report)

    @property
    def _rivals(self) -> tuple[int, ...]:
        """Number some runs of the best law so far."""
        best = min((x for x in self.curve if x.runs), key=lambda each: each.cost, default=None)
        return best.runs[: self.campaign.schedule.rematches] if best else ()

    def _is_beaten(self, law: Controller | Loop) -> bool:
        """The last law gathers no runs of its own, so it repeats some of those."""
        pair = self.campaign.rematch(law, self._rivals), [self.runs[i] for i in self._rivals]
        ours, theirs = (np.mean(list(map(self.surrogate.cost, runs))) for runs in pair)
        return bool(ours > theirs + self.gain * abs(theirs))

    def _luck(self, law: Controller | Loop, expected: float) -> float:
        """Tell by how much a cost exceeds what the fit expects from the first batch's starts."""
        usual = self.surrogate.expected(law, self.runs[: self.campaign.schedule.batch(0).stop])
        return np.nan_to_num(float(expected) - float(usual.mean()), posinf=0, neginf=0)
