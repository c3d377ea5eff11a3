"""Square matrices, dense or sparse, that multiply and solve inside `jit`."""

from collections.abc import Sequence
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._base import checks
from .._base.memory import fits_in_memory, fits_on_host
from .._base.tree import Array, is_traced, pytree

_UNROLLED_ENTRIES = 12
_NEARLY = 1.1  # a pattern that grows by less when it is made symmetric is ordered as if it were


@pytree
class Diagonal:
    values: Array  # (n,)

    def __matmul__(self, vector: Array) -> Array:
        return self.values * vector


@pytree
class Sparse:
    """Rows padded with zeros to one length, so that a product is a few gathers."""

    values: Array  # (entries a row, n)
    columns: Array  # the same shape, unsigned

    def __matmul__(self, vector: Array) -> Array:
        vector = jnp.asarray(vector)

        def add(total: jax.Array, entry: tuple[Array, Array]) -> tuple[jax.Array, None]:
            values, columns = entry
            return total + values * vector.at[columns].get(mode="promise_in_bounds"), None

        # Unrolled, this is one fused loop. A `sum` would store every gathered entry first, which
        # is thirty times slower for an ensemble.
        zero = jnp.zeros(self.values.shape[1], jnp.result_type(self.values, vector))
        return jax.lax.scan(add, zero, (self.values, self.columns), unroll=_UNROLLED_ENTRIES)[0]


Matrix: TypeAlias = Array | Diagonal | Sparse

# Σ coefficient × matrix. The coefficients may be traced while the matrices are SciPy's.
Terms: TypeAlias = Sequence[tuple[Any, Any]]


def apply(matrix: Matrix, vectors: Array) -> Array:
    """`matrix` times every vector along the last axis of `vectors`. NumPy stays NumPy."""
    if isinstance(vectors, np.ndarray) and not is_traced(matrix):
        flat = vectors.reshape(-1, vectors.shape[-1])
        return (to_host(matrix) @ flat.T).T.reshape(vectors.shape)
    if not isinstance(matrix, Diagonal | Sparse):
        return vectors @ matrix.T
    product = matrix.__matmul__
    for _ in range(vectors.ndim - 1):
        product = jax.vmap(product)
    return product(vectors)


def norms(inner: Matrix, vectors: Array) -> np.ndarray:
    """Measure concrete vectors along their last axis, in float64. An overflow is no error."""
    vectors = np.asarray(vectors, float)
    with np.errstate(all="ignore"):
        return np.sqrt(abs(np.sum(vectors * apply(inner, vectors), axis=-1)))


def diagonal(matrix: Matrix) -> Array:
    if isinstance(matrix, Sparse):
        is_on_it = matrix.columns == np.arange(matrix.values.shape[1])[None]
        return (matrix.values * is_on_it).sum(axis=0)
    return matrix.values if isinstance(matrix, Diagonal) else matrix.diagonal()


def square(name: str, value: Any, size: int | None = None) -> Any:
    """A user's square matrix, checked: SciPy CSR if it was sparse, else a dense array."""
    if scipy.sparse.issparse(value):
        matrix = scipy.sparse.csr_array(value)
        checks.real(name, matrix.data)
        matrix = matrix.astype(np.float64)
        matrix.sum_duplicates()
    else:
        matrix = checks.real(name, value)
    shape = matrix.shape
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0 or size not in (None, shape[0]):
        needed = "must be a square matrix" if size is None else f"needs shape {(size, size)}"
        raise ValueError(f"{name} has shape {shape}, but {needed}.")
    return matrix


def symmetrised(name: str, matrix: Any) -> Any:
    """The symmetric part of a matrix that is symmetric up to single-precision round-off."""
    if not is_traced(matrix) and abs(matrix - matrix.T).max() > 1e-6 * abs(matrix).max():
        raise ValueError(f"{name} is not symmetric. If you mean it, pass ({name} + {name}.T) / 2.")
    return (matrix + matrix.T) / 2


def is_singular(matrix: Any) -> bool:
    """Whether a concrete matrix is singular to round-off, whatever the scale of each row."""
    matrix = scipy.sparse.csr_array(matrix)
    scale = abs(matrix).max(axis=1).toarray().ravel()
    if not scale.all():
        return True
    pivots = abs(_pivots(scipy.sparse.diags_array(1 / scale) @ matrix, symmetric=False))
    return bool(pivots.min() <= 1e-13 * pivots.max())


def is_positive_definite(matrix: Any, shift: float) -> bool:
    """Whether `matrix + shift × its diagonal` is, with a zero diagonal entry counted as tiny."""
    matrix = scipy.sparse.csr_array(matrix)
    entries = matrix.diagonal()
    scale = np.where(entries > 0, entries, abs(matrix).max() or 1.0)
    shifted = matrix + scipy.sparse.diags_array(shift * scale)
    return bool((shifted.diagonal() > 0).all() and (_pivots(shifted, symmetric=True) > 0).all())


def _pivots(matrix: Any, symmetric: bool) -> np.ndarray:
    # Without row exchanges, the pivots of a symmetric matrix have its eigenvalues' signs.
    try:
        return lu(matrix, pivoting=0.0 if symmetric else 0.1).U.diagonal()
    except RuntimeError:  # An exactly zero pivot.
        return np.zeros(1)


def lu(matrix: Any, pivoting: float = 0.01) -> Any:
    """SuperLU's factors. A mesh's matrix fills in half as much when ordered as a symmetric one."""
    matrix = scipy.sparse.csc_array(matrix, dtype=np.float64)
    matrix.eliminate_zeros()
    is_saddle = (abs(matrix) + abs(matrix.T)).nnz < _NEARLY * matrix.nnz
    if pivoting and not matrix.diagonal().all() and not is_saddle:
        return scipy.sparse.linalg.splu(matrix)
    options = {"SymmetricMode": True}
    # With that ordering, relaxed supernodes pad an unstructured mesh's factors tenfold with zeros.
    return scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", pivoting, relax=1, options=options)


def narrow_order(pattern: Any) -> tuple[np.ndarray, int]:
    """The narrower of the given numbering and reverse Cuthill-McKee, and its bandwidth."""
    entries = pattern.tocoo()

    def width(order: np.ndarray) -> int:
        position = np.argsort(order)
        return int(abs(position[entries.row] - position[entries.col]).max())

    reordered = reverse_cuthill_mckee((pattern + pattern.T).tocsr(), symmetric_mode=True)
    order = min(np.arange(pattern.shape[0]), reordered, key=width)
    return order, width(order)


def check_factors_fit(pattern: Any) -> None:
    """On 2-D and 3-D meshes, the factors hold about 40 times the square of the bandwidth."""
    size, width = pattern.shape[0], float(narrow_order(pattern)[1])
    fits_on_host(
        f"Factorising {size} unknowns of bandwidth {width:.0f}",
        4 * min(2 * size * width, 40 * width**2 + 30 * size),
        "Coarsen the mesh, or remove the rows that couple distant unknowns.",
    )


def dense(terms: Terms) -> Array:
    return cast(Array, sum(c * (m.toarray() if scipy.sparse.issparse(m) else m) for c, m in terms))


def on_pattern(terms: Terms, pattern: Any) -> Sparse:
    """The sum of `terms`, stored on the nonzeros of the CSR matrix `pattern`."""
    size, lengths = pattern.shape[0], np.diff(pattern.indptr)
    fits_in_memory(
        f"A sparse matrix of {size} rows, the longest with {lengths.max()} entries,",
        6.0 * size * lengths.max(),
        "Move the terms that couple all unknowns to f.",
    )
    rows = np.repeat(np.arange(size), lengths)
    slots = np.arange(pattern.nnz) - pattern.indptr[rows]
    padding = np.minimum(np.arange(size), pattern.shape[1] - 1).astype(np.uint32)
    columns = np.tile(padding, (max(lengths.max(), 1), 1))
    columns[slots, rows] = pattern.indices

    def spread(matrix: Any) -> np.ndarray:
        values = np.zeros(columns.shape)
        if pattern.nnz:
            values[slots, rows] = np.ravel(scipy.sparse.csr_array(matrix)[rows, pattern.indices])
        return values

    return Sparse(cast(Array, sum(c * spread(matrix) for c, matrix in terms)), columns)


def sparse(matrix: Any) -> Sparse:
    """A SciPy matrix, which may be rectangular, on its own pattern."""
    matrix = scipy.sparse.csr_array(matrix)
    return on_pattern([(1.0, matrix)], matrix)


def for_products(matrix: Any) -> Matrix:
    """The cheapest form of a checked matrix that is only ever multiplied by."""
    if not scipy.sparse.issparse(matrix):
        return matrix
    matrix = scipy.sparse.csr_array(matrix)
    if matrix.count_nonzero() == np.count_nonzero(matrix.diagonal()):
        return Diagonal(matrix.diagonal())
    return sparse(matrix)


def simplest(matrix: Matrix) -> Matrix:
    """A dense matrix that is diagonal to round-off, as a `Diagonal`."""
    if not isinstance(matrix, np.ndarray):
        return matrix
    is_diagonal = (
        abs(matrix - np.diag(matrix.diagonal())).max() <= 1e-12 * abs(matrix.diagonal()).min()
    )
    return Diagonal(matrix.diagonal().copy()) if is_diagonal else matrix


def to_host(matrix: Matrix, width: int | None = None) -> Any:
    """A NumPy array or a SciPy-sparse array. A `Sparse` that is not square needs its `width`."""
    if isinstance(matrix, Diagonal):
        return scipy.sparse.diags_array(np.asarray(matrix.values), format="csr")
    if not isinstance(matrix, Sparse):
        return np.asarray(matrix)
    entries, size = matrix.values.shape
    places = np.tile(np.arange(size), entries), np.ravel(matrix.columns).astype(int)
    return scipy.sparse.csr_array((np.ravel(matrix.values), places), shape=(size, width or size))


def to_dense(matrix: Matrix) -> Array:
    return dense([(1.0, to_host(matrix))])
