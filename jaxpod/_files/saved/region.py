"""A regional law, with or without its filter, as named arrays, and back."""

from typing import Any

import numpy as np

from ..._base import checks
from ..._base.network import Network
from ..._methods.controller import Controller
from ..._methods.region.family import Family
from ..._methods.region.guard import Guard, Motion
from ..._methods.region.law import RegionLaw, Riccati, Scales, Schedule
from ..._methods.region.spline import Spline
from ..._methods.sensing.kalman import Belief, Fading, Filter
from ..._methods.sensing.loop import Loop
from ..._methods.sensing.sensors import Sensors
from ..._objective.controls import Moves
from ..._reduction.subspace import Subspace
from ..._stepping.partition import Partition
from .grid import Groups

_SPLINE = "mean", "units", "axes", "extent", "nodes", "solver"
_FILTER = "output", "unmodelled", "residual", "offsets", "is_told"


def flattened(law: RegionLaw, loop: Loop | None) -> tuple[dict[str, Any], Groups]:
    """Give the header's own fields, and the arrays by group."""
    parts = {
        "spaces": law.spaces,
        "anchors": law.riccati,
        "scales": law.scales,
        "family": law.family,
    }
    groups = {name: vars(part) for name, part in (parts | {"moves": law.moves}).items() if part}
    groups["time"] = {"step": law.dt} | _fields(law, "discount", "window", "radii", "partition")
    groups |= {"policy": _numbered(law.policy), "critic": _numbered(law.critic)}
    if (spline := law.spline) is not None:
        places = np.arange(spline.targets, len(spline.mean))
        more = {"point": law.point, "parameters": places, "box": spline.values.box}
        groups |= {"atlas": _fields(spline, *_SPLINE) | more, "nodes": vars(spline.values.riccati)}
    if law.guard is not None:
        groups["guard"] = _fields(law.guard, "rows", "margin", "softness")
    if (stepper := loop._filter if loop else law.guard) is not None:
        motion = stepper.motion
        groups["motion"] = _fields(motion, "linear", "features", "reach") | _numbered(
            motion.network or []
        )
    if loop is None:
        return {"method": "region"}, groups
    kalman, groups["sensors"] = loop._filter, _fields(loop.sensors, "C", "noise")
    groups["filter"] = (
        vars(kalman.prior) | _fields(kalman, *_FILTER) | {"process_root": kalman.process}
    )
    if kalman.fading is not None:
        groups["fading"] = vars(kalman.fading)
    return {"method": "region", "delay": loop.sensors.delay}, groups


def rebuilt(header: dict[str, Any], groups: Groups, controls: Any) -> Controller | Loop:
    time, atlas, spline = groups["time"], groups.get("atlas", {}), None
    family: dict[str, Any] = {"disturbance": None} | groups["family"]
    if atlas:
        values = Schedule(Riccati(**groups["nodes"]), atlas.get("box"))
        spline = Spline(
            **{name: atlas[name] for name in _SPLINE},
            values=values,
            parameters=len(atlas["parameters"]),
        )
    law = RegionLaw(
        spaces=Subspace(**groups["spaces"]),
        window=time["window"],
        riccati=Riccati(**groups["anchors"]),
        scales=Scales(**groups["scales"]),
        policy=_layers(groups["policy"]),
        critic=_layers(groups["critic"]),
        controls=controls,
        dt=time["step"],
        discount=time["discount"],
        radii=time["radii"],
        family=Family(**family),
        spline=spline,
        point=atlas.get("point"),
        moves=Moves(**groups["moves"]) if "moves" in groups else None,
        guard=Guard(_motion(groups), **groups["guard"]) if "guard" in groups else None,
        partition=_partition(*time["partition"].tolist()) if "partition" in time else None,
    )
    is_bare = not groups.keys() & {"sensors", "filter", "fading"} and "delay" not in header
    if is_bare and ("motion" in groups) == ("guard" in groups):
        return Controller(law)
    parts: dict[str, Any] = {"residual": None} | groups["filter"]
    prior, rest = Belief(parts["mean"], parts["root"]), {name: parts[name] for name in _FILTER}
    fading = Fading(**groups["fading"]) if "fading" in groups else None
    kalman = Filter(_motion(groups), parts["process_root"], prior=prior, fading=fading, **rest)
    return Loop(law, kalman, Sensors(**groups["sensors"], delay=header["delay"]))


def migrated(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Bring the entries of format 2 up to date. Those of format 3 need no change."""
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


def _motion(groups: Groups) -> Motion:
    parts = groups["motion"]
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


def _fields(node: object, *names: str) -> dict[str, Any]:
    return {name: getattr(node, name) for name in names}


def _numbered(network: Network) -> dict[str, Any]:
    return {str(index): layer for index, layer in enumerate(network)}


def _layers(group: dict[str, Any]) -> Network:
    return [group[name] for name in sorted(group) if name.isdigit()]
