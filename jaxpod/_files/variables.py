"""The named arrays in a file, whose format is told from its first bytes."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from .formats.arrays import read_npy, read_npz
from .formats.contents import beginning
from .formats.isolated import read_isolated
from .formats.market import read_market
from .formats.octave import read_octave
from .formats.text import read_table
from .formats.values import Allowance, Refused, Variables, damaged

MATLAB, TABLE, _OCTAVE_BINARY = "a MATLAB file", "a text file", "Octave's binary format"
_NPZ, _NPY, _MARKET = "a NumPy archive", "a NumPy array", "a Matrix Market file"
_OCTAVE, _HDF5 = "an Octave text file", "HDF5"

_SIGNATURES = {
    _NPY: rb"\x93NUMPY",
    _MARKET: rb"(?i)\s*%%?matrixmarket",
    _OCTAVE_BINARY: rb"Octave-1-[LB]",
    _OCTAVE: rb"(?s)\s*(?=[#%]).*?[#%] name: [^\r\n]*\s+[#%] type: ",
    MATLAB: rb"MATLAB \d\.\d MAT-file",
}
_SUFFIXES = {".npz": _NPZ, ".npy": _NPY, ".mat": MATLAB, ".mtx": _MARKET, ".mm": _MARKET}
_SUFFIXES |= dict.fromkeys([".txt", ".csv", ".tsv", ".dat"], TABLE)


def kind_of(path: Path) -> str | None:
    """Octave writes all its formats under any name, and collections name files `model.A`."""
    if not path.is_file():  # A pipe or a device may never end.
        return None
    head = b""
    with contextlib.suppress(ValueError, PermissionError), naming(path, "gzipped"):
        head = beginning(path)
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head):
            return kind
    if head.startswith(b"\x89HDF") and path.suffix.lower() != ".mat":
        return _HDF5
    return _SUFFIXES.get(Path(path.name.lower().removesuffix(".gz")).suffix)


def stem(path: Path) -> str:
    name = Path(path.stem if path.suffix.lower() == ".gz" else path.name)
    return name.stem if name.suffix.lower() in _SUFFIXES else name.name


def read_file(path: Path, kind: str, allowance: Allowance) -> Variables:
    """A format that holds one matrix gives it the empty name."""
    with naming(path, kind):
        if kind == _OCTAVE_BINARY:
            raise Refused(f"It is in {kind}. Save it again with `save -v7`, or with no option.")
        if kind == _HDF5:  # Nothing says whether rows or columns come first.
            raise Refused(
                "It is HDF5, which is read only as a .mat file. If MATLAB or Octave wrote it, "
                "rename it. Otherwise save it with `save -v7` or scipy.io.savemat."
            )
        if kind == MATLAB:
            (result,) = read_isolated([path], allowance)
            if isinstance(result, Refused):
                raise result
            return result
        if kind in (_NPZ, _OCTAVE):
            return (read_npz if kind == _NPZ else read_octave)(path, allowance)
        return {
            "": {_NPY: read_npy, _MARKET: read_market, TABLE: read_table}[kind](path, allowance)
        }


@contextlib.contextmanager
def naming(path: Path, kind: str) -> Iterator[None]:
    """Parsers fail with errors of every type. This makes them one, which names the file."""
    try:
        yield
    except Refused as error:
        raise ValueError(f"{path}: {error}") from None
    except MemoryError:
        raise ValueError(f"{path} does not fit in memory. Save only the system.") from None
    except PermissionError:
        raise
    except Exception as error:
        raise ValueError(f"{path}: {damaged(kind, f'{type(error).__name__}: {error}')}") from error
