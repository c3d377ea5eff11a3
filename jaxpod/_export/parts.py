"""The parts of a law as C needs them: for each template, its fields and its tables of numbers.

Every matrix acts on a row from the right, with any constant as its last row.
"""

import importlib.resources
import string
from typing import Any, NamedTuple

import numpy as np

from .._base.tree import Array
from .._laws.kalman import FURTHEST, RANGE
from .._laws.loop import Loop
from .._laws.region import RegionLaw
from .._objective.expansion import Expansion
from .._objective.queue import Queue
from .._policies.guarded import Predictor


class Part(NamedTuple):
    fields: dict[str, Any]
    tables: dict[str, Array]
    template: str | None = None  # if it has functions of its own


def filled(template: str, fields: dict[str, Any]) -> str:
    text = importlib.resources.files(__package__).joinpath(template).read_text()
    return string.Template(text).substitute(fields)


def of_law(law: RegionLaw, real: type) -> Part:
    """Give what lies around the law's policy."""
    duals = np.float64(law.spaces.duals)
    fields = {
        "size": law.size,
        "actuators": law.actuators,
        "field": int(law.field is not None),
        "modes": law.modes,
        "dt": float(str(law.dt)),  # By its digits, so that a single-precision 0.1 stays 0.1.
    }
    encoder = np.concatenate([duals, -duals @ law.spaces.centre[..., None]], 2).swapaxes(1, 2)
    return Part(fields, {"encoder": encoder} | (_of_field(law.field, real) if law.field else {}))


def _of_field(field: Expansion, real: type) -> dict[str, Array]:
    most, expanding = float(np.finfo(real).max) / 4, np.vstack([field.modes, field.centre])
    sides = {"field_lower": field.lower, "field_upper": field.upper}
    tables: dict[str, Array] = {"field": expanding}
    if field.duals is not None and field.reach is not None:
        encoding = np.vstack([field.duals.T, -field.duals @ field.centre])
        tables, sides["field_reach"] = {"field": expanding.T, "field_duals": encoding}, field.reach
    return tables | {name: np.clip(np.asarray(x, float), -most, most) for name, x in sides.items()}


def of_predictor(predictor: Predictor, role: str, states: int) -> Part:
    """Its names in C begin with its `role`, since a filter and a guard each have their own."""
    tables: dict[str, Array] = {"linear": constant_last(predictor.linear)}
    fields = {
        "role": role,
        "ROLE": role.upper(),
        "state": states,
        "outcome": predictor.linear.shape[1],
    }
    fields |= {"seen": 0, "hidden": 0}
    if predictor.network is not None:
        assert predictor.features is not None and predictor.reach is not None
        (first, second, last), mixing = predictor.network, constant_last(predictor.features)
        tables |= {"layer0": first, "layer1": second, "layer2": last @ predictor.reach}
        tables |= {"mixing": mixing, "entering": mixing[0, :-1] @ first[:-1]}
        fields |= {"seen": len(first) - 1, "hidden": first.shape[1]}
    code = {f"{role}_predictor": filled("predictor.c.in", fields)}
    return Part(code, {f"{role}_{name}": table for name, table in tables.items()})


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
    predictor = of_predictor(kalman.predictor, "filter", law.modes)
    return Part(predictor.fields | fields, predictor.tables | tables, "loop")


def _acting(law: RegionLaw) -> Array:
    """Give the place of each input that acts, in `previous` followed by the new control."""
    queue = law.moves or Queue(np.zeros(law.inputs))
    return queue.arriving(*np.split(np.arange(queue.memory + law.inputs), [queue.memory]))


def constant_last(matrices: Array) -> np.ndarray:
    """Turn matrices that act on the column (1, x) into those that act on the row (x, 1)."""
    return np.roll(matrices, -1, axis=-1).swapaxes(-1, -2)
