"""Saved controllers. The format is documented in docs/files.md, and is a promise."""

import dataclasses
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._base import checks
from .._base.tree import Array, as_pytree, is_traced
from .._methods.controller import Controller, check_controller, with_report
from .._methods.grid_law import GridLaw as Law
from .._methods.report import Report
from .._problem.controls import Finite, Interval
from .._reduction.frames import Frames
from .._reduction.nonlinearity import Correction
from .._reduction.projection import LiftedCost, Reduced
from ..hjb._value import Layout, Value
from .paths import PathLike, existing, reading, writing

_FORMAT, _VERSION = "jaxpod-controller", 1
_KIND = "a saved controller"

# Each group's arrays, in the order its class takes them. Spelt out, so that renaming a field in
# the code cannot change the format.
_GROUPS = {
    "frames": "modes duals window centres axes inverse_axes control_centres control_radii",
    "reduced": "dynamics cost",
    "value": "quadratic table",
    "interval": "lower upper",
    "finite": "values",
    "correction": "coefficients",
    "lifted": "bulges times weights check",
    "time": "step restarts",
    "report": "windows captured singular_values costs predicted_cost achieved_cost "
    "uncontrolled_cost outside converged",
}


def save(controller: Controller, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a controller and its report to one file, whole or not at all.

    The name is used as given; `.npz` suits it. An existing file is replaced only with `overwrite`.
    """
    check_controller(controller)
    law = controller._law
    if is_traced(law) or np.ndim(law.dt):
        raise ValueError("A traced or batched controller cannot be saved. Save each one alone.")
    reduced, lifted = law.reduced, law.reduced.lifted
    groups = {
        "frames": _fields(law.frames),
        "reduced": [reduced.dynamics, reduced.cost],
        "value": _fields(law.ahead),
        "interval" if isinstance(law.controls, Interval) else "finite": _fields(law.controls),
        "correction": _fields(reduced.correction)[:1],
        "lifted": [*_fields(lifted)[1:], _check_values(law, lifted.running)] if lifted else [],
        "time": [law.dt, law.restarts],
        "report": _fields(controller.report),
    }
    arrays: dict[str, Any] = {
        f"{group}/{name}": np.asarray(array)
        for group, parts in groups.items()
        for name, array in zip(_GROUPS[group].split(), parts, strict=False)
        if array is not None
    }
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "method": "tube" if law.layout.quadratic else "alla-falcone",
        "candidates": int(law.candidates),
        "arrays": sorted(arrays),
    }
    with writing(path, overwrite) as file:
        np.savez(file, header=json.dumps(header), **arrays)


def load(path: PathLike, *, running: Callable[..., Array] | None = None) -> Controller:
    """Read a controller that `save` wrote. It needs no problem, and no model's `f`.

    Args:
        path: The file.
        running: The running cost function, if the problem had a `Cost`.
    """
    file = existing(path)
    header, arrays = _read(file)
    if "lifted/check" in arrays and not callable(running):
        raise ValueError(
            f"{file} was solved with your own running cost, and functions are not saved. "
            "Pass it: load(path, running=function)."
        )
    with reading(file, _KIND):
        law, report = _rebuild(header, arrays, running)
    if law.reduced.lifted is not None:
        _check_running(law, law.reduced.lifted.running, arrays["lifted/check"])
    with reading(file, _KIND):
        jax.eval_shape(Law.__call__, law, np.zeros(law.size), 0.0)
    return with_report(Controller(jax.device_put(law)), report)


def _read(file: Path) -> tuple[dict, dict[str, np.ndarray]]:
    with reading(file, _KIND), file.open("rb") as stream:
        archive = np.load(stream, allow_pickle=False)
        header = json.loads(archive["header"].item()) if "header" in archive.files else {}
        is_ours = header.get("format") == _FORMAT
        if is_ours and header["version"] <= _VERSION:
            return header, {name: _widened(archive[name]) for name in header["arrays"]}
    if is_ours:
        raise ValueError(
            f"{file} has format version {header['version']}, and this jaxpod reads up to "
            f"{_VERSION}. Upgrade jaxpod."
        )
    raise ValueError(
        f"{file} is not a saved controller: it holds {', '.join(archive.files)}. Give a file that "
        "`save` wrote, such as the command line's controller.npz."
    )


def _widened(array: np.ndarray) -> np.ndarray:
    """JAX narrows float64 to the precision in use, but would leave float32 as it is."""
    return array.astype(np.float64) if array.dtype == np.float32 else array


def _fields(node: Any) -> list[Any]:
    return [] if node is None else [getattr(node, f.name) for f in dataclasses.fields(node)]


def _rebuild(header: dict, arrays: dict[str, Any], running: Any) -> tuple[Law, Report | None]:
    def group(name: str) -> list[Any]:
        keys = [f"{name}/{each}" for each in _GROUPS[name].split()]
        return [arrays[key] for key in keys] if keys[0] in arrays else []

    ahead, correction, lifted = Value(*group("value")), None, None
    if parts := group("correction"):
        correction = Correction(parts[0], ahead.table.ndim - 1)
    if parts := group("lifted"):
        lifted = LiftedCost(as_pytree(running), *parts[:3])
    dynamics, cost = group("reduced")
    law = Law(
        frames=Frames(*group("frames")),
        reduced=Reduced(dynamics, cost, correction, lifted),
        ahead=ahead,
        controls=Interval(*group("interval")) if group("interval") else Finite(*group("finite")),
        dt=arrays["time/step"],
        restarts=arrays.get("time/restarts"),
        candidates=header["candidates"],
        layout=Layout(
            ahead.quadratic.shape[-1] - 1, ahead.table.shape[1:], header["method"] == "tube"
        ),
    )
    parts = [part if part.ndim else part.item() for part in group("report")]
    return law, Report(*parts) if parts else None


def _check_values(law: Law, running: Callable[..., Array]) -> np.ndarray:
    """The running cost along the middle of the frames, by which to know the function again."""
    frames, times = law.frames, law.dt * np.arange(float(law.steps))
    controls = frames.control_centres + frames.control_radii
    return np.asarray(jax.vmap(running)(frames.centres[:-1], controls, times))


def _check_running(law: Law, running: Callable[..., Array], saved: np.ndarray) -> None:
    checks.returns("The running cost", running, (law.size,), (law.inputs,), (), shape=())
    allowed = 1e-4 * np.abs(np.nan_to_num(saved)).max()
    if not np.allclose(_check_values(law, running), saved, 1e-3, allowed, equal_nan=True):
        raise ValueError(
            "`running` is not the function that this controller was solved with: its values "
            "differ. Pass the same one, and use retune to change it."
        )
