"""Filling the C templates with a law's numbers."""

from typing import Any

import numpy as np

from .._base.tree import Array
from .._laws.controller import Controller
from .._laws.loop import Loop
from .._laws.region import RegionLaw
from .layers import of_layer
from .parts import filled, of_law, of_loop

# Each one's type, and the first guess at an inverse square root from its bits.
PRECISIONS: dict[str, tuple[Any, str]] = {
    "double": (np.float64, "UINT64_C(0x5FE6EB50C7B537A9)"),
    "float": (np.float32, "UINT32_C(0x5F375A86)"),
}
# The templates that may go into the source, and into the header.
_OPTIONAL = {"c": ("guard", "spline", "preview", "loop"), "h": ("spline", "preview", "loop")}


def texts(controller: Controller | Loop, name: str, precision: str) -> tuple[str, str]:
    """Fill in the source and the header, each with the parts that this law needs."""
    law, (real, magic) = controller._law, PRECISIONS[precision]
    assert isinstance(law, RegionLaw)
    parts = [of_law(law, real), *(of_layer(each, law.policy, real) for each in law.policy.layers)]
    parts += [of_loop(controller)] if isinstance(controller, Loop) else []
    fields = {key: value for part in parts for key, value in part.fields.items()}
    fields |= {"name": name, "NAME": name.upper(), "real": precision, "magic": magic}
    fields |= {
        "bits": np.finfo(real).bits,
        "tables": "\n".join(_table(*each, real) for part in parts for each in part.tables.items()),
    }
    needed = {part.template for part in parts if part.template}
    if unplaced := needed.difference(_OPTIONAL["c"]):
        raise NotImplementedError(f"law.c.in has no place for {unplaced.pop()}.c.in.")

    def joined(kind: str) -> str:
        own = {x: filled(f"{x}.{kind}.in", fields) if x in needed else "" for x in _OPTIONAL[kind]}
        return filled(f"law.{kind}.in", fields | own)

    return joined("c"), joined("h")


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
