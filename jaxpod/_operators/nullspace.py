"""The null spaces of concrete sparse matrices, whatever the units of their rows and columns."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.csgraph import connected_components

ROUND_OFF = 1e-11  # a singular value of a balanced matrix that is below this counts as zero
SINGLE = 1e-6  # and this much may be round-off, in data that has been in single precision
_NOISE = 1e-13  # of the largest entry in the same row or column
_LARGEST_SVD = 256


def left_null_space(matrix: Any, tolerance: float = ROUND_OFF) -> Any:
    """Sparse columns L with Lᵀ matrix = 0. Each lies within one connected block of the matrix."""
    matrix, scales = _balanced(matrix)
    count = matrix.shape[0]
    graph = scipy.sparse.block_array([[None, matrix], [matrix.T, None]])
    labels = connected_components(graph, directed=False)[1][:count]
    is_alone = np.bincount(labels)[labels] == 1
    identity = scipy.sparse.eye_array(count, format="csc")
    found = [identity[:, np.diff(matrix.indptr) == 0]]
    for label in np.unique(labels[~is_alone]):
        rows = np.flatnonzero(labels == label)
        block = matrix[rows]
        vectors = _of_block(block[:, np.unique(block.indices)], tolerance)
        if vectors.size:
            vectors = np.where(abs(vectors) > ROUND_OFF, vectors, 0) * scales[rows, None]
            found.append(identity[:, rows] @ scipy.sparse.csc_array(vectors / abs(vectors).max(0)))
    return scipy.sparse.hstack(found, format="csc")


def pivot_rows(columns: Any) -> np.ndarray:
    """One row for each of a few independent columns, which together make a regular block."""
    if not columns.shape[1]:
        return np.zeros(0, int)
    return scipy.linalg.qr(columns.toarray().T, mode="r", pivoting=True)[1][: columns.shape[1]]


def independent_rows(matrix: Any, tolerance: float) -> np.ndarray:
    """The numbers of some independent rows of a CSR matrix, which imply the others."""
    matrix = without_noise(matrix)
    rows = np.flatnonzero(abs(matrix).sum(axis=1))
    if not rows.size:
        return rows
    return np.delete(rows, pivot_rows(left_null_space(matrix[rows], tolerance)))


def without_noise(matrix: Any) -> Any:
    """The matrix without the round-off that assembly leaves for zeros. Balancing magnifies it."""
    entries = scipy.sparse.coo_array(matrix, copy=True)
    if entries.nnz:
        by_column, by_row = (abs(entries).max(axis=axis).toarray().ravel() for axis in (0, 1))
        beside = np.maximum(by_row[entries.row], by_column[entries.col])
        entries.data[abs(entries.data) < _NOISE * beside] = 0
    return entries.tocsr()


def clean_product(*factors: Any) -> Any:
    """A product of sparse matrices, with exact zeros where its terms cancel."""
    product, terms = factors[0], abs(factors[0])
    for factor in factors[1:]:
        product, terms = product @ factor, terms @ abs(factor)
    return scipy.sparse.csr_array(product.multiply(abs(product) > ROUND_OFF * terms))


def _balanced(matrix: Any) -> tuple[Any, np.ndarray]:
    """The matrix with entries up to one in each row and column (Ruiz), and its rows' factors."""
    matrix = scipy.sparse.csr_array(matrix, dtype=float, copy=True)
    matrix.eliminate_zeros()
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    scales = np.ones(matrix.shape[0])
    for _ in range(8):
        by_row, by_column = (np.zeros(length) for length in matrix.shape)
        np.maximum.at(by_row, rows, abs(matrix.data))
        np.maximum.at(by_column, matrix.indices, abs(matrix.data))
        matrix.data /= np.sqrt(by_row[rows] * by_column[matrix.indices])
        scales /= np.sqrt(np.where(by_row > 0, by_row, 1))
    return matrix, scales


def _of_block(block: Any, tolerance: float) -> np.ndarray:
    """Orthonormal columns: by SVD, or for a large block by inverse iteration."""
    rows, columns = block.shape
    if max(rows, columns) <= _LARGEST_SVD:
        return scipy.linalg.null_space(block.toarray().T, tolerance)
    # Its inverse's first block is δ (δ² + block blockᵀ)⁻¹, and nothing is squared to get it.
    above, below = (tolerance / 10 * scipy.sparse.eye_array(each) for each in block.shape)
    regular = scipy.sparse.block_array([[above, block], [block.T, -below]], format="csc")
    solve, count = scipy.sparse.linalg.splu(regular).solve, 2
    while True:
        vectors = np.random.default_rng(0).standard_normal((rows, min(count, rows)))
        for _ in range(3):
            vectors = np.linalg.qr(solve(np.pad(vectors, ((0, columns), (0, 0))))[:rows])[0]
        _, values, mixes = np.linalg.svd(np.linalg.qr(block.T @ vectors, mode="r"))
        rank = np.sum(values > tolerance)
        if rank or count >= rows:
            return vectors @ mixes[rank:].T
        count *= 4


def without_units(matrix: Any) -> Any:
    """Scale rows and columns so that the entries' logarithms are least (Curtis and Reid, 1972).

    Unlike a balance of the largest entries, that gives one result whatever the units were.
    """
    entries = scipy.sparse.coo_array(matrix, dtype=float, copy=True)
    entries.eliminate_zeros()
    identity = scipy.sparse.eye_array(sum(matrix.shape), format="csr")
    sums = identity[entries.row] + identity[matrix.shape[0] + entries.col]
    normal = (sums.T @ sums + ROUND_OFF * identity).tocsc()
    logarithms = scipy.sparse.linalg.spsolve(normal, sums.T @ np.log(abs(entries.data)))
    entries.data /= np.exp(sums @ logarithms)
    return entries.tocsr()
