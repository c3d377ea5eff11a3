"""Parsing MATLAB and HDF5 files in another process.

Both parsers are compiled code that trusts the file: one wrong byte can crash them, or send them
into an infinite_problem loop. No check short of a second parser would find every such byte.
"""

import io
import os
import pickle
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from .values import READY, Allowance, Refused, Unreadable, Variables, damaged

_SECONDS, _BYTES_A_SECOND = 60, 1_000_000
_NAMES = "python", "pypy"  # Any other program is not run, since it might do anything.

# The folder of this package is on the path only for a moment, so its neighbours shadow nothing.
_PROGRAM = """
import sys
sys.path[:] = sys.argv[1:]
import formats
del sys.path[0]
from formats.worker import main
main()
"""


def read_isolated(paths: Sequence[Path], allowance: Allowance) -> list[Variables | Refused]:
    """The variables of each file, or why it has none. One process serves all, unless it dies."""
    results: list[Variables | Refused] = []
    while remaining := paths[len(results) :]:
        output, ending = _run(remaining, allowance)
        if READY not in output:
            return results + [Refused(_not_started(ending))] * len(remaining)
        answers = io.BytesIO(output.partition(READY)[2])  # A wrapper may print before Python does.
        for _ in remaining:
            try:
                answer, allowance.numbers = pickle.load(answers)  # the worker's, not the file's
            except (EOFError, pickle.UnpicklingError):
                results.append(Refused(damaged("a MATLAB file", ending)))
                break
            if isinstance(answer, str):
                results.append(Refused(answer))
            else:
                results.append(
                    {k: Unreadable(v) if isinstance(v, str) else v for k, v in answer.items()}
                )
    return results


def _not_started(cause: str) -> str:
    return (
        f"The parser of MATLAB files could not start ({cause}). It needs a second Python process. "
        "Set sys.executable to this environment's Python, or save the matrices with numpy.savez."
    )


def _interpreter() -> str | None:
    """In a program that embeds Python, `sys.executable` is empty, or is that program itself."""
    version = "{}.{}".format(*sys.version_info)
    own = [] if getattr(sys, "frozen", False) else [sys.executable or ""]
    places = f"bin/python{version}", "Scripts/python.exe", "python.exe"
    beside = [
        Path(root, place) for root in (sys.exec_prefix, sys.base_exec_prefix) for place in places
    ]
    named = (path for path in [*map(Path, own), *beside] if path.name.lower().startswith(_NAMES))
    return next((str(path) for path in named if path.is_file() and os.access(path, os.X_OK)), None)


def _run(paths: Sequence[Path], allowance: Allowance) -> tuple[bytes, str]:
    """What the worker wrote, and how it ended."""
    seconds = _SECONDS + sum(path.stat().st_size for path in paths) // _BYTES_A_SECOND
    if (python := _interpreter()) is None:
        return b"", f"sys.executable is {sys.executable!r}, and no Python was found beside it"
    try:
        done = subprocess.run(
            [python, "-c", _PROGRAM, str(Path(__file__).parents[1]), *map(str, sys.path)],
            input=pickle.dumps(([str(path) for path in paths], allowance.numbers)),
            capture_output=True,
            timeout=seconds,
            # Each thread of the linear algebra reserves memory, which counts against the cap.
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        )
    except subprocess.TimeoutExpired as error:
        return error.stdout or b"", f"the parser passed its limit of {seconds} seconds"
    except OSError as error:
        return b"", str(error)
    last_words = done.stderr.decode(errors="replace").strip().splitlines()[-1:]
    return done.stdout, ": ".join([f"the parser ended with status {done.returncode}", *last_words])
