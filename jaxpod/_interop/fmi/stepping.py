"""One step of an FMU, by its own solver or by CVODE. Each tells whether the FMU can go on."""

import types
from collections.abc import Callable
from typing import Any

import numpy as np

_TOLERANCE = 1e-7  # unless the FMU states its own
_MOST_STEPS = 100_000  # of CVODE, within one of ours


class CoSimulation:
    def __init__(self, fmu: Any, description: Any, time: float) -> None:
        self.fmu = fmu

    def step(self, drive: Callable[[], None], time: float, end: float) -> bool:
        drive()
        flags = self.fmu.doStep(time, end - time)  # FMI 2 gives none, and raises instead.
        return not (isinstance(flags, tuple) and flags[1])


class ModelExchange:
    def __init__(self, fmu: Any, description: Any, time: float) -> None:
        from fmpy.sundials import CVodeSolver  # Its binaries are not on every platform.

        self.fmu, self.is_second = fmu, description.fmiVersion == "2.0"
        self.must_complete = description.modelExchange.needsCompletedIntegratorStep
        self._settle()
        self.solver = CVodeSolver(
            description.numberOfContinuousStates,
            description.numberOfEventIndicators,
            fmu.getContinuousStates,
            fmu.setContinuousStates,
            fmu.getDerivatives if self.is_second else fmu.getContinuousStateDerivatives,
            fmu.getEventIndicators,
            fmu.getNominalsOfContinuousStates,
            fmu.setTime,
            types.SimpleNamespace(apply=lambda _: None),  # The inputs are held.
            time,
            relativeTolerance=float(
                getattr(description.defaultExperiment, "tolerance", 0) or _TOLERANCE
            ),
            maxNumSteps=_MOST_STEPS,
        )

    def step(self, drive: Callable[[], None], time: float, end: float) -> bool:
        """A new input is an event."""
        goes_on, slack = self._event(time, drive), 1e-9 * (end - time)
        while goes_on and time < end - slack:
            stop = self.next_event if time < self.next_event < end + slack else end
            has_crossed, _, time = self.solver.step(time, stop)
            self.fmu.setTime(time)
            asks, has_ended = self.fmu.completedIntegratorStep() if self.must_complete else (0, 0)
            is_event = has_crossed or asks or time >= self.next_event
            goes_on = not has_ended and (not is_event or self._event(time))
        return goes_on

    def _event(self, time: float, drive: Callable[[], None] = lambda: None) -> bool:
        self.fmu.enterEventMode()
        drive()
        if goes_on := self._settle():
            self.solver.reset(time)
        return goes_on

    def _settle(self) -> bool:
        update = self.fmu.newDiscreteStates if self.is_second else self.fmu.updateDiscreteStates
        is_needed, has_ended = True, False
        while is_needed and not has_ended:
            is_needed, has_ended, _, _, is_timed, time = update()
        self.next_event = time if is_timed else np.inf
        if not has_ended:
            self.fmu.enterContinuousTimeMode()
        return not has_ended
