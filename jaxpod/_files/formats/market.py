"""One Matrix Market file.

SciPy's parser stops at the first character that it does not expect, and so reads 1.5D+02, 1,5 and
the index 1.0 as other numbers. NumPy's reads a number whole or not at all.
"""

import io
import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .cells import NUMBER
from .contents import contents
from .values import Allowance, Refused, from_triplets

_VALUES = {"pattern": 0, "complex": 2, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1}
_MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conj}
_LONGEST_LINE, _MOST_OTHER_LINES = 100_000, 100_000
_EXPONENTS = bytes.maketrans(b"dD", b"ee")


def read_market(path: Path, allowance: Allowance) -> Any:
    data = contents(path)
    for start in range(0, len(data) - _LONGEST_LINE, _LONGEST_LINE):
        if data.find(b"\n", start, start + _LONGEST_LINE) < 0:
            raise ValueError(f"a line has over {_LONGEST_LINE:,} characters")
    stream = io.BytesIO(data)
    layout, field, symmetry, sizes = _header(stream)
    shape, is_sparse = sizes[:2], layout == "coordinate"
    if excess := allowance.excess(shape, sizes[2] if is_sparse else None):
        return excess

    below = int(symmetry == "skew-symmetric")
    triangle = (shape[0] - below) * (shape[0] - below + 1) // 2
    count = sizes[2] if is_sparse else shape[0] * shape[1] if symmetry == "general" else triangle
    table = _entries(data, stream.tell(), _VALUES[field] + 2 * is_sparse, count)
    values = np.ones(count) if field == "pattern" else table[:, -1]
    if field == "complex":
        values = table[:, -2] + 1j * values
    if is_sparse:
        matrix = from_triplets(table[:, 0], table[:, 1], values, shape)
        return matrix if symmetry == "general" else _mirrored(matrix, symmetry)
    if symmetry == "general":
        return values.reshape(shape, order="F")
    lower = np.zeros(shape, values.dtype)
    lower.T[~np.tri(shape[0], k=below - 1, dtype=bool)] = values
    return lower + _MIRRORS[symmetry](np.tril(lower, -1).T)


def _header(stream: io.BytesIO) -> tuple[str, str, str, list[int]]:
    first = itertools.islice(stream, _MOST_OTHER_LINES)
    lines = (line.decode("latin-1").lower() for line in first if line.strip())
    words = next(lines, "").split()
    if len(words) < 5 or words[0].lstrip("%") != "matrixmarket":
        raise ValueError("the first line is no %%MatrixMarket banner")
    layout, field, symmetry = words[2:5]
    is_known = layout == "coordinate" or (layout == "array" and field != "pattern")
    if not is_known or field not in _VALUES or symmetry not in ["general", *_MIRRORS]:
        raise ValueError(f"the banner says {layout} {field} {symmetry}")
    sizes = next(filter(None, (line.partition("%")[0].split() for line in lines)), [])
    if len(sizes) != 2 + (layout == "coordinate") or not all(map(str.isdecimal, sizes)):
        raise ValueError(f"the line of sizes is {' '.join(sizes)[:40]!r}")
    if symmetry != "general" and int(sizes[0]) != int(sizes[1]):
        raise ValueError(f"it is marked {symmetry}, but is not square")
    return layout, field, symmetry, [int(each) for each in sizes]


def _entries(data: bytes, start: int, width: int, count: int) -> np.ndarray:
    if data.count(b"\n", start) > 3 * count + _MOST_OTHER_LINES:
        raise ValueError(f"it is far too long for the {count:,} entries that its header calls for")
    stream = io.BytesIO(data.translate(_EXPONENTS))
    stream.seek(start)
    try:
        with warnings.catch_warnings(action="ignore"):  # NumPy warns of a matrix of no entries.
            table = np.loadtxt(stream, comments="%", ndmin=2, encoding="latin-1")
    except ValueError:
        _refuse_the_faulty_line(data, start, width)
        raise
    if table.size and table.shape[1] != width:
        _refuse_the_faulty_line(data, start, width)
    if len(table) != count:
        raise ValueError(f"it has {len(table):,} entries, and its header calls for {count:,}")
    return table.reshape(count, width)


def _refuse_the_faulty_line(data: bytes, start: int, width: int) -> None:
    stream = io.BytesIO(data)
    stream.seek(start)
    for number, line in enumerate(stream, start=data.count(b"\n", 0, start) + 1):
        words = line.decode("utf-8", "replace").partition("%")[0].split()
        if words and (len(words) != width or not all(map(NUMBER.fullmatch, words))):
            raise Refused(
                f"Line {number} is {' '.join(words)[:40]!r}, but needs {width} number(s), with "
                "decimal points. Correct it, or export the file again."
            )


def _mirrored(matrix: Any, symmetry: str) -> Any:
    rows = matrix.row.astype(np.int64)
    columns = matrix.col.astype(np.int64)
    size = matrix.shape[0]
    off = rows != columns
    has_both = np.isin(rows * size + columns, (columns * size + rows)[off]).any()
    if has_both or (symmetry == "skew-symmetric" and matrix.data[~off].any()):
        raise Refused(
            f"It is marked {symmetry}, but does not hold exactly one triangle. If it holds the "
            "whole matrix, mark it general."
        )
    mirror = _MIRRORS[symmetry](matrix.data[off]), (columns[off], rows[off])
    return matrix + scipy.sparse.coo_array(mirror, shape=matrix.shape)
