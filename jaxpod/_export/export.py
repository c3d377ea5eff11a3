"""`export`: filling the C templates with a law's numbers."""

import importlib.resources
import re
import string
from typing import Any

import jax
import numpy as np

from .._base import checks
from .._base.tree import Array, is_traced
from .._files.paths import PathLike, as_path, writing
from .._laws.controller import Controller
from .._laws.loop import Loop
from .._laws.region import RegionLaw
from . import parts

# Each one's type, and the first guess at an inverse square root from its bits.
_PRECISIONS: dict[str, tuple[Any, str]] = {
    "double": (np.float64, "UINT64_C(0x5FE6EB50C7B537A9)"),
    "float": (np.float32, "UINT32_C(0x5F375A86)"),
}
_PREVIOUS = (
    "the last step's control",
    "the latest controls, as many as the longest delay, oldest first",
)
_KEYWORDS = frozenset(
    "auto break case char const continue default do double else enum extern float for goto if "  # noqa: SIM905
    "inline int long register restrict return short signed sizeof static struct switch typedef "
    "union unsigned void volatile while".split()
)
# With its folder on the include path, a header of such a name would hide the system's.
_SYSTEM_HEADERS = frozenset(
    "assert complex ctype errno features fenv float inttypes iso646 limits locale math setjmp "  # noqa: SIM905
    "signal stdalign stdarg stdatomic stdbool stddef stdint stdio stdlib stdnoreturn string "
    "strings tgmath threads time uchar unistd wchar wctype".split()
)


def export(
    controller: Controller | Loop,
    path: PathLike,
    *,
    overwrite: bool = False,
    precision: str = "double",
) -> None:
    """Write a regional law as one C99 file and its header, whole or not at all.

    The code needs no library, allocates nothing and has no global state. For "law.c" it declares
    `void law_control(const double *y, double t, double *u)`. A `Loop` adds the struct
    `law_memory`, `law_start(memory)` and `law_step(memory, reading, u)`. A law with a rate, a
    move weight or a delay takes `previous` before `u`. One with `targets` or `parameters` is
    written for its own, and
    `law_control_at`, or the memory's `point`, changes them while it runs. With `ahead`,
    `law_control_ahead` and `law_look` take a window of points.

    Args:
        controller: From `solve` with a `Region`, with or without sensors.
        path: Ends in `.c`. Its stem must be a C identifier, and begins every public name.
        overwrite: Replace the two files if they exist.
        precision: "double", or "float" for a processor with no double precision.
    """
    if not isinstance(getattr(controller, "_law", None), RegionLaw):
        raise ValueError(
            "Only a regional law can be exported, with or without sensors. Solve with "
            "Region(starts); one start will do."
        )
    if is_traced(controller) or np.ndim(controller._law.dt):
        raise ValueError("A traced or batched controller cannot be exported. Export each alone.")
    checks.option("precision", precision, _PRECISIONS)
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
    if name.lower() in _SYSTEM_HEADERS:
        raise ValueError(f"{name}.h would clash with a system header. Choose another name.")
    texts = _texts(jax.tree.map(np.asarray, controller), name, precision)
    with writing(source, overwrite) as code, writing(source.with_suffix(".h"), overwrite) as header:
        for file, text in zip((code, header), texts, strict=True):
            file.write(text.encode())
            file.flush()  # A full disk must show before either file takes its place.


def _texts(controller: Controller | Loop, name: str, precision: str) -> tuple[str, str]:
    """Fill in the source and the header, each with the parts that this law needs."""
    law, (real, magic) = controller._law, _PRECISIONS[precision]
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
    fields["motion"] = "".join(_filled("motion.c.in", each.fields) for each in steps)
    fields |= {"name": name, "NAME": name.upper(), "real": precision, "magic": magic}
    fields |= {
        "bits": np.finfo(real).bits,
        "previous": f"const {precision} *previous, " * law.remembers,
        "passed": "previous" if law.remembers else 0,
        "of_previous": f"\n   `previous` is {_PREVIOUS[law.delay > 0]}." * law.remembers,
        "tables": "\n".join(_table(*each, real) for each in tables.items()),
    }

    def filled(kind: str, names: list[str]) -> str:
        texts = {
            each: _filled(f"{each}.{kind}.in", fields) if needed[each] else "" for each in names
        }
        return _filled(f"law.{kind}.in", fields | texts)

    return filled("c", list(needed)), filled("h", ["spline", "loop", "preview"])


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


def _filled(template: str, fields: dict[str, Any]) -> str:
    text = importlib.resources.files(__package__).joinpath(template).read_text()
    return string.Template(text).substitute(fields)
