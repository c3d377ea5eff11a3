"""The lines of a text file, their cells, and the numbers in those, in any dialect of CSV."""

import csv
import math
import re

import numpy as np

from .values import Refused

MOST_TABLE_BYTES = 50_000_000
# The separator of cells (None for blanks), and the decimal mark.
DIALECTS = [(",", "."), (";", "."), (None, "."), (";", ","), (None, ",")]
NUMBER = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)([ed][-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_COMMENT = re.compile(r"%|sep=|#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #DIV/0!


def numbered_lines(data: bytes) -> dict[int, str]:
    """Each line that is neither empty nor a comment, by its number."""
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")  # Only the numbers matter, and they are ASCII.
    numbered = enumerate(map(str.strip, text.replace("−", "-").splitlines()), start=1)
    return {number: line for number, line in numbered if line and not _COMMENT.match(line)}


def cells_of(line: str, separator: str | None) -> list[str]:
    """Split a line, and strip each cell of its blanks and quotes."""
    cells = line.split(separator)
    if separator is not None and '"' in line and len(cells) > 1:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:  # A long row is one huge cell in the wrong dialect.
            cells = [line]
    return [cell.strip(' \t\xa0"') for cell in cells]


def is_number(cell: str, mark: str) -> bool:
    """Tell whether a cell is a number with this decimal mark. It need not be finite."""
    return bool(NUMBER.fullmatch(_with_points(cell, mark)))


def number_in(cell: str, mark: str) -> float:
    """Read a cell, as NaN if it is no number."""
    plain = _with_points(cell, mark)
    return float(plain.lower().replace("d", "e")) if NUMBER.fullmatch(plain) else math.nan


def _with_points(cell: str, mark: str) -> str:
    return cell if mark == "." else cell.replace(".", "?").replace(",", ".")


def looks_numeric(cell: str) -> bool:
    """Tell whether a cell was meant as a number, though it may be mistyped."""
    return bool(re.match(r"[-+]?[.,]?\d", cell) or NUMBER.fullmatch(cell))


def agreed(readings: list[np.ndarray]) -> np.ndarray:
    """Give the one table that every dialect has read, or refuse to choose."""
    if not all(np.array_equal(readings[0], each, equal_nan=True) for each in readings):
        raise Refused("Its commas can be read two ways. Use decimal points, and blanks between.")
    return readings[0]
