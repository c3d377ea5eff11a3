"""A small problem that stands for a simulator: its fit, its disturbance and its sensors."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.tree import updated
from .._laws.controller import Controller
from .._laws.family import BATCH
from .._laws.loop import Loop
from .._laws.region import RegionLaw
from .._laws.sensors import Sensors
from .._methods.region.testing.runs import run_in_batches
from .._methods.region.testing.sensed import runs_of_loop
from .._models.model import Model
from .._objective.costs import Tracking
from .._problem import Problem, system_of
from .._reduction.subspace import Subspace
from .._simulation.ensemble import batches
from .coordinates import first_space
from .episode import Episode
from .exploration import sound_parts
from .fit import Fit, Lags, Readings, fit_readings, fit_step, lags_to_try
from .objective import Objective, on_states
from .parametric import told


class Surrogate(NamedTuple):
    objective: Objective
    runs: list[Episode]  # as far as they are sound
    fit: Fit
    small: Problem  # at the mean of any parameters
    readings: Readings | None  # if the law cannot have the fit's whole state

    @classmethod
    def of(cls, objective: Objective, runs: Sequence[Episode], least: int = 0) -> "Surrogate":
        """Fit to the runs, on at least so many modes."""
        runs = sound_parts(list(runs), [objective.cost(each) for each in runs])
        if sum(len(each.controls) for each in runs) < 2 * len(runs):
            raise ValueError(
                "The simulator's runs ended or blew up at once, even with no control. Check that "
                "step returns the new state, and that its own time step is stable."
            )
        runs = [objective.as_felt(each) for each in runs if len(each.controls)]
        first = first_space(runs, objective.centre(runs), objective.norm)
        forms, seen = objective.forms(first), [each.readings for each in runs]
        if has_sensors := bool(seen[0].size):
            now = [np.asarray(first.encode(each.states)) for each in runs]
            C = fit_readings(now, seen, objective.repeats).C
            sizes = np.nan_to_num(np.nanstd(np.vstack(seen), axis=0))
            C = C / np.where(sizes > 0, sizes, np.inf)[:, None]
            forms.append(C.T @ C)
        model = objective.problem.model
        options = lags_to_try(model.size, model.inputs, has_sensors)
        fit, readings = fit_step(runs, first, forms, options, least, not objective.infinite), None
        if has_sensors:
            readings = fit_readings(fit.paths, seen, objective.repeats)
        elif fit.lags != Lags() or objective.is_filtered:  # It reads what passed for the state.
            readings = fit_readings(fit.paths, [each.states for each in runs], 1, 1)
        small = objective.on(fit.at(objective.parameters.mean(axis=0)), runs)
        if readings and objective.is_filtered and isinstance(cost := small._cost, Tracking):
            outputs = np.eye(fit.space.size) if cost.output is None else np.asarray(cost.output)
            readings = readings.showing(outputs, np.vstack(fit.paths))
        return cls(objective, runs, fit, small, readings)

    def at(self, p: np.ndarray) -> Problem:
        """Give the small problem at these parameters."""
        return self.objective.on(self.fit.at(p), self.runs) if len(p) else self.small

    @property
    def disturbance(self) -> np.ndarray:
        """The fit's errors, as a force that is held over each control's steps."""
        return self.fit.noise / (float(self.small.model.dt or 1) * self.objective.repeats**0.5)

    @property
    def nearest(self) -> Subspace:
        return self.objective.nearest(self.fit.space)

    @property
    def model(self) -> Model:
        """The fit as a model of the simulator's states; or of its own, if those hold a history."""
        if self.fit.lags != Lags():
            return updated(self.small.model, _name="fitted")
        return on_states(self.small.model, self.fit.space, self.objective.problem.model)

    @property
    def sensors(self) -> Sensors | None:
        return self.readings and Sensors(*self.readings[1:])

    @property
    def described(self) -> str:
        fit = self.fit
        kind = "linear" if fit.step.nonlinear is None else "nonlinear"
        memory = f", remembering {fit.lags.inputs} step(s)" * bool(fit.lags.inputs)
        forcing = ", with a forcing in time" * (fit.step.forcing is not None)
        return f"a {kind} step, fitted on {fit.space.size} modes{memory}{forcing}"

    def cost(self, run: Episode) -> float:
        """Give the cost of one of the simulator's runs."""
        cost = (self.at(run.parameters) if self.objective.infinite else self.small)._cost
        return self.objective.cost(run, cost.hold if isinstance(cost, Tracking) else None)

    def expected(self, law: Controller | Loop, runs: Sequence[Episode]) -> np.ndarray:
        """Predict a law's cost to the horizon from each run's start, over a few disturbances."""
        groups = itertools.groupby(runs, lambda run: tuple(run.parameters))
        alike = [(np.array(p), list(each)) for p, each in groups]
        return np.concatenate([self._expected(self.at(p), told(law, p), each) for p, each in alike])

    def _expected(
        self, small: Problem, law: Controller | Loop, runs: Sequence[Episode], draws: int = 4
    ) -> np.ndarray:
        starts = np.repeat([self.fit.encode(each.until(0))[0] for each in runs], draws, axis=0)
        problem, rows = updated(small, infinite=False, _equilibrium=None), self.disturbance
        # In opposite pairs, whose effects cancel to first order.
        normals = np.random.default_rng(0).standard_normal(
            (len(starts) // 2, 1, problem.steps, len(rows))
        )
        pushes = np.hstack([normals, -normals]).reshape(len(starts), problem.steps, -1) @ rows
        if isinstance(law, Loop):
            system = system_of(problem)
            costs = np.concatenate(
                [
                    runs_of_loop(system, law, starts[each], pushes[each], each)[0].cost
                    for each in batches(len(starts), BATCH)
                ]
            )[: len(starts)]
        else:
            assert isinstance(law._law, RegionLaw)
            costs = run_in_batches(problem, law._law, starts, pushes).totals
        return np.nan_to_num(costs, nan=np.inf, posinf=np.inf).reshape(-1, draws).mean(axis=1)

    def lifted(self, small: Controller | Loop) -> Controller | Loop:
        """Restate a law of the fit's coordinates for the simulator's own states and readings."""
        space = self.fit.space
        law = small._law.lifted(space, self.objective.problem._cost)
        assert isinstance(law, RegionLaw)
        states = np.vstack([each.states[:: 1 + len(each.states) // 8] for each in self.runs])
        furthest = np.linalg.norm(states - space.decode(space.encode(states)), axis=1).max()
        law = updated(law, radii=np.maximum(law.radii, [0, 2 * furthest]))
        if not isinstance(small, Loop):
            return Controller(law)
        assert self.readings is not None
        level, C, noise, delay = self.readings
        output = np.array(small._filter.output)
        output[:, 0] += level
        kalman = updated(small._filter, output=output, residual=None)
        return Loop(law, kalman, Sensors(C @ space.duals, noise, delay))
