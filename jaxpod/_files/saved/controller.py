"""`save` and `load`: the archive, its header, and what every kind of law has."""

import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..._base import checks
from ..._base.layout import Layout
from ..._base.memory import fits_on_host
from ..._base.tree import is_traced, updated
from ..._laws.controller import Controller, with_report
from ..._laws.grid import GridLaw
from ..._laws.loop import Loop
from ..._laws.region import RegionLaw
from ..._laws.report import Report
from ..._objective.controls import Finite, Interval
from ..formats.arrays import declared
from ..paths import PathLike, existing, reading, writing
from . import grid, layout, region
from .groups import Groups
from .migrations import migrated

_FORMAT, _VERSION = "jaxpod-controller", 8
_KIND = "a saved controller"
_LAYOUTS = {"tube": layout.GRID, "alla-falcone": layout.GRID, "region": layout.REGION}


def save(controller: Controller | Loop, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a controller or a loop, and its report, to one file, whole or not at all.

    The name is used as given; `.npz` suits it. An existing file is replaced only with `overwrite`.
    """
    checks.instance("controller", controller, Controller | Loop, "a Controller or a Loop")
    law = controller._law
    if is_traced(controller) or np.ndim(law.dt):
        raise ValueError("A traced or batched controller cannot be saved. Save each one alone.")
    assert isinstance(law, GridLaw | RegionLaw)
    loop = controller if isinstance(controller, Loop) else None
    header, groups = (
        grid.flattened(law) if isinstance(law, GridLaw) else region.flattened(law, loop)
    )
    if isinstance(law.controls, Interval):
        groups["interval"] = {"lower": law.controls.lower, "upper": law.controls.upper}
    else:
        groups["finite"] = {"values": law.controls.values}
    if controller.report is not None:
        report = {name: x for name, x in vars(controller.report).items() if name != "model"}
        groups |= {
            "measures": {name: report.pop(name) for name in layout.LATER},
            "report": report,
        }
    arrays: dict[str, Any] = {
        f"{group}/{name}": np.asarray(array)
        for group, parts in groups.items()
        for name, array in parts.items()
        if array is not None
    }
    if (like := law.like) is not None:
        header["like"] = list(zip(like.paths, like.shapes, like.is_complex, strict=True))
    header = {"format": _FORMAT, "version": _VERSION, **header, "arrays": sorted(arrays)}
    with writing(path, overwrite) as file:
        np.savez(file, header=json.dumps(header), **arrays)


def load(path: PathLike, *, running: Callable[..., Any] | None = None) -> Any:
    """Read the `Controller` or `Loop` that `save` wrote. It needs no problem, and no model's `f`.

    Every entry is checked against the format, and a file that does not fit is refused.

    Args:
        path: The file.
        running: The running cost function, for a law of `Tube` or `AllaFalcone` with a `Cost`.
    """
    file = existing(path)
    header, arrays = _read(file)
    if "lifted/check" in arrays and not callable(running):
        raise ValueError(
            f"{file} was solved with your own running cost, and functions are not saved. "
            "Pass it: load(path, running=function)."
        )
    with reading(file, _KIND):
        if header["method"] == "region":
            arrays = migrated(arrays, header["version"])
        layout.check(arrays, _LAYOUTS[header["method"]])
        groups: Groups = {}
        for key, array in arrays.items():
            group, name = key.split("/")
            groups.setdefault(group, {})[name] = array
        controls = (
            Interval(**groups["interval"]) if "interval" in groups else Finite(**groups["finite"])
        )
        if header["method"] == "region":
            controller = region.rebuilt(header, groups, controls)
        else:
            controller = Controller(grid.rebuilt(header, groups, controls, running))
        if "like" in header:
            like = _like(header["like"], controller._law.size)
            controller = updated(controller, _law=updated(controller._law, like=like))
    law = controller._law
    if isinstance(law, GridLaw) and law.reduced.lifted is not None:
        law = grid.with_running(law, law.reduced.lifted.running, arrays["lifted/check"])
        controller = Controller(law)
    with reading(file, _KIND):
        previous = np.zeros(max(law.delay, 1) * law.actuators)
        jax.eval_shape(type(law).__call__, law, np.zeros(law.size), 0.0, previous)
    fields = groups.get("report", {}) | groups.get("measures", {})
    fields = {name: part if part.ndim else part.item() for name, part in fields.items()}
    return with_report(jax.device_put(controller), Report(**fields) if "report" in groups else None)


def _like(leaves: list, size: int) -> Layout:
    paths, shapes, is_complex = zip(*leaves, strict=True)
    shapes = tuple(tuple(checks.count("a length", n, 0) for n in shape) for shape in shapes)
    like = Layout(tuple(map(str, paths)), shapes, tuple(map(bool, is_complex)))
    if like.size != size:
        raise ValueError(f"its state has {size} unknowns, but the shape {like}")
    return like


def _read(file: Path) -> tuple[dict, dict[str, np.ndarray]]:
    with reading(file, _KIND), zipfile.ZipFile(file) as archive:
        members = {each.filename.removesuffix(".npy"): each for each in archive.infolist()}
        unpacked = sum(each.file_size for each in members.values())
    fits_on_host(f"Reading {file}", unpacked / 2, "Load it on a larger machine.")
    with reading(file, _KIND), zipfile.ZipFile(file) as archive:
        header = (
            json.loads(_array(archive, members["header"]).item()) if "header" in members else {}
        )
        is_ours = header.get("format") == _FORMAT
        if is_ours and header["version"] <= _VERSION:
            checks.count("its version", header["version"])
            return header, {name: _array(archive, members[name]) for name in header["arrays"]}
    if is_ours:
        raise ValueError(
            f"{file} has format version {header['version']}, and this jaxpod reads up to "
            f"{_VERSION}. Upgrade jaxpod."
        )
    raise ValueError(
        f"{file} is not a saved controller: it holds {', '.join(members)}. Give a file that "
        "`save` wrote, such as the command line's controller.npz."
    )


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """JAX narrows float64 to the precision in use, but would leave float32 as it is."""
    with archive.open(member) as stream:
        shape, dtype, start = declared(stream)
        if start + np.prod(shape, dtype=float) * dtype.itemsize != member.file_size:
            raise ValueError(f"the length of {member.filename} does not suit the shape {shape}")
        array = np.lib.format.read_array(stream, allow_pickle=False)
    return array.astype(np.float64) if array.dtype.kind == "f" else array
