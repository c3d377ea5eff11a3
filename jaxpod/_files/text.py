"""One vector from a text file, as editors and spreadsheets save it."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from .paths import reading

# The separator of cells (None for blanks), and the decimal mark.
_DIALECTS = [(",", "."), (";", "."), (None, "."), (";", ","), (None, ",")]
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252")


def read_vector(path: Path, size: int) -> np.ndarray:
    """A row or a column of `size` numbers. A heading and a column of row numbers are skipped."""
    if path.suffix.lower() == ".npy":
        with reading(path, "a NumPy array"):
            return np.load(path, allow_pickle=False)
    with reading(path, "a text file"):
        text = decode(path.read_bytes()).replace("−", "-").replace("\x1a", "")
        lines = [line.strip() for line in text.splitlines()]
        lines = [line for line in lines if line and not line.startswith(("#", "%", "sep="))]
        tables = [_table(lines, *dialect) for dialect in _DIALECTS]
    found = [table for table in tables if table is not None]
    vectors = [vector for table in found if (vector := _vector(table, size)) is not None]
    if vectors and all(np.array_equal(vectors[0], each, equal_nan=True) for each in vectors):
        return vectors[0]
    if vectors:
        raise ValueError(f"The commas in {path} can be read two ways. Use decimal points.")
    if found:
        rows, columns = found[0].shape
        raise ValueError(
            f"{path} holds {rows} row(s) of {columns} number(s), but the initial state needs one "
            f"row or one column of {size}."
        )
    raise ValueError(
        f"{path} is not a table of numbers{_first_fault(lines)}. Give one row or one column of "
        f"{size}, with no gaps and no thousands separators."
    )


def _table(lines: list[str], separator: str | None, mark: str) -> np.ndarray | None:
    rows = (
        [line.split() for line in lines]
        if separator is None
        else csv.reader(lines, delimiter=separator)
    )
    cells = [[cell.strip().strip('"').strip() for cell in row] for row in rows]
    for row in cells:
        while row and not row[-1]:
            row.pop()
    while cells and not cells[-1]:
        cells.pop()
    if mark == ",":
        marked = [cell for row in cells for cell in row if "," in cell]
        if len(cells[0] if cells else []) == 1 and all(map(_THOUSANDS.fullmatch, marked)):
            return None
        cells = [[cell.translate(str.maketrans(",.", ".,")) for cell in row] for row in cells]
    if cells and (_is_heading(cells[0]) or cells[0] == ["", "0"]):  # The second is from pandas.
        cells = cells[1:]
    if len(cells) == 1 and _is_heading(cells[0][:1]):
        cells = [cells[0][1:]]
    is_numeric = all(_NUMBER.fullmatch(cell) for row in cells for cell in row)
    if not is_numeric or len(set(map(len, cells))) != 1 or not cells[0]:
        return None
    return np.array([[float(cell.lower().replace("d", "e")) for cell in row] for row in cells])


def _is_heading(row: list[str]) -> bool:
    return not any(re.match(r"[-+]?[.,]?\d", cell) or _NUMBER.fullmatch(cell) for cell in row)


def _vector(table: np.ndarray, size: int) -> np.ndarray | None:
    counts = size > 2 and table.shape == (size, 2) and table[0, 0] in (0, 1)
    if counts and (np.diff(table[:, 0]) == 1).all():
        return table[:, 1]
    return table.ravel() if table.shape in [(size, 1), (1, size)] else None


def _first_fault(lines: list[str]) -> str:
    words = (word for line in lines[len(lines) > 1 :] for word in re.split(r'[\s,;"]+', line))
    fault = next((word for word in words if word and not _NUMBER.fullmatch(word)), None)
    return "" if fault is None else f" (it has {fault[:20]!r})"
