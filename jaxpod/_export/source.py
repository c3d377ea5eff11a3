"""Filling the C templates with a law's numbers."""

import importlib.resources
import string
from typing import Any

import numpy as np

from .._base.tree import Array
from .._laws.controller import Controller
from .._laws.loop import Loop
from .._laws.region import RegionLaw
from . import parts

# Each one's type, and the first guess at an inverse square root from its bits.
PRECISIONS: dict[str, tuple[Any, str]] = {
    "double": (np.float64, "UINT64_C(0x5FE6EB50C7B537A9)"),
    "float": (np.float32, "UINT32_C(0x5F375A86)"),
}
_PREVIOUS = (
    "the last step's control",
    "the latest controls, as many as the longest delay, oldest first",
)


def texts(controller: Controller | Loop, name: str, precision: str) -> tuple[str, str]:
    """Fill in the source and the header, each with the parts that this law needs."""
    law, (real, magic) = controller._law, PRECISIONS[precision]
    assert isinstance(law, RegionLaw)
    loop = controller if isinstance(controller, Loop) else None
    motions = {"filter": (loop._filter.motion, law.modes)} if loop else {}
    if law.guard is not None:
        seen = law.guard.motion.linear.shape[2] - 1 - law.inputs - len(law.parameters)
        motions["guard"] = law.guard.motion, seen
    steps = [parts.of_motion(motion, role, seen) for role, (motion, seen) in motions.items()]
    preview = law.preview if law.preview and law.preview.size else None
    needed = {
        "preview": parts.of_preview(preview, law.spline) if preview and law.spline else None,
        "guard": parts.of_guard(law.guard, law.inputs) if law.guard else None,
        "spline": parts.of_spline(law.spline, law, real) if law.spline else None,
        "loop": parts.of_loop(loop) if loop else None,
    }
    fields, tables = parts.of_law(law, real)
    for part in filter(None, needed.values()):
        fields, tables = fields | part.fields, tables | part.tables
    for each in steps:
        tables |= each.tables
    fields["motion"] = "".join(filled("motion.c.in", each.fields) for each in steps)
    fields |= {"name": name, "NAME": name.upper(), "real": precision, "magic": magic}
    fields |= {
        "bits": np.finfo(real).bits,
        "previous": f"const {precision} *previous, " * law.remembers,
        "passed": "previous" if law.remembers else 0,
        "of_previous": f"\n   `previous` is {_PREVIOUS[law.delay > 0]}." * law.remembers,
        "tables": "\n".join(_table(*each, real) for each in tables.items()),
    }

    def joined(kind: str, names: list[str]) -> str:
        own = {each: filled(f"{each}.{kind}.in", fields) if needed[each] else "" for each in names}
        return filled(f"law.{kind}.in", fields | own)

    return joined("c", list(needed)), joined("h", ["spline", "loop", "preview"])


def _table(name: str, array: Array, real: Any) -> str:
    if array.dtype.kind in "iu":
        kind, numbers = "int", list(map(str, np.ravel(array)))
    elif np.abs(array).max() > np.finfo(real).max:
        raise ValueError('This law has numbers too large for a float. Use precision="double".')
    else:
        # What a float cannot hold as a normal number would be a warning to the compiler.
        values = np.ravel(np.where(np.abs(array) < np.finfo(real).tiny, 0, array)).astype(real)
        kind, numbers = "real", [str(each) + "f" * (real is np.float32) for each in values]
    lines = (", ".join(numbers[first : first + 4]) for first in range(0, len(numbers), 4))
    return f"static const {kind} {name}[{array.size}] = {{\n    " + ",\n    ".join(lines) + "\n};"


def filled(template: str, fields: dict[str, Any]) -> str:
    text = importlib.resources.files(__package__).joinpath(template).read_text()
    return string.Template(text).substitute(fields)
