"""A regional law, with or without its filter, as named arrays, and back."""

import dataclasses
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.network import Network
from ..._laws.controller import Controller
from ..._laws.family import Family
from ..._laws.kalman import Belief, Fading, Filter
from ..._laws.loop import Loop
from ..._laws.region import RegionLaw, Schedule
from ..._laws.sensors import Sensors
from ..._objective.controls import Moves
from ..._objective.expansion import Expansion
from ..._objective.queue import as_delays
from ..._policies.formulas import Riccati, Scales
from ..._policies.guarded import Guard, Motion
from ..._policies.previewing import Preview
from ..._reduction.subspace import Subspace
from ..._stepping.partition import Partition
from ..._systems.spline import Spline
from .grid import Groups

# For each group: its class, and its entries in the order of that class's fields. So a field can
# be renamed without changing the format.
_PARTS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "spaces": (Subspace, ("centre", "modes", "duals")),
    "anchors": (Riccati, ("state", "gain", "value", "curvature", "context")),
    "scales": (Scales, ("state", "control", "usual", "floor", "values", "fade", "attention")),
    "family": (Family, ("samples", "held_back", "count", "held", "disturbance")),
    "moves": (Moves, ("before", "delay", "reach", "weight")),
    "preview": (Preview, ("lens", "changes")),
    "field": (Expansion, ("centre", "modes", "lower", "upper", "duals", "reach", "before")),
    "fading": (Fading, ("shares", "departure")),
}
_SPLINE = "mean", "units", "axes", "extent", "nodes", "solver"
_FILTER = "output", "unmodelled", "residual", "offsets", "is_told", "displacement", "exposure"


def flattened(law: RegionLaw, loop: Loop | None) -> tuple[dict[str, Any], Groups]:
    """Give the header's own fields, and the arrays by group."""
    parts = law.spaces, law.riccati, law.scales, law.family, law.moves, law.preview, law.field
    groups = {name: _group(name, part) for name, part in zip(_PARTS, parts, strict=False) if part}
    groups["time"] = {"step": law.dt} | _fields(law, "discount", "window", "radii", "partition")
    groups |= {"policy": _numbered(law.network), "critic": _numbered(law.critic)}
    if (spline := law.spline) is not None:
        places = np.arange(spline.targets, len(spline.mean))
        more = {"point": law.point, "parameters": places, "box": spline.values.box}
        groups |= {
            "atlas": _fields(spline, *_SPLINE) | more,
            "nodes": _group("anchors", spline.values.riccati),
        }
    if law.moves is not None:
        groups["moves"]["delay"] = np.broadcast_to(law.moves.delays, law.inputs)
    if law.guard is not None:
        groups["guard"] = _fields(law.guard, "rows", "margin", "softness", "passes")
        groups["outlook"] = _of_motion(law.guard.motion)
    if loop is None:
        return {"method": "region"}, groups
    groups["motion"] = _of_motion(loop._filter.motion)
    kalman, groups["sensors"] = loop._filter, _fields(loop.sensors, "C", "noise")
    groups["filter"] = (
        _fields(kalman.prior, "mean", "root")
        | _fields(kalman, *_FILTER)
        | {"process_root": kalman.process}
    )
    if kalman.fading is not None:
        groups["fading"] = _group("fading", kalman.fading)
    return {"method": "region", "delay": loop.sensors.delay}, groups


def rebuilt(header: dict[str, Any], groups: Groups, controls: Any) -> Controller | Loop:
    time, atlas, spline = groups["time"], groups.get("atlas", {}), None
    if atlas:
        values = Schedule(_part("anchors", groups["nodes"]), atlas.get("box"))
        spline = Spline(
            **{name: atlas[name] for name in _SPLINE},
            values=values,
            parameters=len(atlas["parameters"]),
        )
    law = RegionLaw(
        spaces=_part("spaces", groups["spaces"]),
        window=time["window"],
        riccati=_part("anchors", groups["anchors"]),
        scales=_part("scales", groups["scales"]),
        network=_layers(groups["policy"]),
        critic=_layers(groups["critic"]),
        controls=controls,
        dt=time["step"],
        discount=time["discount"],
        radii=time["radii"],
        family=_part("family", groups["family"]),
        spline=spline,
        point=atlas.get("point"),
        moves=_moves(groups) if "moves" in groups else None,
        preview=_part("preview", groups["preview"]) if "preview" in groups else None,
        field=_part("field", groups["field"]) if "field" in groups else None,
        guard=_guard(groups) if "guard" in groups else None,
        partition=_partition(*time["partition"].tolist()) if "partition" in time else None,
    )
    if law.field and len(groups["field"]) != 4 + 3 * law.remembers:
        raise ValueError("its field does not suit its moves")
    is_bare = not groups.keys() & {"sensors", "filter", "fading"} and "delay" not in header
    if is_bare and "motion" not in groups:
        return Controller(law)
    parts: dict[str, Any] = {"residual": None} | groups["filter"]
    prior, rest = Belief(parts["mean"], parts["root"]), {name: parts[name] for name in _FILTER}
    fading = _part("fading", groups["fading"]) if "fading" in groups else None
    kalman = Filter(
        _motion(groups, "motion"), parts["process_root"], prior=prior, fading=fading, **rest
    )
    return Loop(law, kalman, Sensors(**groups["sensors"], delay=header["delay"]))


def migrated(arrays: dict[str, np.ndarray], version: int) -> dict[str, np.ndarray]:
    """Bring the entries of an earlier format up to date."""
    if version < 3:
        arrays = _from_format_2(arrays)
    if version < 6:
        arrays = _from_format_5(dict(arrays))
    return _from_format_7(dict(arrays)) if version < 8 else arrays


def _from_format_7(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    def shape(name: str) -> tuple[int, ...]:
        return np.shape(arrays.get(name, []))

    if shape("moves/delay") == ():
        arrays["moves/delay"] = np.full(shape("moves/before"), arrays["moves/delay"])
    if "filter/offsets" in arrays:
        modes = shape("spaces/modes")[1:2]
        arrays["filter/displacement"] = np.zeros(modes + shape("filter/offsets")[1:])
        arrays["filter/exposure"] = np.zeros(shape("guard/rows")[:1] + modes)
    return arrays


def _from_format_5(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    if (boxes := arrays.get("atlas/box")) is not None:
        before = np.broadcast_to(arrays.get("moves/before", 0.0), boxes[:, :1].shape)
        arrays["atlas/box"] = np.concatenate([boxes, before], axis=1)
    if "moves/reach" in arrays:
        arrays["moves/delay"] = np.array(0)
    if "guard/rows" in arrays:  # It shared the filter's step.
        arrays["guard/passes"], take = (
            np.array(1),
            arrays.get if "sensors/C" in arrays else arrays.pop,
        )
        for name in [each for each in arrays if each.startswith("motion/")]:
            arrays[name.replace("motion/", "outlook/")] = take(name)  # type: ignore[assignment]
    return arrays


def _from_format_2(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    arrays = arrays | {"scales/fade": np.zeros(())}
    if "atlas/mean" in arrays:
        # The networks' context ends with the coordinates of the target that the law is aimed at.
        mean, axes, extent = (arrays[f"atlas/{name}"] for name in ("mean", "axes", "extent"))
        point = mean + extent * arrays["anchors/context"][0, -len(axes) :] @ axes
        new = {"units": np.ones(len(mean)), "point": point, "parameters": np.zeros(0, int)}
        arrays |= {f"atlas/{name}": part for name, part in new.items()}
    if "filter/linear" in arrays:
        arrays["motion/linear"] = arrays.pop("filter/linear")
        for old, name in ("process", "process_root"), ("covariance", "root"):
            variances, axes = np.linalg.eigh(np.asarray_chkfinite(arrays.pop(f"filter/{old}")))
            arrays[f"filter/{name}"] = (axes * np.sqrt(np.maximum(variances, 0))).T
        arrays["filter/offsets"] = np.zeros((len(arrays["scales/control"]), 0))
        arrays["filter/is_told"] = np.zeros(0, bool)
    return arrays


def _of_motion(motion: Motion) -> dict[str, Any]:
    return _fields(motion, "linear", "features", "reach") | _numbered(motion.network or [])


def _moves(groups: Groups) -> Moves:
    moves, joint = groups["moves"], groups["anchors"]["state"].shape[1]
    delays = as_delays([checks.count("its delay", each, 0) for each in moves["delay"].tolist()])
    found = Moves(moves["before"], moves["reach"], moves["weight"], delays=delays)
    if joint != groups["spaces"]["modes"].shape[1] + found.memory:
        raise ValueError("its anchors do not suit its delay")
    return found


def _guard(groups: Groups) -> Guard:
    parts: dict[str, Any] = groups["guard"]
    passes = checks.count("its guard's passes", parts["passes"].item(), 1, 99)
    return Guard(
        _motion(groups, "outlook"), parts["rows"], parts["margin"], parts["softness"], passes
    )


def _motion(groups: Groups, name: str) -> Motion:
    parts = groups[name]
    if len(parts["linear"]) != max(len(groups["time"]["window"]) - 1, 1):
        raise ValueError("its motion and its law have different steps")
    if len(parts) == 1:
        return Motion(parts["linear"], None, None, None)
    return Motion(
        parts["linear"], parts["features"], [parts[name] for name in "012"], parts["reach"]
    )


def _partition(panels: Any, levels: Any) -> Partition:
    panels = checks.count("its panels", panels, 1, 10**6)
    return Partition(panels, checks.count("its levels", levels, 0, 99))


def _group(name: str, part: Any) -> dict[str, Any]:
    values = (getattr(part, field.name) for field in dataclasses.fields(part))
    return dict(zip(_PARTS[name][1], values, strict=False))


def _part(name: str, group: dict[str, Any]) -> Any:
    kind, entries = _PARTS[name]
    return kind(*map(group.get, entries))


def _fields(node: object, *names: str) -> dict[str, Any]:
    return {name: getattr(node, name) for name in names}


def _numbered(network: Network) -> dict[str, Any]:
    return {str(index): layer for index, layer in enumerate(network)}


def _layers(group: dict[str, Any]) -> Network:
    return [group[name] for name in sorted(group) if name.isdigit()]
