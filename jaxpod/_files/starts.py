"""Sample starts, from a file that holds one matrix."""

import numpy as np

from .._base import checks
from .formats.rows import read_states
from .formats.values import Allowance, Unreadable
from .paths import PathLike, existing
from .shapes import dense
from .variables import TABLE, kind_of, naming, read_file


def read_starts(path: PathLike, size: int) -> np.ndarray:
    """Shape (count, size), from rows, or from columns if only those fit."""
    file = existing(path)
    if not file.is_file():
        raise ValueError(f"{file} is not a file. Give a .npy, .mat or CSV file of starts.")
    if (kind := kind_of(file) or TABLE) == TABLE:
        with naming(file, kind):
            table = read_states(file, size)
        if table.doubt:
            checks.warn(f"{file}: {table.doubt}")
        return checks.rows(f"The matrix in {file}", table.states, size)
    held = read_file(file, kind, Allowance())
    names = [name for name in held if len(held) == 1 or name.lower() == "starts"]
    if len(names) != 1:
        raise ValueError(
            f"{file} must hold one matrix, or one named starts, not {', '.join(held)}."
        )
    if isinstance(value := held[names[0]], Unreadable):
        raise ValueError(f"{file} holds no matrix of starts ({value.what}).")
    starts = dense(f"The matrix in {file}", value)
    is_by_column = starts.ndim == 2 and starts.shape[1] != size == len(starts)
    return checks.rows(f"The matrix in {file}", starts.T if is_by_column else starts, size)
