"""A direct sparse solver in pure JAX.

Renumbered to a narrow band, a sparse matrix is block tridiagonal. Its block LU factors take
n × bandwidth numbers, and a solve is two scans of small dense products. Unlike a call to SuperLU,
that stays on the device, batches over an ensemble, and has derivatives.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._base import checks
from .._base.tree import Array, pytree, static
from .matrices import Sparse

_SMALLEST_BLOCK = 16


@pytree
class Band:
    """A numbering of the unknowns that keeps every entry within `block` of the diagonal."""

    order: Array  # (n,): the unknown at each position
    position: Array  # (n,): the inverse of `order`
    block: int = static()


def find_band(pattern: Any) -> Band:
    """The narrower of the given numbering and reverse Cuthill-McKee."""
    size, entries = pattern.shape[0], pattern.tocoo()

    def width(order: np.ndarray) -> int:
        position = np.argsort(order)
        return int(abs(position[entries.row] - position[entries.col]).max())

    reordered = reverse_cuthill_mckee((pattern + pattern.T).tocsr(), symmetric_mode=True)
    order = min(np.arange(size), reordered, key=width)
    block = max(width(order), _SMALLEST_BLOCK)
    checks.fits_in_memory(
        f"Factorising {size} unknowns of bandwidth {block}",
        3.0 * size * block,
        "Coarsen the mesh, or remove the rows that couple distant unknowns.",
    )
    return Band(order.astype(np.uint32), np.argsort(order).astype(np.uint32), block)


@pytree
class BandedInverse:
    band: Band
    pivots: Array  # (blocks, block, block): the inverses of the Schur complements
    below: Sparse  # each block row's coupling to the block before it
    above: Sparse  # and to the block after it

    def __matmul__(self, vector: Array) -> Array:
        blocks, block, _ = self.pivots.shape
        padding = blocks * block - vector.size
        right = jnp.pad(vector[self.band.order], (0, padding)).reshape(blocks, block)

        def eliminate(before: Array, row: tuple[Array, Sparse, Array]) -> tuple[Array, Array]:
            pivot, below, part = row
            return (pivot @ (part - below @ before),) * 2

        def substitute(after: Array, row: tuple[Array, Sparse, Array]) -> tuple[Array, Array]:
            pivot, above, part = row
            return (part - pivot @ (above @ after),) * 2

        zero = jnp.zeros_like(right[0])
        _, partial = jax.lax.scan(eliminate, zero, (self.pivots, self.below, right))
        _, solved = jax.lax.scan(substitute, zero, (self.pivots, self.above, partial), reverse=True)
        return solved.reshape(-1)[self.band.position]


def factorise(matrix: Sparse, band: Band) -> BandedInverse:
    entries, size = matrix.values.shape
    block, blocks = band.block, -(-size // band.block)

    def by_block(array: Array) -> Array:
        padded = jnp.pad(array[:, band.order], ((0, 0), (0, blocks * block - size)))
        return padded.reshape(entries, blocks, block).swapaxes(0, 1)

    values = by_block(matrix.values)
    columns = by_block(band.position[matrix.columns]).astype(jnp.int32)
    offset = columns // block - jnp.arange(blocks, dtype=jnp.int32)[:, None, None]
    below, within, above = (
        Sparse(jnp.where(offset == side, values, 0), (columns % block).astype(jnp.uint32))
        for side in (-1, 0, 1)
    )
    is_padding = (jnp.arange(blocks * block) >= size).reshape(blocks, block)

    def filled(part: Sparse) -> Array:
        return jnp.zeros((block, block)).at[jnp.arange(block)[None], part.columns].add(part.values)

    def eliminate(carried: Array, row: tuple[Sparse, Sparse, Sparse, Array]) -> tuple[Array, Array]:
        below, within, above, is_padding = row
        schur = filled(within) + jnp.diag(is_padding.astype(float)) - filled(below) @ carried
        pivot = jnp.linalg.inv(schur)
        return pivot @ filled(above), pivot

    start = jnp.zeros((block, block))
    _, pivots = jax.lax.scan(eliminate, start, (below, within, above, is_padding))
    return BandedInverse(band, pivots, below, above)
