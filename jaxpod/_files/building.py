"""The model that a file's matrices make."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .._models.constructors import linear_model, sampled_model
from .._models.model import Model, NotANorm
from .._models.second_order import has_energy_norm, is_norm, second_order_model
from .formats.values import MOST_FILLED


class Built(NamedTuple):
    model: Model
    output: np.ndarray | None
    equation: str
    norm: str


def build(parts: dict[str, Any]) -> Built:
    if "K" in parts:
        return _second_order(parts)
    A, B, E = parts["A"], parts["B"], parts.get("E")
    left, norm = ("", "Euclidean") if E is None else ("E ", "that of E")
    G = parts.get("constraint")
    if "Ts" in parts:
        if G is not None:
            raise ValueError("A sampled system takes no constraint. Give the continuous system.")
        weight = E if E is not None and is_norm(E) else None
        pair = (A, B) if E is None else _explicit(E, A, B)
        model = sampled_model(pair, dt=parts["Ts"], weight=weight)
        equation = f"{left}y+ = A y + B u, sampled every {parts['Ts']:g}"
        return Built(model, parts.get("C"), equation, "Euclidean" if weight is None else norm)
    try:
        model = linear_model(A, B, E, constraint=G)
    except NotANorm:
        model = linear_model(A, B, E, scipy.sparse.eye_array(len(B)), constraint=G)
        norm = "Euclidean, since E is not symmetric positive definite"
    equation = f"{left}y' = A y + B u" + " + G^T p, with G y = 0" * (G is not None)
    return Built(model, parts.get("C"), equation, norm)


def _second_order(parts: dict[str, Any]) -> Built:
    M = parts.get("E")
    D = parts.get("damping")
    K = parts["K"]
    C = parts.get("C")
    outputs = (C, parts.get("Cv")) if C is None or C.shape[1] == K.shape[0] else np.hsplit(C, 2)
    model, output = second_order_model(M, D, K, parts["B"], *outputs)
    terms = ["q''" if M is None else "M q''", *["D q'"] * (D is not None), "K q"]
    norm = "the energy's" if has_energy_norm(M, K) else "Euclidean, since M or K is not definite"
    return Built(model, output, f"{' + '.join(terms)} = B u, with y = (q, q')", norm)


def _explicit(E: Any, A: Any, B: np.ndarray) -> tuple[Any, np.ndarray]:
    """E⁻¹ A and E⁻¹ B, since a sampled model has no mass matrix."""
    E, diagonal = scipy.sparse.csc_array(E), E.diagonal()
    if diagonal.all() and E.count_nonzero() == diagonal.size:
        return scipy.sparse.diags_array(1 / diagonal) @ A, B / diagonal[:, None]
    if len(B) ** 2 > MOST_FILLED:
        raise ValueError(
            f"A sampled system's E⁻¹ A is stored in full, for which the limit is {MOST_FILLED:,} "
            "entries. Lump E, or give the continuous system."
        )
    try:
        factors = scipy.sparse.linalg.splu(E)
    except RuntimeError:
        raise ValueError("E is singular. Eliminate the algebraic unknowns first.") from None
    return factors.solve(A.toarray() if scipy.sparse.issparse(A) else A), factors.solve(B)
