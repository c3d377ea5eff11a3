"""A regional law, with or without its filter, as named arrays, and back."""

from typing import Any

import numpy as np

from ..._base import checks
from ..._base.network import Network
from ..._methods.controller import Controller
from ..._methods.region.family import Family
from ..._methods.region.law import RegionLaw, Riccati, Scales
from ..._methods.region.spline import Spline
from ..._methods.sensing.kalman import Belief, Filter, Motion
from ..._methods.sensing.loop import Loop
from ..._methods.sensing.sensors import Sensors
from ..._reduction.subspace import Subspace
from ..._stepping.partition import Partition
from .grid import Groups


def flattened(law: RegionLaw, loop: Loop | None) -> tuple[dict[str, Any], Groups]:
    """The header's own fields, and the arrays by group."""
    groups = {name: vars(getattr(law, name)) for name in ("spaces", "scales", "family")}
    groups["anchors"] = vars(law.riccati)
    groups["time"] = {
        "step": law.dt,
        "discount": law.discount,
        "window": law.window,
        "radii": law.radii,
        "partition": law.partition,
    }
    groups |= {"policy": _numbered(law.policy), "critic": _numbered(law.critic)}
    if law.spline is not None:
        groups |= {"atlas": vars(law.spline) | {"values": None}, "nodes": vars(law.spline.values)}
    if loop is None:
        return {"method": "region"}, groups
    kalman, motion = loop._filter, loop._filter.motion
    groups["sensors"] = {"C": loop.sensors.C, "noise": loop.sensors.noise}
    groups["filter"] = vars(kalman.prior) | {
        "linear": motion.linear,
        "process_root": kalman.process,
        "output": kalman.output,
        "unmodelled": kalman.unmodelled,
        "residual": kalman.residual,
    }
    if motion.network is not None:
        groups["motion"] = {"features": motion.features, "reach": motion.reach} | _numbered(
            motion.network
        )
    return {"method": "region", "delay": loop.sensors.delay}, groups


def rebuilt(header: dict[str, Any], groups: Groups, controls: Any) -> Controller | Loop:
    time, atlas = groups["time"], groups.get("atlas")
    family: dict[str, Any] = {"disturbance": None} | groups["family"]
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
        spline=Spline(**atlas, values=Riccati(**groups["nodes"])) if atlas else None,
        partition=_partition(*time["partition"].tolist()) if "partition" in time else None,
    )
    if not groups.keys() & {"sensors", "filter", "motion"} and "delay" not in header:
        return Controller(law)
    parts, fitted = groups["filter"], groups.get("motion", {})
    if len(parts["linear"]) != max(law.steps, 1):
        raise ValueError("its filter and its law have different steps")
    motion = Motion(
        parts["linear"], fitted.get("features"), _layers(fitted) or None, fitted.get("reach")
    )
    prior = Belief(parts["mean"], parts["root"])
    kalman = Filter(
        motion,
        parts["process_root"],
        parts["output"],
        parts["unmodelled"],
        prior,
        parts.get("residual"),
    )
    return Loop(law, kalman, Sensors(**groups["sensors"], delay=header["delay"]))


def migrated(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Replace the covariances that format 2 has for a filter by their square roots."""
    renamed = {"filter/process": "filter/process_root", "filter/covariance": "filter/root"}

    def root(covariance: np.ndarray) -> np.ndarray:
        variances, axes = np.linalg.eigh(np.asarray_chkfinite(covariance))
        return (axes * np.sqrt(np.maximum(variances, 0))).T

    return {renamed.get(k, k): root(x) if k in renamed else x for k, x in arrays.items()}


def _partition(panels: Any, levels: Any) -> Partition:
    return Partition(
        checks.count("its panels", panels, 1, 10**6), checks.count("its levels", levels, 0, 99)
    )


def _numbered(network: Network) -> dict[str, Any]:
    return {str(index): layer for index, layer in enumerate(network)}


def _layers(group: dict[str, Any]) -> Network:
    return [group[name] for name in sorted(group) if name.isdigit()]
