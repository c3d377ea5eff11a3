"""Each role's matrix in the shape that the model needs."""

import re
from typing import Any

import numpy as np
import scipy.sparse

from .._base import checks
from .._models.index import checked_constraint
from .formats.values import MOST_FILLED, shown, size
from .names import advice
from .roles import Roles


def shaped(roles: Roles) -> dict[str, Any]:
    """The square matrices stay sparse if they are. A role with no variable is left out."""
    count = _square(roles, roles.main, None).shape[0]
    parts = {role: _square(roles, role, count) for role in ("A", "K", "E", "damping")}
    parts["B"] = _along(roles, "B", [count])
    for role in "C", "Cv":
        # One C may serve the positions and the velocities together.
        is_whole = role == "C" and roles.main == "K" and "Cv" not in roles.found
        if (columns := _along(roles, role, [count, 2 * count][: 1 + is_whole])) is not None:
            parts[role] = columns.T
    if roles.main == "K" and np.shape(parts.get("C", ())) == (count, count) and count > 1:
        _check_c_is_no_damping(roles)
    outputs = parts.get("C", parts.get("Cv"))
    parts["feedthrough"] = _feedthrough(roles, outputs, parts["B"].shape[1])
    parts["constraint"] = _constraint(roles, count)
    parts["Ts"] = _sampling_time(roles)
    return {role: part for role, part in parts.items() if part is not None}


def dense(name: str, value: Any) -> np.ndarray:
    if scipy.sparse.issparse(value) and size(value) > MOST_FILLED:
        raise ValueError(
            f"{name} is {shown(value.shape)} and must be stored in full, for which the limit is "
            f"{MOST_FILLED:,} entries. Use fewer inputs or outputs."
        )
    return np.asarray(checks.real(name, value))


def _square(roles: Roles, role: str, count: int | None) -> Any:
    if (value := roles.value(role)) is None:
        return None
    name = roles.name(role)
    if size(value) == 1:
        value = dense(name, value).reshape(1, 1)
    # A vector is a lumped mass, unless it is the `e` that so many scripts have for other things.
    is_vector = value.shape in [(count,), (count, 1), (1, count)] and count != 1
    if role == "E" and is_vector and (name != "e" or role in roles.given):
        return scipy.sparse.diags_array(dense(name, value).ravel(), format="csr")
    rows = count or (value.shape[0] if value.ndim else 0)
    if value.shape != (rows, rows) or not rows:
        needed = f"needs shape {(count, count)}" if count else "must be a square matrix"
        raise ValueError(
            f"{name} has shape {value.shape}, but as {role} it {needed}. Name another with "
            f"{advice(role)}" + (", or none with an empty name." if count else ".")
        )
    if not scipy.sparse.issparse(value):
        return dense(name, value)
    checks.real(name, value.data)
    return scipy.sparse.csr_array(value)


def _along(roles: Roles, role: str, counts: list[int]) -> np.ndarray | None:
    """B or the transpose of C, with a row for each unknown. A square one is taken as it is."""
    if (value := roles.value(role)) is None:
        return None
    matrix = value.reshape(-1, 1) if value.ndim < 2 else value if role == "B" else value.T
    for each in matrix, matrix.T:
        if each.ndim == 2 and each.shape[0] in counts and size(each):
            return dense(roles.name(role), each)
    raise ValueError(
        f"{roles.name(role)} has shape {value.shape}, but as {role} it needs {counts[0]} "
        f"{'rows' if role == 'B' else 'columns'}, like {roles.name(roles.main)}."
    )


def _constraint(roles: Roles, count: int) -> Any:
    """G, with a column for each unknown."""
    if (value := roles.value("constraint")) is None:
        return None
    matrix = value.reshape(1, -1) if value.ndim < 2 else value
    return checked_constraint(matrix if matrix.shape[1] == count else matrix.T, count)


def _check_c_is_no_damping(roles: Roles) -> None:
    if "damping" not in roles.found and not {"damping", "C"} & roles.given.keys():
        name = roles.name("C")
        raise ValueError(
            f"{name} could be the damping or the output. Choose with {advice('damping', name)}, "
            f"or with C={name}."
        )


def _feedthrough(roles: Roles, outputs: np.ndarray | None, inputs: int) -> np.ndarray | None:
    if (value := roles.value("feedthrough")) is None:
        return None
    name = roles.name("feedthrough")
    if outputs is not None:
        shape = len(outputs), inputs
        if size(value) == 1 and not dense(name, value).any():  # MATLAB's `ss(A, B, C, 0)`
            return np.zeros(shape)
        if value.shape == shape or (value.ndim < 2 and size(value) == max(shape) == np.prod(shape)):
            return dense(name, value).reshape(shape)
        if value.shape == shape[::-1]:
            return dense(name, value).T
        if roles.given.get("feedthrough"):
            raise ValueError(f"{name} is {shown(value.shape)}, but needs to be {shown(shape)}.")
    del roles.found["feedthrough"]  # It is something else, and `doubts` will say so.
    return None


def _sampling_time(roles: Roles) -> float | None:
    if (value := roles.value("Ts")) is None:
        return None
    name = roles.name("Ts")
    if size(value) != 1 or (step := dense(name, value).item()) < 0:
        raise ValueError(
            f"{name} must be one sampling time, or 0 for a continuous system. Save the time "
            f"between samples in it, or ignore it with {advice('Ts', None)}."
        )
    has_sampled_twin = any(re.fullmatch("a_?d|phi", each.lower()) for each in roles.unused())
    if step and (roles.main == "K" or (has_sampled_twin and "Ts" not in roles.given)):
        raise ValueError(
            f"{name} is a sampling time, but {roles.name(roles.main)} seems to be continuous. If "
            f"it is, use {advice('Ts', None)}. Otherwise name the sampled A and B, and Ts={name}."
        )
    return step or None
