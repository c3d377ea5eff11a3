"""One vector from a text file, as editors and spreadsheets save it."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from .paths import reading

# The separator of cells (None for blanks), and the decimal mark.
_DIALECTS = [(",", "."), (";", "."), (None, "."), (";", ","), (None, ",")]
NUMBER = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)([ed][-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_COMMENT = re.compile(r"%|sep=|#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #DIV/0!


def decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")  # Only the numbers matter, and they are ASCII.


def read_vector(path: Path, size: int) -> np.ndarray:
    """A row or a column of `size` numbers. Headings and a column of row numbers are skipped."""
    if path.suffix.lower() == ".npy":
        with reading(path, "a NumPy array"):
            return np.load(path, allow_pickle=False)
    with reading(path, "a text file"):
        text = decode(path.read_bytes()).replace("−", "-").replace("\x1a", "")
        numbered = enumerate(map(str.strip, text.splitlines()), start=1)
        lines = {number: line for number, line in numbered if line and not _COMMENT.match(line)}
        tables = [_table(list(lines.values()), *dialect) for dialect in _DIALECTS]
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
            f"row or one column of {size}, and nothing else."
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
    heading: list[str] = []
    while len(cells) > 1 and (_is_heading(cells[0]) or cells[0] == ["", "0"]):  # That is pandas.
        heading = cells.pop(0)
    for row in cells:
        while row and not row[-1]:
            row.pop()
    while cells and not cells[-1]:
        cells.pop()
    if mark == ",":
        marked = [cell for row in cells for cell in row if "," in cell]
        is_grouped = len(cells[0] if cells else []) == 1 and all(map(_THOUSANDS.fullmatch, marked))
        if is_grouped or any(cell.endswith(",") for cell in marked):
            return None
        cells = [[cell.translate(str.maketrans(",.", ".,")) for cell in row] for row in cells]
    if len(cells) == 1 and _is_heading(cells[0][:1]):
        cells = [cells[0][1:]]
    is_numeric = all(NUMBER.fullmatch(cell) for row in cells for cell in row)
    if not is_numeric or len(set(map(len, cells))) != 1 or not cells[0]:
        return None
    table = np.array([[float(cell.lower().replace("d", "e")) for cell in row] for row in cells])
    has_only_row_numbers = any(heading[1:]) and table.shape[1] == 1 and _counts(table[:, 0])
    return None if has_only_row_numbers and separator else table


def _is_heading(row: list[str]) -> bool:
    return not any(re.match(r"[-+]?[.,]?\d", cell) or NUMBER.fullmatch(cell) for cell in row)


def _counts(column: np.ndarray) -> bool:
    return len(column) > 2 and column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _vector(table: np.ndarray, size: int) -> np.ndarray | None:
    if table.shape == (size, 2) and _counts(table[:, 0]):
        return table[:, 1]
    return table.ravel() if table.shape in [(size, 1), (1, size)] else None


def _first_fault(lines: dict[int, str]) -> str:
    has_begun = False
    for number, line in lines.items():
        words = re.findall(r'[^\s,;"]+', line)
        has_begun = has_begun or not _is_heading(words[:1])
        faults = [word for word in words if not NUMBER.fullmatch(word)]
        if has_begun and faults:
            return f" (line {number} has {faults[0][:20]!r})"
    return ""
