"""NumPy's `.npy` and `.npz` files, and the `.npz` of `scipy.sparse.save_npz`."""

import io
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from .values import NOT_NUMERIC, Allowance, Refused, Unreadable, Variables, checked_sparse

_LONGEST_HEADER = 16_384
_PICKLED = Unreadable("pickled; save a sparse matrix in .mat or .mtx, or with save_npz, instead")


def read_npy(path: Path, allowance: Allowance) -> Any:
    with path.open("rb") as stream:
        value = _array(stream, path.stat().st_size, allowance)
    return NOT_NUMERIC if _is_word(value) else value


def read_npz(path: Path, allowance: Allowance) -> Variables:
    """The one matrix of `save_npz` has the empty name."""
    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            allowance.count_variable()
            # Python unpacks the other methods in one piece, however large that is.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise Refused("It is not compressed as NumPy does it. Save it with numpy.savez.")
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as stream:
                is_array = name != member.filename
                value = _array(stream, member.file_size, allowance) if is_array else NOT_NUMERIC
            variables[name] = value
    if {"format", "shape", "data"} <= variables.keys():
        return {"": _sparse(variables, allowance)}
    return {name: NOT_NUMERIC if _is_word(each) else each for name, each in variables.items()}


def declared(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype, int]:
    """The shape and type in a `.npy` header, and where the data begins. It rewinds the stream."""
    head = io.BytesIO(stream.read(_LONGEST_HEADER))
    is_first = npy.read_magic(head) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(head)
    stream.seek(0)
    return shape, dtype, head.tell()


def _array(stream: IO[bytes], length: int, allowance: Allowance) -> Any:
    shape, dtype, start = declared(stream)
    if dtype.hasobject:
        return _PICKLED
    is_format_name = dtype.kind in "SU" and not shape and dtype.itemsize <= 12
    if dtype.kind not in "biufc" and not is_format_name:
        return NOT_NUMERIC
    if excess := allowance.excess(shape):
        return excess
    if start + int(np.prod(shape)) * dtype.itemsize != length:
        raise ValueError(f"its length does not suit an array of shape {shape}")
    return npy.read_array(stream, allow_pickle=False)


def _is_word(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "SU"


def _sparse(parts: Variables, allowance: Allowance) -> Any:
    """As `load_npz` does it, but from arrays whose sizes have been checked."""
    for name in parts.keys() - {"format"}:
        if isinstance(parts[name], Unreadable):
            return parts[name]
    shape, data = tuple(int(length) for length in parts["shape"]), parts["data"]
    if excess := allowance.excess(shape, 0):
        return excess
    layout = parts["format"].astype(str).item()
    arrays: tuple[Any, ...]
    if layout in ("csr", "csc", "bsr"):
        arrays = data, parts["indices"], parts["indptr"]
    elif layout == "coo":
        arrays = data, tuple(parts["coords"] if "coords" in parts else (parts["row"], parts["col"]))
    elif layout == "dia" and (abs(parts["offsets"].astype(float)) <= max(shape)).all():
        arrays = data, parts["offsets"]
    else:
        raise ValueError(f"it is no sparse matrix of the format {layout!r}")
    matrix = checked_sparse(getattr(scipy.sparse, f"{layout}_array")(arrays, shape=shape))
    return matrix.tocoo() if len(shape) == 2 else allowance.excess(shape) or matrix.toarray()
