"""A law's small records as groups of named arrays, and back."""

import dataclasses
from typing import Any

from ..._base.network import Network
from ..._laws.family import Family
from ..._laws.kalman import Fading
from ..._objective.controls import Moves
from ..._objective.expansion import Expansion
from ..._policies.formulas import Riccati, Scales
from ..._policies.guarded import Predictor
from ..._policies.previewing import Preview
from ..._reduction.subspace import Subspace

Group = dict[str, Any]
Groups = dict[str, Group]

# Each record's entries, in the order of its fields. So a field can be renamed without changing
# the format.
_ENTRIES: dict[type, tuple[str, ...]] = {
    Subspace: ("centre", "modes", "duals"),
    Riccati: ("state", "gain", "value", "curvature", "context"),
    Scales: ("state", "control", "usual", "floor", "values", "fade", "attention"),
    Family: ("samples", "held_back", "count", "held", "disturbance"),
    Moves: ("before", "delay", "reach", "weight"),
    Preview: ("lens", "changes"),
    Expansion: ("centre", "modes", "lower", "upper", "duals", "reach", "before"),
    Fading: ("shares", "departure"),
}


def of_record(record: Any) -> Group:
    values = (getattr(record, field.name) for field in dataclasses.fields(record))
    return dict(zip(_ENTRIES[type(record)], values, strict=False))


def as_record(kind: type, group: Group | None) -> Any:
    return None if group is None else kind(*map(group.get, _ENTRIES[kind]))


def of_fields(node: object, *names: str) -> Group:
    return {name: getattr(node, name) for name in names}


def of_network(network: Network) -> Group:
    return {str(index): layer for index, layer in enumerate(network)}


def as_network(group: Group) -> Network:
    return [group[name] for name in sorted(group) if name.isdigit()]


def of_predictor(predictor: Predictor) -> Group:
    return of_fields(predictor, "linear", "features", "reach") | of_network(predictor.network or [])


def as_predictor(groups: Groups, name: str) -> Predictor:
    parts = groups[name]
    if len(parts["linear"]) != max(len(groups["time"]["window"]) - 1, 1):
        raise ValueError("its fitted step and its law have different steps")
    if len(parts) == 1:
        return Predictor(parts["linear"], None, None, None)
    return Predictor(
        parts["linear"], parts["features"], [parts[name] for name in "012"], parts["reach"]
    )
