"""The parts of a law as C needs them: for each template, its fields and its tables of numbers.

Every matrix acts on a row from the right, with any constant as its last row.
"""

from typing import Any, NamedTuple

import numpy as np

from .._base.tree import Array
from .._laws.kalman import FURTHEST, RANGE
from .._laws.loop import Loop
from .._laws.region import RegionLaw
from .._objective.controls import Finite, bounds
from .._objective.expansion import Expansion
from .._objective.queue import Queue
from .._policies.formulas import GATE, Riccati
from .._policies.guarded import WEAK, Guard, Motion, sweeps
from .._policies.previewing import Preview
from .._systems.spline import Spline


class Part(NamedTuple):
    fields: dict[str, Any]
    tables: dict[str, Array]


def of_law(law: RegionLaw, real: type) -> Part:
    duals, scales = np.float64(law.spaces.duals), law.scales
    targets, parameters = (
        (0, 0) if law.spline is None else (law.spline.targets, law.spline.parameters)
    )
    fields = {
        "size": law.size,
        "inputs": law.inputs,
        "actuators": law.actuators,
        "field": int(law.field is not None),
        "modes": law.modes,
        "joint": law.riccati.state.shape[1],
        "steps": max(law.steps, 1),
        "context": law.riccati.context.shape[1],
        "width": law.network[0].shape[1],
        "members": len(law.controls.values) if isinstance(law.controls, Finite) else 0,
        "limits": 0 if law.guard is None else len(law.guard.rows),
        "targets": targets,
        "parameters": parameters,
        "points": targets + parameters,
        "dt": float(str(law.dt)),  # By its digits, so that a single-precision 0.1 stays 0.1.
        "floor": float(scales.floor),
        "fade": int(scales.fade),
        "gate": GATE,
        "memory": max(law.delay, 1) * law.inputs,
        "ahead": law.ahead,
        "coming": law.preview.size if law.preview else 0,
    }
    tables = {
        "window": law.window,
        "encoder": np.concatenate([duals, -duals @ law.spaces.centre[..., None]], 2).swapaxes(1, 2),
        "schedule": _rows(law.riccati, _box(law), law.parameters, real),
        "scale": scales.state,
        "usual": scales.usual,
        "control": scales.control,
        **{f"layer{index}": layer for index, layer in enumerate(law.network)},
    }
    if isinstance(law.controls, Finite):
        tables["members"] = law.controls.values
    return Part(fields, tables if law.field is None else tables | _of_field(law.field, real))


def _of_field(field: Expansion, real: type) -> dict[str, Array]:
    most, expanding = float(np.finfo(real).max) / 4, np.vstack([field.modes, field.centre])
    sides = {"field_lower": field.lower, "field_upper": field.upper}
    tables: dict[str, Array] = {"field": expanding}
    if field.duals is not None and field.reach is not None:
        encoding = np.vstack([field.duals.T, -field.duals @ field.centre])
        tables, sides["field_reach"] = {"field": expanding.T, "field_duals": encoding}, field.reach
    return tables | {name: np.clip(np.asarray(x, float), -most, most) for name, x in sides.items()}


def of_spline(spline: Spline, law: RegionLaw, real: type) -> Part:
    riccati, boxes = spline.values
    nodes = [
        Riccati(*(part[i] for part in vars(riccati).values())) for i in range(len(spline.nodes))
    ]
    boxes = [_box(law)] * len(nodes) if boxes is None else boxes
    rows = np.stack(
        [_rows(*each, 0 * law.parameters, real) for each in zip(nodes, boxes, strict=True)], 1
    )
    axes = np.asarray(spline.axes / spline.extent, float)
    tables = {
        "chart": np.vstack([axes.T, -axes @ spline.mean]),
        "places": spline.coordinates(spline.nodes),
        "solver": spline.solver,
        "changes": np.concatenate([rows - rows[:, :1], rows[:, :1]], axis=1),
        "middle": spline.mean,
        "units": spline.units,
    }
    return Part({"nodes": len(nodes), "axes": len(axes)}, tables)


def of_motion(motion: Motion, role: str, states: int) -> Part:
    """Its names in C begin with its `role`, since a filter and a guard each have their own."""
    tables: dict[str, Array] = {"linear": _constant_last(motion.linear)}
    fields = {
        "role": role,
        "ROLE": role.upper(),
        "state": states,
        "outcome": motion.linear.shape[1],
    }
    fields |= {"seen": 0, "hidden": 0}
    if motion.network is not None:
        assert motion.features is not None and motion.reach is not None
        (first, second, last), mixing = motion.network, _constant_last(motion.features)
        tables |= {"layer0": first, "layer1": second, "layer2": last @ motion.reach}
        tables |= {"mixing": mixing, "entering": mixing[0, :-1] @ first[:-1]}
        fields |= {"seen": len(first) - 1, "hidden": first.shape[1]}
    return Part(fields, {f"{role}_{name}": table for name, table in tables.items()})


def of_preview(preview: Preview, spline: Spline) -> Part:
    lens = np.asarray(spline.axes / spline.extent, float).T @ preview.lens
    return Part({"directions": lens.shape[1]}, {"lens": lens, "first_changes": preview.changes})


def of_guard(guard: Guard, inputs: int) -> Part:
    rows = guard.rows + guard.margin * np.eye(1, guard.rows.shape[1])
    fields = {
        "sweeps": sweeps(inputs),
        "softness": float(guard.softness),
        "weak": WEAK,
        "passes": guard.passes,
    }
    return Part(fields, {"limits": _constant_last(rows)})


def of_loop(loop: Loop) -> Part:
    law, kalman, states = loop._law, loop._filter, len(loop._filter.prior.mean)
    acted = law.actuators if law.remembers else law.inputs
    fields = {
        "acted": acted,
        "held": max(law.delay, 1) * acted,
        "readings": loop._readings,
        "delay": loop.sensors.delay,
        "states": states,
        "range": RANGE,
        "furthest": FURTHEST,
        "varies": int(law.spline is not None and law.spline.values.box is not None),
        "fades": int(kalman.fading is not None),
    }
    tables = {
        "process": kalman.process,
        "output": kalman.output,
        "overload": kalman.overloads(loop.sensors.noise),
        "variance": loop.sensors.noise**2 + kalman.unmodelled,
        "offsets": np.pad(kalman.offsets.T, ((states - kalman.offsets.shape[1], 0), (0, 0))),
        "prior_mean": kalman.prior.mean,
        "prior_root": kalman.prior.root,
        "before": law.first_previous[:acted] if law.remembers else np.zeros(acted),
        "acting": _acting(law),
    }
    if law.guard is not None:
        raised = (kalman.exposure @ kalman.displacement).T
        tables["exposure"] = np.pad(raised, ((states - len(raised), 0), (0, 0)))
    if (fading := kalman.fading) is not None:
        tables |= {"fading": fading.shares, "departure": np.roll(fading.departure, -1, axis=0)}
    if law.point is not None:
        tables |= {"first_point": law.point, "first_told": np.append(kalman.is_told, 0).astype(int)}
    return Part(fields, tables)


def _acting(law: RegionLaw) -> Array:
    """Give the place of each input that acts, in `previous` followed by the new control."""
    queue = law.moves or Queue(np.zeros(law.inputs))
    return queue.arriving(*np.split(np.arange(queue.memory + law.inputs), [queue.memory]))


def _box(law: RegionLaw) -> np.ndarray:
    reach = np.full(law.inputs, np.inf) if law.moves is None else law.moves.reach
    before = np.zeros(law.inputs) if law.moves is None else law.moves.before
    return np.array([*bounds(law.controls), reach, before])


def _rows(riccati: Riccati, box: Array, parameters: Array, real: Any) -> np.ndarray:
    """Lay out the schedule, a row for each step. Its bounds are finite, and rounded inwards."""
    largest, inwards = float(np.finfo(real).max) / 4, np.array([[1], [-1], [-1], [0]])
    exact = np.clip(np.asarray(box, float), -largest, largest)
    rounded = exact.astype(real)
    is_outside = (inwards * (rounded - exact) < 0) & (exact[0] < exact[1])
    rounded = np.where(
        is_outside, np.nextafter(rounded, real(np.copysign(np.inf, inwards))), rounded
    )
    parts = riccati.state, _constant_last(-riccati.gain), riccati.context, riccati.curvature
    fixed = np.tile(np.append(rounded, parameters), (len(riccati.state), 1))
    return np.hstack([*(part.reshape(len(fixed), -1) for part in parts), fixed]).astype(float)


def _constant_last(matrices: Array) -> np.ndarray:
    """Turn matrices that act on the column (1, x) into those that act on the row (x, 1)."""
    return np.roll(matrices, -1, axis=-1).swapaxes(-1, -2)
