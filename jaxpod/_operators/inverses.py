"""The inverses of sparse matrices, bordered or not, inside `jit` and on the host."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._base.devices import on_cpu
from .._base.tree import Array, pytree, static
from . import matrices
from .cyclic import Band, factorise, find_band
from .matrices import Sparse
from .superlu import SuperLU


def band_for(pattern: Any, pivots: Any) -> Band | None:
    """The numbering that a GPU's solver needs, or None on a CPU."""
    return None if on_cpu() else find_band(pattern, pivots)


def inverse_of(matrix: Sparse, band: Band | None) -> Any:
    """The inverse, as something to multiply vectors by."""
    return SuperLU(matrix) if band is None else factorise(matrix, band)


@pytree
class Corner:
    """The leading block of the inverse of a matrix that has `border` more rows and columns."""

    inverse: Any
    border: int = static()

    def __matmul__(self, vector: Array) -> Array:
        return (self.inverse @ jnp.pad(vector, (0, self.border)))[: len(vector)]


def bordered(matrix: Any, rows: Any) -> Any:
    """The saddle-point matrix [[matrix, rowsᵀ], [rows, 0]], in SciPy."""
    if rows is None:
        return scipy.sparse.csr_array(matrix)
    parts = [[scipy.sparse.csr_array(matrix), rows.T], [rows, None]]
    return scipy.sparse.block_array(parts, format="csr")


def scaled_like(matrix: Any, rows: Any) -> Any:
    """Each row at the size of the matrix beside it, so that `bordered` has good diagonal pivots."""
    sizes = abs(scipy.sparse.csr_array(matrix)).sum(axis=1)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    return scipy.sparse.diags_array((abs(rows) @ sizes) / (rows * rows).sum(axis=1)) @ rows


def host_inverse(matrix: Any, size: int | None = None) -> LinearOperator:
    """The inverse of a SciPy matrix in float64, or its leading block of that `size`."""
    factors, size = matrices.lu(matrix), size or matrix.shape[0]

    def solve(right: np.ndarray, transposed: str = "N") -> np.ndarray:
        padded = np.zeros((matrix.shape[0], *right.shape[1:]), order="F")
        padded[:size] = right
        return factors.solve(padded, transposed)[:size]

    def back(right: np.ndarray) -> np.ndarray:
        return solve(right, "T")

    return LinearOperator((size, size), solve, back, solve, float, back)
