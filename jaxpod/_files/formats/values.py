"""What a parser returns for a variable, and the limits on it. docs/files.md states them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

MOST_NUMBERS = 150_000_000
MOST_ROWS = 2_000_000  # of a sparse matrix, which costs memory by the row however empty it is
MOST_FILLED = 50_000_000  # entries of a sparse matrix that has to be stored in full
MOST_VARIABLES = 10_000
MOST_DEPTH = 16

READY = b"The parser has started.\n"  # what its process writes first, before it opens any file


class Refused(ValueError):
    """A fault whose cause and remedy are known. The message lacks only the file's name."""


class Unreadable(NamedTuple):
    """A variable that is no matrix. It matters only if the system needs it."""

    what: str


# Each is a NumPy array, a SciPy-sparse array or `Unreadable`. Fields are named `struct.field`.
Variables: TypeAlias = dict[str, Any]

OBJECT = Unreadable("a MATLAB object; save its matrices instead")
NOT_NUMERIC = Unreadable("not numeric")


class Allowance:
    """What one file or folder may still hold. Parsers ask before they allocate."""

    def __init__(self, numbers: int = MOST_NUMBERS) -> None:
        self.numbers, self.variables = numbers, MOST_VARIABLES

    def excess(self, shape: Sequence[int], stored: int | None = None) -> Unreadable | None:
        """Charge for an array, sparse if `stored` is given, or else say why it cannot be read."""
        shape = [int(length) for length in shape]
        if min([*shape, stored or 0]) < 0:
            raise ValueError("a size is negative")
        count = math.prod(shape) if stored is None else int(stored)
        is_long = stored is not None and max(shape) > MOST_ROWS
        if is_long and shape[1:] == [shape[0] ** 2]:  # A quadratic term pays for its pointers.
            is_long, count = False, count + shape[1]
        if is_long:
            limit = f"{MOST_ROWS:,} rows or columns. Coarsen the mesh"
        elif count > self.numbers:
            limit = f"{MOST_NUMBERS:,} numbers in all. Save only the system, as sparse matrices"
        else:
            self.numbers -= count
            return None
        return Unreadable(f"its size is {shown(shape)}, and the limit is {limit}")

    def count_variable(self, depth: int = 0) -> None:
        self.variables -= 1
        if self.variables < 0 or depth > MOST_DEPTH:
            raise Refused(
                f"It is beyond the limit of {MOST_VARIABLES:,} variables, nested {MOST_DEPTH} "
                "deep. Save only the system's matrices."
            )


def numeric(value: Any) -> Any:
    if scipy.sparse.issparse(value):
        value = checked_sparse(value)
        return value.tocoo() if value.shape[1] > MOST_ROWS else value
    is_numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
    return value if is_numeric else NOT_NUMERIC


def checked_sparse(matrix: Any) -> Any:
    """SciPy's compiled routines trust the indices, and crash on one that is out of range."""
    if hasattr(matrix, "indptr"):
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():  # SciPy skips this if the last pointer is zero.
            raise ValueError("the pointers of a sparse matrix decrease")
    return matrix


def from_triplets(rows: Any, columns: Any, values: Any, shape: Sequence[int]) -> Any:
    """A sparse matrix from indices that count from one, and were parsed as real numbers."""
    for indices, length in zip((rows, columns), shape, strict=True):
        if (faults := (indices != np.round(indices)) | (indices < 1) | (indices > length)).any():
            first = int(faults.argmax())
            raise Refused(
                f"Entry {first + 1} has the index {indices[first]:g}, but needs a whole number "
                f"from 1 to {length}. Correct it, or export the file again."
            )
    places = rows.astype(np.int64) - 1, columns.astype(np.int64) - 1
    return scipy.sparse.coo_array((values, places), shape=tuple(shape))


def size(value: Any) -> int:
    return 0 if isinstance(value, Unreadable) else math.prod(value.shape)


def same(first: Any, second: Any) -> bool:
    if not size(first) or not size(second) or first.shape != second.shape:
        return False
    if not scipy.sparse.issparse(first) and not scipy.sparse.issparse(second):
        return np.array_equal(first, second)
    first, second = (scipy.sparse.csr_array(each) for each in (first, second))
    return (first != second).nnz == 0


def shown(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape)) or "one number"


def damaged(kind: str, cause: Any) -> str:
    return f"It is truncated, damaged, or not {kind} ({cause}). Copy or export it again."
