"""`export`: a regional law as C, or as an FMU."""

import re
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from .._base import checks
from .._base.tree import is_traced
from .._files.paths import PathLike, as_path, writing
from .._laws.controller import Controller
from .._laws.loop import Loop
from .._laws.region import RegionLaw
from .fmu import Ports, write_fmu
from .source import PRECISIONS, texts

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
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
) -> None:
    """Write a regional law as one C99 file and its header, or as an FMU, whole or not at all.

    The code needs no library, allocates nothing and has no global state. For "law.c" it declares
    `void law_control(const double *y, double t, double *u)`. A `Loop` adds the struct
    `law_memory`, `law_start(memory)` and `law_step(memory, reading, u)`. A law with a rate, a
    move weight or a delay takes `previous` before `u`. One with `targets` or `parameters` is
    written for its own, and
    `law_control_at`, or the memory's `point`, changes them while it runs. With `ahead`,
    `law_control_ahead` and `law_look` take a window of points.

    An FMU is that code for co-simulation in FMI 2.0, with a binary if there is a C compiler.

    Args:
        controller: From `solve` with a `Region`, with or without sensors.
        path: Ends in `.fmu`; or in `.c`, after a C identifier that begins every public name.
        overwrite: Replace the files if they exist.
        precision: "double", or "float" for a processor with no double precision.
        inputs: For an FMU: the names of the state's entries or the readings, and then perhaps of
            the set-points and the parameters. By default "y[0]" and so on.
        outputs: Likewise, of the controls.
    """
    if not isinstance(getattr(controller, "_law", None), RegionLaw):
        raise ValueError(
            "Only a regional law can be exported, with or without sensors. Solve with "
            "Region(starts); one start will do."
        )
    if is_traced(controller) or np.ndim(controller._law.dt):
        raise ValueError("A traced or batched controller cannot be exported. Export each alone.")
    checks.option("precision", precision, PRECISIONS)
    source, controller = as_path(path), jax.tree.map(np.asarray, controller)
    if source.suffix.lower() == ".fmu":
        write_fmu(controller, source, overwrite, precision, Ports.of(controller, inputs, outputs))
    elif inputs is not None or outputs is not None:
        raise ValueError("inputs and outputs name an FMU's variables. End the path in .fmu.")
    else:
        _write_c(controller, source, overwrite, precision)


def _write_c(controller: Controller | Loop, source: Path, overwrite: bool, precision: str) -> None:
    name = source.stem
    if (
        source.suffix != ".c"
        or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name)
        or name in _KEYWORDS
    ):
        raise ValueError(
            f"{source.name} must be a C identifier and then .c, such as law.c: ASCII letters, "
            "digits and underscores, with no digit first. Or end it in .fmu."
        )
    if name.lower() in _SYSTEM_HEADERS:
        raise ValueError(f"{name}.h would clash with a system header. Choose another name.")
    both = texts(controller, name, precision)
    with writing(source, overwrite) as code, writing(source.with_suffix(".h"), overwrite) as header:
        for file, text in zip((code, header), both, strict=True):
            file.write(text.encode())
            file.flush()  # A full disk must show before either file takes its place.
