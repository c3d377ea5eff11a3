"""A regional law, with or without its filter, as named arrays, and back."""

from typing import Any

from ..._base.network import Network
from ..._methods.controller import Controller
from ..._methods.region.family import Family
from ..._methods.region.law import Anchor, RegionLaw, Scales
from ..._methods.region.targets import Atlas
from ..._methods.sensing.kalman import Belief, Filter, Motion
from ..._methods.sensing.loop import Loop
from ..._methods.sensing.sensors import Sensors
from ..._reduction.subspace import Subspace
from .grid import Groups


def flattened(law: RegionLaw, loop: Loop | None) -> tuple[dict[str, Any], Groups]:
    """The header's own fields, and the arrays by group."""
    groups = {name: vars(getattr(law, name)) for name in ("spaces", "anchors", "scales", "family")}
    groups["time"] = {
        "step": law.dt,
        "discount": law.discount,
        "window": law.window,
        "radii": law.radii,
    }
    groups |= {"policy": _numbered(law.policy), "critic": _numbered(law.critic)}
    if law.atlas is not None:
        groups |= {"atlas": vars(law.atlas) | {"anchors": None}, "nodes": vars(law.atlas.anchors)}
    if loop is None:
        return {"method": "region"}, groups
    kalman, motion = loop._filter, loop._filter.motion
    groups["sensors"] = {"C": loop.sensors.C, "noise": loop.sensors.noise}
    groups["filter"] = (
        vars(kalman) | vars(kalman.prior) | {"linear": motion.linear, "motion": None, "prior": None}
    )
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
        anchors=Anchor(**groups["anchors"]),
        scales=Scales(**groups["scales"]),
        policy=_layers(groups["policy"]),
        critic=_layers(groups["critic"]),
        controls=controls,
        dt=time["step"],
        discount=time["discount"],
        radii=time["radii"],
        family=Family(**family),
        atlas=Atlas(**atlas, anchors=Anchor(**groups["nodes"])) if atlas else None,
    )
    if not groups.keys() & {"sensors", "filter", "motion"} and "delay" not in header:
        return Controller(law)
    parts, fitted = groups["filter"], groups.get("motion", {})
    if len(parts["linear"]) != max(law.steps, 1):
        raise ValueError("its filter and its law have different steps")
    motion = Motion(
        parts["linear"], fitted.get("features"), _layers(fitted) or None, fitted.get("reach")
    )
    prior = Belief(parts["mean"], parts["covariance"])
    kalman = Filter(motion, parts["process"], parts["output"], parts["unmodelled"], prior)
    return Loop(law, kalman, Sensors(**groups["sensors"], delay=header["delay"]))


def _numbered(network: Network) -> dict[str, Any]:
    return {str(index): layer for index, layer in enumerate(network)}


def _layers(group: dict[str, Any]) -> Network:
    return [group[name] for name in sorted(group) if name.isdigit()]
