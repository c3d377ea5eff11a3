"""An FMU behind a `Simulator`'s three functions."""

import contextlib
import functools
import io
import tempfile
import threading
import weakref
from pathlib import Path
from typing import Any

import fmpy
import numpy as np
from fmpy.fmi1 import FMICallException

from ..._base import checks
from ..._files.paths import PathLike, as_path, reading
from .stepping import CoSimulation, ModelExchange
from .variables import can_be_driven, checked_starts, chosen, read, write

_DISCARD = 2  # the status with which a step in FMI 2 says that the run has ended
_LOADING = threading.Lock()  # FMPy changes the process's folder while it loads a binary.


class Fmu:
    """It holds the file's bytes, so that a copy can run on another machine."""

    def __init__(
        self, path: PathLike, dt: float, state: Any, inputs: Any, outputs: Any, starts: Any
    ) -> None:
        self.path, self.dt = as_path(path), float(checks.positive("dt", dt))
        self.archive = self.path.read_bytes()
        self.description = description = _described(self.path, self.archive)
        self.inputs = chosen(description, "inputs", inputs, can_be_driven)
        self.outputs = chosen(description, "outputs", outputs)
        self.state = self.outputs if state is None else chosen(description, "state", state)
        self.starts = checked_starts(description, starts)
        self.began = float(getattr(description.defaultExperiment, "startTime", 0) or 0)
        self.running: _Instance | None = None
        self.reset(0)  # A binary that cannot be loaded shows now.
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"running": None}

    def reset(self, seed: int) -> np.ndarray:
        self.close()
        self.running = running = _Instance(self.path, self.archive, self.description)
        fmu, row = running.fmu, int(np.random.default_rng(seed).integers(2**31))
        for variable, rows in self.starts.items():
            variable.set(fmu, rows[row % len(rows)])
        if self.description.fmiVersion == "2.0":
            fmu.setupExperiment(startTime=self.began)
            fmu.enterInitializationMode()
        else:
            fmu.enterInitializationMode(startTime=self.began)
        fmu.exitInitializationMode()
        kind = CoSimulation if self.description.coSimulation else ModelExchange
        running.stepper = kind(fmu, self.description, self.began)
        return read(fmu, self.state)

    def step(self, u: np.ndarray) -> np.ndarray | None:
        if (running := self.running) is None:
            raise ValueError("The FMU is not running. Call reset first.")
        u = np.asarray(checks.vector("u", u, sum(each.entries for each in self.inputs)))
        drive = functools.partial(write, running.fmu, self.inputs, u)
        time, end = (self.began + self.dt * (running.steps + k) for k in (0, 1))
        running.steps += 1
        try:
            if running.stepper and running.stepper.step(drive, time, end):
                return read(running.fmu, self.state)
        except (FMICallException, RuntimeError) as error:
            if getattr(error, "status", None) != _DISCARD:
                checks.warn(f"The FMU failed at t = {time:g}, which ends that run: {error}")
        running.stepper = None
        return None

    def read(self) -> np.ndarray:
        assert self.running is not None
        return read(self.running.fmu, self.outputs)

    def close(self) -> None:
        if self.running is not None:
            self.running.close()
        self.running = None


class _Instance:
    """An instance in a folder of its own, since many FMUs keep their state in globals."""

    def __init__(self, path: Path, archive: bytes, description: Any) -> None:
        self.steps = 0
        self.stepper: CoSimulation | ModelExchange | None = None
        with contextlib.ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="jaxpod-"))
            with _LOADING, contextlib.chdir("."), reading(path, "an FMU that runs here"):
                fmpy.extract(io.BytesIO(archive), folder)
                self.fmu = fmpy.instantiate_fmu(folder, description)
            stack.callback(self.fmu.freeInstance)
            self.close = weakref.finalize(self, stack.pop_all().close)


def _described(path: Path, archive: bytes) -> Any:
    with reading(path, "an FMU"):
        description = fmpy.read_model_description(io.BytesIO(archive), validate=False)
        platforms = fmpy.supported_platforms(io.BytesIO(archive))
    if description.fmiVersion == "1.0" or not (
        description.coSimulation or description.modelExchange
    ):
        raise ValueError(
            f"{path} must be of FMI 2 or 3, for co-simulation or model exchange. Export it so."
        )
    if fmpy.platform not in platforms:
        remedy = f"Run `fmpy compile {path}`" if "c-code" in platforms else "Export it for that"
        raise ValueError(
            f"{path} has no binary for {fmpy.platform}, but only: {', '.join(platforms) or 'none'}"
            f". {remedy}."
        )
    return description
