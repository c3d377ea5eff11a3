"""`export`: filling the C templates with a law's numbers."""

import importlib.resources
import re
import string
from typing import Any

import jax
import numpy as np

from .._base.tree import Array, is_traced
from .._files.paths import PathLike, as_path, writing
from .._methods.controller import Controller
from .._methods.region.law import GATE, RegionLaw
from .._methods.sensing.loop import Loop
from .._objective.controls import Finite

_KEYWORDS = frozenset(
    "auto break case char const continue default do double else enum extern float for goto if "  # noqa: SIM905
    "inline int long register restrict return short signed sizeof static struct switch typedef "
    "union unsigned void volatile while".split()
)


def export(controller: Controller | Loop, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a regional law as one C99 file and its header, whole or not at all.

    The code needs no library, allocates nothing and has no global state. For "law.c" it declares
    `void law_control(const double *y, double t, double *u)`. A `Loop` adds the struct
    `law_memory`, `law_start(memory)` and `law_step(memory, reading, u)`. A law with `targets` is
    written for the one that it is aimed at.

    Args:
        controller: From `solve` with a `Region`, with or without sensors.
        path: Ends in `.c`. Its stem must be a C identifier, and begins every public name.
        overwrite: Replace the two files if they exist.
    """
    if not isinstance(getattr(controller, "_law", None), RegionLaw):
        raise ValueError(
            "Only a regional law can be exported, with or without sensors. Solve with "
            "Region(starts); one start will do."
        )
    if is_traced(controller) or np.ndim(controller._law.dt):
        raise ValueError("A traced or batched controller cannot be exported. Export each alone.")
    source = as_path(path)
    name = source.stem
    if (
        source.suffix != ".c"
        or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name)
        or name in _KEYWORDS
    ):
        raise ValueError(
            f"{source.name} must be a C identifier and then .c, such as law.c: ASCII letters, "
            "digits and underscores, with no digit first."
        )
    texts = _texts(jax.tree.map(np.asarray, controller), name)
    with writing(source, overwrite) as code, writing(source.with_suffix(".h"), overwrite) as header:
        for file, text in zip((code, header), texts, strict=True):
            file.write(text.encode())
            file.flush()  # A full disk must show before either file takes its place.


def _texts(controller: Controller | Loop, name: str) -> tuple[str, str]:
    law = controller._law
    assert isinstance(law, RegionLaw)
    tables = _law_tables(law)
    fields = _law_fields(law) | {"name": name, "NAME": name.upper()}
    parts = {"c": "", "h": ""}
    if isinstance(controller, Loop):
        motion = controller._filter.motion
        seen, hidden = (
            (0, 0) if motion.network is None else np.subtract(motion.network[0].shape, (1, 0))
        )
        fields |= {
            "readings": controller._readings,
            "delay": controller.sensors.delay,
            "seen": seen,
            "hidden": hidden,
        }
        tables |= _filter_tables(controller)
        parts = {kind: _filled(f"loop.{kind}.in", fields) for kind in parts}
    fields["tables"] = "\n".join(_table(*each) for each in tables.items())
    code, header = (
        _filled(f"law.{kind}.in", fields | {"loop": part}) for kind, part in parts.items()
    )
    return code, header


def _law_fields(law: RegionLaw) -> dict[str, Any]:
    return {
        "size": law.size,
        "inputs": law.inputs,
        "modes": law.modes,
        "steps": max(law.steps, 1),
        "context": law.riccati.context.shape[1],
        "width": law.policy[0].shape[1],
        "members": len(law.controls.values) if isinstance(law.controls, Finite) else 0,
        "dt": float(str(law.dt)),  # By its digits, so that a single-precision 0.1 stays 0.1.
        "floor": float(law.scales.floor),
        "gate": GATE,
    }


def _law_tables(law: RegionLaw) -> dict[str, Array]:
    """Every matrix acts on a row from the right, with any constant as its last row."""
    duals = np.float64(law.spaces.duals)
    riccati = law.riccati
    scales = law.scales
    tables = {
        "window": law.window,
        "encoder": np.concatenate([duals, -duals @ law.spaces.centre[..., None]], axis=2).swapaxes(
            1, 2
        ),
        "state": riccati.state,
        "gain": _constant_last(-riccati.gain),
        "context": np.append(riccati.context, 0),  # C has no empty arrays.
        "scale": scales.state,
        "usual": scales.usual,
        "control": scales.control,
        **{f"layer{index}": layer for index, layer in enumerate(law.policy)},
    }
    if isinstance(law.controls, Finite):
        return tables | {"members": law.controls.values, "curvature": riccati.curvature}
    return tables | {
        name: np.nan_to_num(np.asarray(bound, np.float64))
        for name, bound in vars(law.controls).items()
    }


def _filter_tables(loop: Loop) -> dict[str, Array]:
    kalman, motion, modes = loop._filter, loop._filter.motion, loop._law.modes
    tables = {
        "linear": _constant_last(motion.linear),
        "process": kalman.process,
        "output": kalman.output,
        "variance": loop.sensors.noise**2 + kalman.unmodelled,
        "prior_mean": kalman.prior.mean,
        "prior_root": kalman.prior.root,
    }
    if motion.network is None:
        return tables
    assert motion.features is not None and motion.reach is not None
    first, second, last = motion.network
    mixing = _constant_last(motion.features)
    fitted = {"motion0": first, "motion1": second, "motion2": last @ motion.reach}
    return tables | fitted | {"mixing": mixing, "entering": mixing[0, :modes] @ first[:-1]}


def _constant_last(matrices: Array) -> np.ndarray:
    """From matrices that act on the column (1, x), to those that act on the row (x, 1)."""
    return np.roll(matrices, -1, axis=-1).swapaxes(-1, -2)


def _table(name: str, array: Array) -> str:
    kind = "int" if array.dtype.kind in "iu" else "double"
    numbers = list(map(repr, np.ravel(array).tolist()))
    lines = (", ".join(numbers[first : first + 4]) for first in range(0, len(numbers), 4))
    return f"static const {kind} {name}[{array.size}] = {{\n    " + ",\n    ".join(lines) + "\n};"


def _filled(template: str, fields: dict[str, Any]) -> str:
    text = importlib.resources.files(__package__).joinpath(template).read_text()
    return string.Template(text).substitute(fields)
