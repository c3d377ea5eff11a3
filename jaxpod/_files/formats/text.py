"""A vector or a matrix from a text file, as editors and spreadsheets save it."""

import contextlib
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .cells import (
    DIALECTS,
    MOST_TABLE_BYTES,
    NUMBER,
    THOUSANDS,
    agreed,
    cells_of,
    is_number,
    looks_numeric,
    number_in,
    numbered_lines,
)
from .contents import contents
from .values import Allowance, Refused

_BYTES_OF_HEADINGS, _BYTES_A_NUMBER = 1_000_000, 100
_MOST_TYPED_BYTES = 200_000  # Trying each dialect is slow, and larger tables come from programs.


def read_vector(path: Path, sizes: Sequence[int]) -> np.ndarray:
    """A row or a column of one of `sizes`. Headings and a column of row numbers are skipped."""
    lines = numbered_lines(contents(path, _BYTES_OF_HEADINGS + _BYTES_A_NUMBER * max(sizes)))
    found, needed = _tables(lines), " or ".join(map(str, sizes))
    for size in sizes:
        if vectors := [each for table in found if (each := _vector(table, size)) is not None]:
            return agreed(vectors)
    if found:
        rows, columns = found[0].shape
        raise Refused(
            f"It holds {rows} row(s) of {columns} number(s), but the initial state needs one "
            f"row or one column of {needed}, and nothing else."
        )
    raise Refused(
        f"It is not a table of numbers{_first_fault(lines)}. Give one row or one column of "
        f"{needed}, with no gaps and no thousands separators."
    )


def read_table(path: Path, allowance: Allowance) -> Any:
    """A matrix, below any title. Under headings, a column might be row numbers or an input."""
    data = contents(path, MOST_TABLE_BYTES)
    if len(data) > _MOST_TYPED_BYTES:
        # With no point anywhere, a comma may be a decimal mark, and then this fails.
        separator = "," if b"," in data and b"." in data else None
        with contextlib.suppress(ValueError):
            table = np.loadtxt(io.BytesIO(data), delimiter=separator, ndmin=2, encoding="latin-1")
            return allowance.excess(table.shape) or _unless_headed(table, data)
    lines = numbered_lines(data)
    while len(lines) > 1 and _is_title(lines[first := next(iter(lines))]):
        del lines[first]
    found, top = _tables(lines), next(iter(lines.values()), "")
    if not found or not re.match(r'"?[-+]?\.?\d', top):
        fault = _first_fault(lines, has_begun=True) or _first_gap(lines)
        raise Refused(f"It is not a table of numbers alone{fault}. Remove headings and gaps.")
    return allowance.excess(found[0].shape) or _unless_headed(agreed(found), data)


def _is_title(line: str) -> bool:
    """Tell whether a line holds a few words in one cell, or nothing but separators."""
    cells = [cell for cell in re.split(r"[,;\t](?! )", line) if cell.strip(' "')]
    return not cells or (
        len(cells) == 1 and bool(re.match(r"\W*(?!nan|inf)[^\W\d]", cells[0], re.I))
    )


def _unless_headed(table: np.ndarray, data: bytes) -> np.ndarray:
    """Refuse a first row of 0, 1, 2, ... above decimals, which is how pandas heads its columns."""
    top = next(iter(numbered_lines(data[:_MOST_TYPED_BYTES]).values()))
    is_counted = len(table) > 1 and table[0, 0] == 0 and _counts(table[0]) and "." not in top
    if is_counted and b"." in data:
        raise Refused(
            "Its first line looks like pandas' headings. Write it with header=False; or, if that "
            "line is a row of the matrix, write its 0 as 0.0."
        )
    return table


def _first_gap(lines: dict[int, str]) -> str:
    """Name the first line with an empty cell, or with another length than most."""
    text = "".join(lines.values())
    separator = next((each for each in ";\t," if each in text), None)
    rows = {number: line.rstrip(",;").split(separator) for number, line in lines.items()}
    width = int(np.median([len(row) for row in rows.values()] or 0).round())
    for number, row in rows.items():
        if not all(cell.strip() for cell in row) or len(row) < width:
            return f" (line {number} has an empty cell)"
        if len(row) > width:
            return f" (line {number} has {len(row)} cells, and most have {width})"
    return ""


def _tables(lines: dict[int, str]) -> list[np.ndarray]:
    tables = (_table(list(lines.values()), *dialect) for dialect in DIALECTS)
    return [table for table in tables if table is not None]


def _table(lines: list[str], separator: str | None, mark: str) -> np.ndarray | None:
    cells = [cells_of(line, separator) for line in lines]
    heading: list[str] = []
    cells.reverse()  # Popping from the front would take quadratic time.
    while len(cells) > 1 and (_is_heading(cells[-1]) or cells[-1] == ["", "0"]):  # That is pandas.
        heading = cells.pop()
    cells.reverse()
    for row in cells:
        while row and not row[-1]:
            row.pop()
    while cells and not cells[-1]:
        cells.pop()
    if mark == ",":
        marked = [cell for row in cells for cell in row if "," in cell]
        is_grouped = len(cells[0] if cells else []) == 1 and all(map(THOUSANDS.fullmatch, marked))
        if is_grouped or any(cell.endswith(",") for cell in marked):
            return None
    if len(cells) == 1 and _is_heading(cells[0][:1]):
        cells = [cells[0][1:]]
    is_numeric = all(is_number(cell, mark) for row in cells for cell in row)
    if not is_numeric or len(set(map(len, cells))) != 1 or not cells[0]:
        return None
    table = np.array([[number_in(cell, mark) for cell in row] for row in cells])
    has_only_row_numbers = any(heading[1:]) and table.shape[1] == 1 and _counts(table[:, 0])
    return None if has_only_row_numbers and separator else table


def _is_heading(row: list[str]) -> bool:
    return not any(map(looks_numeric, row))


def _counts(column: np.ndarray) -> bool:
    return len(column) > 2 and column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _vector(table: np.ndarray, size: int) -> np.ndarray | None:
    if table.shape == (size, 2) and _counts(table[:, 0]):
        return table[:, 1]
    return table.ravel() if table.shape in [(size, 1), (1, size)] else None


def _first_fault(lines: dict[int, str], has_begun: bool = False) -> str:
    """Name the first word that is no finite number, once the numbers have begun."""
    for number, line in lines.items():
        words = re.findall(r'[^\s,;"]+', line)
        has_begun = has_begun or not _is_heading(words[:1])
        faults = [word for word in words if not NUMBER.fullmatch(word) or "n" in word.lower()]
        if has_begun and faults:
            return f" (line {number} has {faults[0][:20]!r})"
    return ""
