"""One Matrix Market file.

SciPy's parser stops at the first character that it does not expect, and so reads both 1.5D+02 and
1,5 as other numbers. The text is therefore checked and tidied first.
"""

import gzip
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from .paths import reading
from .text import NUMBER, decode

_KIND = "a Matrix Market file"
_VALUES = {"pattern": 0, "complex": 2}  # on each line; one for any other field


def has_banner(file: Path) -> bool:
    try:
        return b"%%matrixmarket" in _contents(file, 32).lower()
    except (OSError, EOFError):
        return False


def read_market(file: Path) -> Any:
    """A NumPy array or a SciPy-sparse array."""
    with reading(file, _KIND):
        text = decode(_contents(file)).lower()
        _, _, layout, field, symmetry, _ = text.split(maxsplit=5)
        lines = (line.partition("%")[0].strip() for line in text.splitlines())
        (_, sizes), *entries = (each for each in enumerate(lines, start=1) if each[1])

    width = _VALUES.get(field, 1) + 2 * (layout == "coordinate")
    is_entry = re.compile(r"\s+".join([NUMBER.pattern] * width)).fullmatch
    for number, line in entries:
        if not is_entry(line):
            raise ValueError(
                f"Line {number} of {file} is {line[:40]!r}, but needs {width} number(s), with "
                "decimal points. Correct it, or export the file again."
            )
    body = "".join(f"{line}\n" for _, line in entries).replace("d", "e").replace("+", "")
    head = f"%%MatrixMarket matrix {layout} {field.replace('integer', 'real')} {symmetry}"
    with reading(file, _KIND):
        matrix = scipy.io.mmread(io.BytesIO(f"{head}\n{sizes}\n{body}".encode()), spmatrix=False)
    if symmetry != "general" and not _is_one_triangle(matrix, len(entries), symmetry):
        raise ValueError(
            f"{file} is marked {symmetry}, but does not hold exactly one triangle. If it holds "
            "the whole matrix, mark it general."
        )
    return matrix


def _contents(file: Path, size: int = -1) -> bytes:
    with (gzip.open if file.suffix.lower() == ".gz" else open)(file, "rb") as stream:
        return stream.read(size)


def _is_one_triangle(matrix: Any, stored: int, symmetry: str) -> bool:
    size = matrix.shape[0]
    if isinstance(matrix, np.ndarray):
        return stored == size * (size + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    # SciPy lists the stored entries first, then their mirror images.
    rows, columns = matrix.row[:stored].astype(np.int64), matrix.col[:stored].astype(np.int64)
    return not np.isin(rows * size + columns, (columns * size + rows)[rows != columns]).any()
