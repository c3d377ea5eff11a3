"""The program of the process in which `isolated` parses MATLAB and HDF5 files."""

import contextlib
import os
import pickle
import sys
import warnings
from pathlib import Path

from .values import MOST_NUMBERS, READY, Allowance, Refused, Unreadable, Variables, damaged

# The numbers, a copy of them, and room for Python and the libraries.
_MOST_BYTES = 2 * 8 * MOST_NUMBERS + 1_000_000_000


def main() -> None:
    """For each path, answer with the variables or a refusal, and the allowance that is left."""
    paths, numbers = pickle.load(sys.stdin.buffer)
    allowance = Allowance(numbers)
    warnings.simplefilter("ignore")
    _limit_memory()
    with os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(2, 1)  # What a library prints must not mix with the answers.
        answers.write(READY)
        answers.flush()
        for path in paths:
            pickle.dump((_answer(Path(path), allowance), allowance.numbers), answers, protocol=5)
            answers.flush()


def _limit_memory() -> None:
    """Sizes inside a compressed struct or an HDF5 chunk cannot be seen before they are used."""
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with contextlib.suppress(ValueError, OSError):  # The limit is lower already.
            resource.setrlimit(resource.RLIMIT_AS, (_MOST_BYTES, _MOST_BYTES))


def _answer(path: Path, allowance: Allowance) -> Variables | str:
    try:
        variables = _parse(path, allowance)
    except Refused as error:
        return str(error)
    except MemoryError:
        return (
            f"It is damaged, or beyond the free memory or the limit of {MOST_NUMBERS:,} numbers. "
            "Save only the system, as sparse matrices."
        )
    except Exception as error:
        return damaged("a MATLAB file", f"{type(error).__name__}: {error}")
    # This package has another name here, so its classes cannot be sent.
    return {k: v.what if isinstance(v, Unreadable) else v for k, v in variables.items()}


def _parse(path: Path, allowance: Allowance) -> Variables:
    with path.open("rb") as stream:
        head = stream.read(520)
    # Imported late, since loading both libraries would take longer than most files do.
    if head.startswith(b"\x89HDF") or head.startswith(b"\x89HDF", 512):
        from .hdf5 import read_hdf5

        return read_hdf5(path, allowance)
    from .matlab import read_matlab

    return read_matlab(path, allowance)
