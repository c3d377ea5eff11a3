"""A table of states from a text file, with the titles, headings and row numbers that people add."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .cells import (
    DIALECTS,
    MOST_TABLE_BYTES,
    THOUSANDS,
    agreed,
    cells_of,
    looks_numeric,
    number_in,
    numbered_lines,
)
from .contents import contents
from .values import Refused

_SAMPLED = 20  # lines at the end, from which the dialect is told
_MISSING = re.compile(r"(?i)n/?a|null|none|[?.]|#.*[!?A]")  # as programs write an empty cell

Rows = dict[int, list[str]]  # the cells of each line, by its number


class StateTable(NamedTuple):
    states: np.ndarray  # (count, size)
    is_by_column: bool
    doubt: str


def read_states(path: Path, size: int) -> StateTable:
    """A state of `size` numbers in each row, or in each column if only that fits."""
    lines = numbered_lines(contents(path, MOST_TABLE_BYTES))
    last, dialects = dict(list(lines.items())[-_SAMPLED:]), [*DIALECTS, (",", ","), ("|", ".")]
    shares = [_numeric_share(_cells(last, separator), mark) for separator, mark in dialects]
    tables, faults = [], []
    for (separator, mark), share in zip(dialects, shares, strict=True):
        try:
            if share == max(shares):
                tables.append(_table(_cells(lines, separator), separator, mark, size))
        except Refused as fault:
            faults.append(fault)
    if not tables:
        raise faults[0]
    tables = [each for each in tables if not each.is_by_column] or tables
    return tables[0]._replace(states=agreed([each.states for each in tables]))


def _cells(lines: dict[int, str], separator: str | None) -> Rows:
    """Without empty rows, or the empty columns that lay out a spreadsheet."""
    rows = {number: cells_of(line, separator) for number, line in lines.items()}
    filled = {number: [k for k, cell in enumerate(row) if cell] for number, row in rows.items()}
    used = sorted(set().union(*filled.values()))
    return {
        number: [rows[number][k] for k in used if k <= places[-1]]
        for number, places in filled.items()
        if places
    }


def _numeric_share(rows: Rows, mark: str) -> float:
    cells = [cell for row in rows.values() for cell in row]
    return sum(math.isfinite(number_in(cell, mark)) for cell in cells) / max(len(cells), 1)


def _table(rows: Rows, separator: str | None, mark: str, size: int) -> StateTable:
    lengths = [len(row) for row in rows.values() if not all(map(_is_word, row))]
    if not lengths:
        raise Refused(f"It holds no numbers. Give one row of {size} for each start.")
    counts = np.bincount(lengths)
    width = len(counts) - 1 - int(counts[::-1].argmax())  # the commonest, or else the longest
    heading: list[str] = []
    for number, row in list(rows.items())[:-1]:
        if not _is_heading(row, width, size):
            break
        heading = rows.pop(number)
    doubt = ""
    if _begins_with_column_numbers(rows, mark):
        heading = rows.pop(number := next(iter(rows)))
        if len(heading) < 3:  # So few may well be a start.
            doubt = f"Line {number} is taken for pandas' headings. If it is a start, write 0.0."
    elif (
        not heading and len(rows) > 1 and (top := next(iter(rows.items())))[1] == _counted(size, 0)
    ):
        has_decimals = any(mark in cell for row in rows.values() for cell in row)
        doubt = has_decimals * (
            f"Line {top[0]} is taken for a start, though it looks like pandas' headings. If it is "
            "those, write the file with header=False."
        )
    if separator and len(heading) == size + (heading[:1] == [""]):  # A last column may be empty.
        width = max(width, len(heading))
    labels = [row[0] for row in rows.values()]
    is_unnamed = len(heading) == width and not heading[0]
    is_index = all(map(_is_word, labels)) or labels in (_counted(len(rows), k) for k in (0, 1))
    has_room = width == size + 1 or (bool(heading) and width != size)
    first = int(is_unnamed or (is_index and has_room))
    table = np.array([_numbers(*each, first, width, mark) for each in rows.items()])
    marked = [cell for row in rows.values() for cell in row if "," in cell] if mark == "," else []
    if separator != ";" and marked and all(map(THOUSANDS.fullmatch, marked)):
        raise Refused(f"{marked[0]} can be read two ways. Use decimal points, and no other marks.")
    if size not in table.shape or not table.size:
        raise Refused(
            f"It holds {len(table)} row(s) of {table.shape[1]} number(s), but a start has {size}. "
            "Give one in each row, with nothing beside it but a row number."
        )
    is_by_column = table.shape[1] != size
    return StateTable(table.T if is_by_column else table, is_by_column, doubt)


def _is_word(cell: str) -> bool:
    """Whether it is no number, not even a mistyped or a missing one."""
    return not looks_numeric(cell) and not _MISSING.fullmatch(cell)


def _is_heading(row: list[str], width: int, size: int) -> bool:
    if all(map(_is_word, row)):
        return True
    # pandas heads its index with a name or with nothing, and its columns with numbers.
    is_numbered, has_index = row[1:] == _counted(len(row) - 1, 0), len(row) == size + 1
    if _is_word(row[0]) and (is_numbered + has_index + (not row[0])) >= 2:
        return True
    words = sum(bool(re.search(r"[^\W\d_]{3}", cell)) for cell in row)
    return len(row) != width and 2 * words >= len(row)  # A title may hold a number too.


def _begins_with_column_numbers(rows: Rows, mark: str) -> bool:
    """As pandas writes them with no index: whole, where it gives every value a decimal mark."""
    first, *others = rows.values()
    cells = (cell for row in others for cell in row[max(len(row) - len(first), 0) :])
    is_whole = (cell.lstrip("-+").isdigit() for cell in cells)
    return first == _counted(len(first), 0) and bool(others) and not any(is_whole)


def _counted(count: int, first: int) -> list[str]:
    return list(map(str, range(first, first + count)))


def _numbers(line: int, row: list[str], first: int, width: int, mark: str) -> np.ndarray:
    if len(row) > width:
        raise Refused(f"Line {line} has {len(row)} cells, but most have {width}. Make them alike.")
    cells = (row + [""] * (width - len(row)))[first:]
    numbers = np.array([number_in(cell, mark) for cell in cells])
    if (faults := ~np.isfinite(numbers)).any():
        cell = cells[column := int(faults.argmax())]
        found = f"has {cell[:20]!r}" if cell else "has an empty cell"
        raise Refused(f"Line {line} {found} in column {first + column + 1}. Give a finite number.")
    return numbers
