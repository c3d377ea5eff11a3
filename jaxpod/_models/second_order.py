"""M q'' + D q' + K q = B u as a first-order model."""

from typing import Any

import numpy as np
import scipy.sparse

from .._base import checks
from .._operators import matrices
from .constructors import linear_model
from .model import Model


def second_order_model(
    M: Any, D: Any, K: Any, B: Any, position_output: Any = None, velocity_output: Any = None
) -> tuple[Model, np.ndarray | None]:
    """The model of y = (q, q'), and the C of the output Cp q + Cv q', or None with neither.

    M may be None for the identity, and D for no damping. If `has_energy_norm(M, K)`, the norm is
    ‖y‖² = qᵀ K q + q'ᵀ M q', which is twice the energy. Otherwise it is Euclidean.
    """
    checks.concrete("Converting a second-order system", M, D, K, B)
    K = scipy.sparse.csr_array(matrices.square("K", K))
    size = K.shape[0]
    identity = scipy.sparse.eye_array(size, format="csr")
    M = identity if M is None else scipy.sparse.csr_array(matrices.square("M", M, size))
    damping = None if D is None else -scipy.sparse.csr_array(matrices.square("D", D, size))
    forces = np.asarray(checks.real("B", B))
    if forces.ndim not in (1, 2) or len(forces) != size:
        raise ValueError(f"B has shape {forces.shape}, but needs {size} rows, like K.")
    forces = forces.reshape(size, -1)

    def diagonal(*blocks: Any) -> Any:
        return scipy.sparse.block_diag(blocks, format="csr")

    model = linear_model(
        scipy.sparse.block_array([[None, identity], [-K, damping]], format="csr"),
        np.vstack([np.zeros_like(forces), forces]),
        mass=diagonal(identity, M),
        weight=diagonal(K, M) if has_energy_norm(M, K) else diagonal(identity, identity),
    )
    return model, _output(position_output, velocity_output, size)


def has_energy_norm(M: Any, K: Any) -> bool:
    return all(part is None or is_norm(part) for part in (M, K))


def is_norm(matrix: Any) -> bool:
    """Whether it is symmetric positive definite. A beam's K is, with a condition number of 1e12."""
    if scipy.sparse.issparse(matrix):
        matrices.check_factors_fit(scipy.sparse.csr_array(abs(matrix)))
    is_symmetric = abs(matrix - matrix.T).max() <= 1e-6 * abs(matrix).max()
    return bool(is_symmetric) and matrices.is_positive_definite((matrix + matrix.T) / 2, -1e-14)


def _output(position: Any, velocity: Any, size: int) -> np.ndarray | None:
    given = {"The position output": position, "The velocity output": velocity}
    parts = [None if C is None else np.atleast_2d(checks.real(k, C)) for k, C in given.items()]
    shapes = [part.shape for part in parts if part is not None]
    if not shapes:
        return None
    if any(shape != (shapes[0][0], size) for shape in shapes):
        raise ValueError(
            f"The outputs have shapes {shapes}, but need {size} columns, like K, and the same rows."
        )
    return np.hstack([np.zeros(shapes[0]) if part is None else part for part in parts])
