"""The initial state, from the system's file, a file of its own, or the caller."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from .._base import checks
from .formats.text import read_vector
from .formats.values import Allowance, Unreadable, size
from .names import SPELLINGS, prefix
from .paths import existing
from .roles import Roles
from .shapes import dense
from .variables import TABLE, kind_of, naming, read_file


def initial_state(roles: Roles, given: Any, free: np.ndarray) -> tuple[Any, list[str]]:
    """The state of the free nodes, or None, and any doubts about it."""
    nodes = list(dict.fromkeys([int(free.sum()), free.size]))
    order = 2 if roles.main == "K" else 1
    sizes = nodes + [2 * count for count in nodes if order == 2]
    name, value = ("y0", roles.value("y0")) if given is None else ("The initial state", given)
    if isinstance(value, str | os.PathLike):
        value = _read(existing(value), sizes)
    velocity = roles.value("v0")
    if value is None and velocity is None:
        return None, []
    if order == 1 and free.all() and given is not None and not isinstance(given, str | os.PathLike):
        return checks.vector(name, given, free.size), []  # It may be traced.

    state = np.zeros(nodes[0]) if value is None else _vector(name, value, sizes)
    if state.size == 1 and (velocity is None or given is not None):
        return np.full(order * nodes[0], state.item()), []
    if order == 1:
        halves = [state]
    elif state.size in nodes or state.size == 1:
        halves = [state, np.zeros(1) if velocity is None else _vector("v0", velocity, nodes)]
    elif velocity is None or given is not None:
        halves = np.split(state, 2)
    else:
        raise ValueError("y0 holds the velocities already. Ignore v0 with --names v0=.")
    dropped = max(
        abs(half[~free]).max(initial=0) if half.size == free.size else 0 for half in halves
    )
    kept = [half[free] if half.size == free.size else half * np.ones(nodes[0]) for half in halves]
    doubts = [
        f"{name} is up to {dropped:g} at the Dirichlet nodes, which are taken to be zero. If they "
        "are held at other values, subtract the steady state."
    ]
    return np.concatenate(kept), doubts if dropped > 1e-6 * abs(state).max() else []


def _vector(name: str, value: Any, sizes: list[int]) -> np.ndarray:
    array = dense(name, value)
    if array.size not in [1, *sizes] or array.ndim > 2 or array.size != max(array.shape, default=1):
        needed = " or ".join(f"({each},)" for each in sizes)
        raise ValueError(f"{name} has shape {array.shape}, but needs shape {needed}.")
    return array.ravel()


def _read(path: Path, sizes: list[int]) -> Any:
    if not path.is_file():
        raise ValueError(f"{path} is not a file. Give the initial state's own file.")
    kind = kind_of(path) or TABLE
    if kind == TABLE:
        with naming(path, kind):
            return read_vector(path, sizes)
    held = read_file(path, kind, Allowance())
    names = [name for name in held if len(held) == 1 or prefix(name, SPELLINGS["y0"]) == ""]
    if len(names) != 1:
        raise ValueError(f"{path} must hold one vector, or one y0 or x0, not {', '.join(held)}.")
    if isinstance(value := held[names[0]], Unreadable) or not size(value):
        raise ValueError(f"{path} holds no vector ({getattr(value, 'what', 'it is empty')}).")
    return value
