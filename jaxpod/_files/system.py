"""Recognising a linear system among a file's variables."""

import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._base import checks
from .._problem.model import Model, NotANorm, linear_model
from .paths import PathLike, existing
from .text import read_vector
from .variables import Unreadable, read_variables

_SPELLINGS = {"A": ["A"], "B": ["B"], "E": ["E", "M"], "C": ["C"], "y0": ["y0", "x0"]}
_ROLES = {name.lower(): role for role, names in _SPELLINGS.items() for name in names}


class System(NamedTuple):
    """What `read_system` returns.

    Attributes:
        model: E y' = A y + B u. Its norm is E's if that is positive definite, else Euclidean.
        initial: Shape (n,), or None.
        output: C, shape (p, n), or None.
    """

    model: Model
    initial: np.ndarray | None
    output: np.ndarray | None


def read_system(
    path: PathLike, *, names: Mapping[str, str | None] | None = None, initial: Any = None
) -> System:
    """Read `A`, `B`, and if present `E` or `M`, `C`, and `y0` or `x0`, in either letter case.

    Args:
        path: A `.mat` file (v5 or v7.3), an `.npz` file, or a folder of Matrix Market files.
        names: Other names, such as `{"A": "K"}`. A leading minus negates, as in `"-K"`, and None
            ignores what the file has.
        initial: In place of the file's: a number, a vector, or the path of a text, CSV or `.npy`
            file.
    """
    file = existing(path)
    given: dict[str, str | None] = {}
    for key, name in (names or {}).items():
        checks.option("role", str(key).lower(), _ROLES)
        given[_ROLES[key.lower()]] = name
    if initial is not None:
        given["y0"] = None
    variables = read_variables(file)
    try:
        A, B, E, C, start = (_find(role, variables, given) for role in _SPELLINGS)
        try:
            model = linear_model(A, B, E)
        except NotANorm:
            model = linear_model(A, B, E, scipy.sparse.eye_array(A.shape[0]))
        start = None if start is None else checks.vector("y0", start, model.size)
        C = None if C is None else _output(C, model.size)
    except ValueError as error:
        raise ValueError(f"{file}: {error} Found: {_listing(variables)}.") from None
    if isinstance(initial, str | os.PathLike):
        initial = read_vector(existing(initial), model.size)
    if initial is not None:
        start = checks.vector("The initial state", initial, model.size)
    return System(model, start, C)


def _find(role: str, variables: dict[str, Any], given: dict[str, str | None]) -> Any:
    remedy = f"Name it with --names {role}=NAME, or names={{{role!r}: NAME}} in Python."
    sign, is_needed = 1, role in ("A", "B")
    if role not in given:
        taken = {name.lstrip("-") for name in given.values() if name}
        free = {name: value for name, value in variables.items() if name not in taken}
        matches = _matches(_SPELLINGS[role], free)
    elif name := given[role]:
        sign, name, is_needed = -1 if name.startswith("-") else 1, name.lstrip("-"), True
        matches = [name] if name in variables else _matches([name], variables)
    else:
        matches = []
    if not matches:
        if is_needed:
            raise ValueError(f"There is no {given.get(role) or role}. {remedy}")
        return None
    value = variables[matches[0]]
    if not all(_same(value, variables[other]) for other in matches[1:]):
        raise ValueError(f"{' and '.join(matches)} could each be {role}. {remedy}")
    if isinstance(value, Unreadable):
        raise ValueError(f"{matches[0]} is not a matrix ({value.what}).")
    # To floating point first: negating an unsigned integer would wrap around.
    return sign * value.astype(np.result_type(value.dtype, np.float64))


def _matches(spellings: list[str], variables: dict[str, Any]) -> list[str]:
    """Whole names if there are any, else the ends of names such as `sys.A` and `rail_A`."""
    wanted = {name.lower() for name in spellings}
    has_matrices = any(_size(value) > 1 for value in variables.values())
    # Beside matrices, an `m = 3` or a `c = 0.5` is a parameter, and an `E = []` is absent.
    plausible = [
        name
        for name, value in variables.items()
        if _size(value) > has_matrices
        or (_size(value) and name in spellings)
        or (isinstance(value, Unreadable) and name in spellings)
    ]
    whole = [name for name in plausible if name.lower() in wanted]
    if whole or any(name.lower() == "a" for name in plausible):
        return whole
    return [name for name in plausible if re.split(r"[._-]", name.lower())[-1] in wanted]


def _size(value: Any) -> int:
    return 0 if isinstance(value, Unreadable) else int(np.prod(value.shape))


def _same(first: Any, second: Any) -> bool:
    if not _size(first) or not _size(second) or first.shape != second.shape:
        return False
    first, second = (scipy.sparse.csr_array(each.reshape(1, -1)) for each in (first, second))
    return (first != second).nnz == 0


def _output(C: Any, size: int) -> np.ndarray:
    C = checks.real("C", C)
    if C.shape in [(size,), (size, 1)]:
        return C.reshape(1, size)
    if C.ndim != 2 or C.shape[1] != size:
        raise ValueError(f"C has shape {C.shape}, but needs {size} columns, like A.")
    return C


def _listing(variables: dict[str, Any]) -> str:
    def shown(value: Any) -> str:
        return "not a matrix" if isinstance(value, Unreadable) else "×".join(map(str, value.shape))

    entries = [f"{name} ({shown(value) or 'one number'})" for name, value in variables.items()]
    return ", ".join(entries) or "no matrices"
