"""A regional law, with or without its filter, as named arrays, and back."""

from typing import Any

from ..._base import checks
from ..._laws.controller import Controller
from ..._laws.family import Family
from ..._laws.kalman import Belief, Fading, Filter
from ..._laws.loop import Loop
from ..._laws.region import RegionLaw
from ..._laws.sensors import Sensors
from ..._objective.controls import Controls
from ..._objective.expansion import Expansion
from ..._reduction.subspace import Subspace
from ..._stepping.partition import Partition
from .groups import (
    Groups,
    as_network,
    as_predictor,
    as_record,
    of_fields,
    of_network,
    of_predictor,
    of_record,
)
from .policy import as_policy, of_policy

_FILTER = "output", "unmodelled", "residual", "offsets", "is_told", "displacement", "exposure"


def flattened(law: RegionLaw, loop: Loop | None) -> tuple[dict[str, Any], Groups]:
    """Give the header's own fields, and the arrays by group."""
    groups = of_policy(law.policy) | {
        "spaces": of_record(law.spaces),
        "family": of_record(law.family),
        "critic": of_network(law.critic),
        "time": {"step": law.dt} | of_fields(law, "discount", "window", "radii", "partition"),
    }
    if law.field is not None:
        groups["field"] = of_record(law.field)
    if loop is None:
        return {"method": "region"}, groups
    return {"method": "region", "delay": loop.sensors.delay}, groups | _of_filter(loop)


def _of_filter(loop: Loop) -> Groups:
    kalman = loop._filter
    own = of_fields(kalman.prior, "mean", "root") | of_fields(kalman, *_FILTER)
    return {
        "motion": of_predictor(kalman.predictor),
        "sensors": of_fields(loop.sensors, "C", "noise"),
        "filter": own | {"process_root": kalman.process},
        "fading": {} if kalman.fading is None else of_record(kalman.fading),
    }


def rebuilt(header: dict[str, Any], groups: Groups, controls: Controls) -> Controller | Loop:
    time = groups["time"]
    law = RegionLaw(
        spaces=as_record(Subspace, groups["spaces"]),
        policy=as_policy(groups, controls),
        critic=as_network(groups["critic"]),
        dt=time["step"],
        discount=time["discount"],
        radii=time["radii"],
        family=as_record(Family, groups["family"]),
        field=as_record(Expansion, groups.get("field")),
        partition=_partition(*time["partition"].tolist()) if "partition" in time else None,
    )
    if law.field and len(groups["field"]) != 4 + 3 * law.remembers:
        raise ValueError("its field does not suit its moves")
    if not groups.keys() & {"sensors", "filter", "fading", "motion"} and "delay" not in header:
        return Controller(law)
    return Loop(law, _filter(groups), Sensors(**groups["sensors"], delay=header["delay"]))


def _filter(groups: Groups) -> Filter:
    parts: dict[str, Any] = {"residual": None} | groups["filter"]
    return Filter(
        as_predictor(groups, "motion"),
        parts["process_root"],
        prior=Belief(parts["mean"], parts["root"]),
        fading=as_record(Fading, groups.get("fading")),
        **{name: parts[name] for name in _FILTER},
    )


def _partition(panels: Any, levels: Any) -> Partition:
    panels = checks.count("its panels", panels, 1, 10**6)
    return Partition(panels, checks.count("its levels", levels, 0, 99))
