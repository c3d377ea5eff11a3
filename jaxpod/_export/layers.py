"""What each layer of a policy adds to the C code."""

import functools
from typing import Any

import numpy as np

from .._base.tree import Array, unstacked
from .._objective.controls import bounds
from .._policies.formulas import GATE, Riccati
from .._policies.guarded import WEAK, Guarded, sweeps
from .._policies.policy import Corrected, Policy
from .._policies.previewing import Previewing
from .._policies.remembering import Remembering
from .._policies.rounded import Rounded
from .._policies.scheduled import GainScheduled
from .parts import Part, constant_last, of_predictor

_PREVIOUS = (
    "the last step's control",
    "the latest controls, as many as the longest delay, oldest first",
)


@functools.singledispatch
def of_layer(layer: Policy, whole: Policy, real: type) -> Part:
    """Give the part for one layer of a `whole` policy. Its fields replace those of inner ones."""
    raise NotImplementedError(f"There is no C code for a {type(layer).__name__}.")


@of_layer.register
def _(core: Corrected, whole: Policy, real: type) -> Part:
    scales, absent = core.scales, ("members", "limits", "targets", "parameters", "points")
    fields: dict[str, Any] = dict.fromkeys([*absent, "ahead", "coming", "passed"], 0) | {
        "inputs": len(scales.control),
        "memory": len(scales.control),
        "joint": core.riccati.state.shape[1],
        "steps": max(len(core.window) - 1, 1),
        "context": core.riccati.context.shape[1],
        "width": core.network[0].shape[1],
        "floor": float(scales.floor),
        "fade": int(scales.fade),
        "gate": GATE,
        "previous": "",
        "of_previous": "",
    }
    tables = {
        "window": core.window,
        "schedule": _rows(core.riccati, _box(whole), whole.parameters_at(0), real),
        "scale": scales.state,
        "usual": scales.usual,
        "control": scales.control,
        **{f"layer{index}": layer for index, layer in enumerate(core.network)},
    }
    return Part(fields, tables)


@of_layer.register
def _(layer: GainScheduled, whole: Policy, real: type) -> Part:
    spline, blank = layer.spline, 0 * whole.parameters_at(0)
    nodes, boxes = unstacked(spline.values.riccati), spline.values.box
    boxes = [_box(whole)] * len(nodes) if boxes is None else boxes
    rows = np.stack([_rows(*each, blank, real) for each in zip(nodes, boxes, strict=True)], 1)
    axes = np.asarray(spline.axes / spline.extent, float)
    fields = {
        "nodes": len(nodes),
        "axes": len(axes),
        "targets": spline.targets,
        "parameters": spline.parameters,
        "points": len(layer.point),
    }
    tables = {
        "chart": np.vstack([axes.T, -axes @ spline.mean]),
        "places": spline.coordinates(spline.nodes),
        "solver": spline.solver,
        "changes": np.concatenate([rows - rows[:, :1], rows[:, :1]], axis=1),
        "middle": spline.mean,
        "units": spline.units,
    }
    return Part(fields, tables, "spline")


@of_layer.register
def _(layer: Previewing, whole: Policy, real: type) -> Part:
    spline, preview = layer.wrapped.spline, layer.preview
    lens = np.asarray(spline.axes / spline.extent, float).T @ preview.lens
    fields = {"ahead": preview.ahead, "coming": preview.size, "directions": lens.shape[1]}
    if not preview.size:
        return Part(fields, {})
    return Part(fields, {"lens": lens, "first_changes": preview.changes}, "preview")


@of_layer.register
def _(layer: Remembering, whole: Policy, real: type) -> Part:
    fields = {
        "memory": layer.moves.memory,
        "previous": f"const {'float' if real is np.float32 else 'double'} *previous, ",
        "passed": "previous",
        "of_previous": f"\n   `previous` is {_PREVIOUS[layer.moves.delay > 0]}.",
    }
    return Part(fields, {})


@of_layer.register
def _(layer: Guarded, whole: Policy, real: type) -> Part:
    guard, inputs = layer.guard, len(layer.core.scales.control)
    seen = guard.predictor.linear.shape[2] - 1 - inputs - len(layer.parameters_at(0))
    predictor = of_predictor(guard.predictor, "guard", seen)
    rows = guard.rows + guard.margin * np.eye(1, guard.rows.shape[1])
    fields = {
        "limits": len(rows),
        "sweeps": sweeps(inputs),
        "softness": float(guard.softness),
        "weak": WEAK,
        "passes": guard.passes,
    }
    return Part(
        predictor.fields | fields, predictor.tables | {"limits": constant_last(rows)}, "guard"
    )


@of_layer.register
def _(layer: Rounded, whole: Policy, real: type) -> Part:
    return Part({"members": len(layer.members.values)}, {"members": layer.members.values})


def _box(policy: Policy) -> np.ndarray:
    lower, upper = bounds(policy.core.box)
    if (layer := policy.layer(Remembering)) is None:
        return np.array([lower, upper, np.full(len(lower), np.inf), np.zeros(len(lower))])
    return np.array([lower, upper, layer.moves.reach, layer.moves.before])


def _rows(riccati: Riccati, box: Array, parameters: Array, real: Any) -> np.ndarray:
    """Lay out the schedule, a row for each step. Its bounds are finite, and rounded inwards."""
    largest, inwards = float(np.finfo(real).max) / 4, np.array([[1], [-1], [-1], [0]])
    exact = np.clip(np.asarray(box, float), -largest, largest)
    rounded = exact.astype(real)
    is_outside = (inwards * (rounded - exact) < 0) & (exact[0] < exact[1])
    rounded = np.where(
        is_outside, np.nextafter(rounded, real(np.copysign(np.inf, inwards))), rounded
    )
    parts = riccati.state, constant_last(-riccati.gain), riccati.context, riccati.curvature
    fixed = np.tile(np.append(rounded, parameters), (len(riccati.state), 1))
    return np.hstack([*(part.reshape(len(fixed), -1) for part in parts), fixed]).astype(float)
