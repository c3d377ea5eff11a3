"""The Dirichlet nodes that finite-element codes leave in their matrices.

Such a node's rows hold only a diagonal entry, which in the mass matrix is 0 or 1. So do the rows of
many an ordinary unknown, and a node is therefore eliminated only on further evidence.
"""

from typing import Any

import numpy as np
import scipy.sparse

_SQUARE = ("A", "K", "E", "damping")
_REMEDY = "Remove those rows and columns if the nodes are held at zero"


def free_nodes(parts: dict[str, Any]) -> tuple[np.ndarray, list[str]]:
    """Which unknowns to keep, as a mask, and any doubts about them."""
    everything = np.ones(len(parts["B"]), bool)
    if "E" not in parts:
        return everything, []
    main = parts["A"] if "A" in parts else parts["K"]
    in_row, in_column = _couplings(main)
    in_mass_row, in_mass_column = _couplings(parts["E"])
    mass, diagonal = parts["E"].diagonal(), main.diagonal()
    is_alone = ~in_row & ~in_mass_row
    is_algebraic = is_alone & (mass == 0) & (diagonal != 0)
    # A state appended to a mesh, such as an actuator's, acts through A and not through the mass.
    is_replaced = is_alone & (mass == 1) & (in_mass_column | ~in_column) & in_mass_row.any()
    fixed = is_algebraic | is_replaced
    driven = fixed & parts["B"].any(axis=1)
    fixed &= ~driven | is_algebraic | in_mass_column  # Otherwise it is an equation of its own.
    if (driven & is_algebraic).any() and not parts["B"][~fixed].any():
        return everything, []  # A descriptor system, whose inputs set those unknowns.
    if fixed.any() and not fixed.all():
        return _unless_controlled(fixed, parts["B"])
    is_unit_row = ~in_row & in_column & (abs(diagonal) == 1) & ~parts["B"].any(axis=1)
    is_lumped = (mass == 1) & (mass[~is_unit_row] < 1).all() & ~in_mass_row.any()
    if (suspect := is_unit_row & (in_mass_row | is_lumped)).any():
        return everything, [f"{_rows(suspect)} may be Dirichlet nodes, but are kept. {_REMEDY}."]
    return everything, []


def _unless_controlled(fixed: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """An assembled load spills onto the boundary, but a boundary control acts only there."""
    if not (driven := fixed & B.any(axis=1)).any():
        return ~fixed, []
    finding = f"{_rows(driven)} look like Dirichlet nodes, but B is not zero there"
    if B[~fixed].any(axis=0)[B[fixed].any(axis=0)].all():
        return ~fixed, [
            f"{finding}. They are held at zero. If that is right, zero those rows of B."
        ]
    return np.ones_like(fixed), [
        f"{finding}, so no node is eliminated. For a boundary control, eliminate them yourself."
    ]


def restricted(parts: dict[str, Any], free: np.ndarray) -> dict[str, Any]:
    def restrict(role: str, part: Any) -> Any:
        if role in _SQUARE:
            return part[free][:, free]
        if role in ("C", "Cv", "constraint"):
            return part[:, np.tile(free, part.shape[1] // free.size)]
        return part[free] if role == "B" else part

    return parts if free.all() else {role: restrict(role, part) for role, part in parts.items()}


def _couplings(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """Whether each row, and each column, has an entry off the diagonal."""
    entries = matrix != 0
    if scipy.sparse.issparse(entries):
        entries = entries.astype(np.int32)
    on_diagonal = entries.diagonal()
    return entries.sum(axis=1) > on_diagonal, entries.sum(axis=0) > on_diagonal


def _rows(mask: np.ndarray) -> str:
    rows = np.flatnonzero(mask)
    return f"Rows {', '.join(map(str, rows[:4]))}{', …' * (rows.size > 4)} (counted from 0)"
