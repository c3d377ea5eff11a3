"""A policy as groups of named arrays, a few for each of its layers, and back."""

import functools

import numpy as np

from ..._base import checks
from ..._objective.controls import Controls, Moves, relaxed
from ..._objective.queue import as_delays
from ..._policies.formulas import Riccati, Scales, Schedule
from ..._policies.guarded import Guard, Guarded
from ..._policies.policy import Corrected, Policy
from ..._policies.previewing import Preview, Previewing
from ..._policies.remembering import Remembering
from ..._policies.rounded import Rounded
from ..._policies.scheduled import GainScheduled
from ..._policies.wrapping import policy_of
from ..._systems.spline import Spline
from .groups import (
    Group,
    Groups,
    as_network,
    as_predictor,
    as_record,
    of_fields,
    of_network,
    of_predictor,
    of_record,
)

_SPLINE = "mean", "units", "axes", "extent", "nodes", "solver"


def of_policy(policy: Policy) -> Groups:
    return {name: group for layer in policy.layers for name, group in _of_layer(layer).items()}


@functools.singledispatch
def _of_layer(layer: Policy) -> Groups:
    raise NotImplementedError(f"The saved format has no entries for a {type(layer).__name__}.")


@_of_layer.register
def _(core: Corrected) -> Groups:
    return {
        "anchors": of_record(core.riccati),
        "scales": of_record(core.scales),
        "policy": of_network(core.network),
    }


@_of_layer.register
def _(layer: GainScheduled) -> Groups:
    spline = layer.spline
    places = np.arange(spline.targets, len(spline.mean))
    more = {"point": layer.point, "parameters": places, "box": spline.values.box}
    return {"atlas": of_fields(spline, *_SPLINE) | more, "nodes": of_record(spline.values.riccati)}


@_of_layer.register
def _(layer: Previewing) -> Groups:
    return {"preview": of_record(layer.preview)}


@_of_layer.register
def _(layer: Remembering) -> Groups:
    delays = np.broadcast_to(layer.moves.delays, len(layer.moves.before))
    return {"moves": of_record(layer.moves) | {"delay": delays}}


@_of_layer.register
def _(layer: Guarded) -> Groups:
    guard = of_fields(layer.guard, "rows", "margin", "softness", "passes")
    return {"guard": guard, "outlook": of_predictor(layer.guard.predictor)}


@_of_layer.register
def _(layer: Rounded) -> Groups:
    return {}  # Every kind of law saves its set of controls in the same way.


def as_policy(groups: Groups, controls: Controls) -> Policy:
    riccati, scales = as_record(Riccati, groups["anchors"]), as_record(Scales, groups["scales"])
    network, window = as_network(groups["policy"]), groups["time"]["window"]
    return policy_of(
        Corrected(riccati, scales, network, window, relaxed(controls)),
        controls,
        moves=_moves(groups) if "moves" in groups else None,
        spline=_spline(groups["atlas"], groups["nodes"]) if "atlas" in groups else None,
        point=groups.get("atlas", {}).get("point"),
        preview=as_record(Preview, groups.get("preview")),
        guard=_guard(groups) if "guard" in groups else None,
    )


def _spline(atlas: Group, nodes: Group) -> Spline:
    values = Schedule(as_record(Riccati, nodes), atlas.get("box"))
    chart = {name: atlas[name] for name in _SPLINE}
    return Spline(**chart, values=values, parameters=len(atlas["parameters"]))


def _moves(groups: Groups) -> Moves:
    moves, joint = groups["moves"], groups["anchors"]["state"].shape[1]
    delays = as_delays([checks.count("its delay", each, 0) for each in moves["delay"].tolist()])
    found = Moves(moves["before"], moves["reach"], moves["weight"], delays=delays)
    if joint != groups["spaces"]["modes"].shape[1] + found.memory:
        raise ValueError("its anchors do not suit its delay")
    return found


def _guard(groups: Groups) -> Guard:
    parts = groups["guard"]
    passes = checks.count("its guard's passes", parts["passes"].item(), 1, 99)
    return Guard(
        as_predictor(groups, "outlook"), parts["rows"], parts["margin"], parts["softness"], passes
    )
