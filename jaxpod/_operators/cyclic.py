"""Sparse solves on a GPU, by block cyclic reduction in pure JAX.

Renumbered to a narrow band, a sparse matrix is block tridiagonal. Eliminating every other block at
once halves it, so a solve is a few batched products for each of log₂(blocks) levels.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from .._base.compiling import compiled
from .._base.memory import fits_in_memory
from .._base.tree import Array, pytree, static
from .matrices import Sparse, narrow_order

_SMALLEST_BLOCK = 16


@pytree
class Band:
    """A numbering that keeps every entry within `block` of the diagonal."""

    equations: Array  # (n,): the row at each position
    position: Array  # (n,): of each unknown
    block: int = static()


def find_band(pattern: Any, mass: Any) -> Band:
    """Blocks do not pivot among themselves, so large mass-matrix entries go on the diagonal."""
    sizes = abs(scipy.sparse.csr_array(mass))
    sizes.eliminate_zeros()
    # SciPy's matching can cycle for ever on weights that differ by round-off, but not on integers.
    sizes.data = 1 + np.rint(8 * np.log(sizes.data.max() / sizes.data))
    equations = np.argsort(min_weight_full_bipartite_matching(sizes)[1])
    order, width = narrow_order(pattern[equations])
    block = max(width, _SMALLEST_BLOCK)
    fits_in_memory(
        f"Factorising {len(order)} unknowns of bandwidth {block}",
        8.0 * len(order) * block,
        "Coarsen the mesh, or remove the rows that couple distant unknowns.",
    )
    return Band(equations[order].astype(np.uint32), np.argsort(order).astype(np.uint32), block)


class _Level(NamedTuple):
    """The odd blocks' equations, and what each even one takes from its two neighbours."""

    inverse: Array
    below: Array
    above: Array
    from_before: Array
    from_after: Array


@pytree
class CyclicReduction:
    band: Band
    levels: list[_Level]
    last: Array  # the inverse of the one block that is left

    def __matmul__(self, vector: Array) -> Array:
        block = self.band.block
        right = jnp.pad(vector[self.band.equations], (0, -vector.size % block))
        right, odds = right.reshape(-1, block, 1), []
        for level in self.levels:
            even, odd = _split(right)
            right = even - level.from_before @ _shifted(odd, 1) - level.from_after @ odd
            odds.append(odd)
        solved = self.last @ right
        for level, odd in zip(self.levels[::-1], odds[::-1], strict=True):
            even = solved[: len(odd)]
            odd = level.inverse @ (odd - level.below @ even - level.above @ _shifted(even, -1))
            solved = jnp.stack([even, odd], axis=1).reshape(-1, block, 1)
        return solved.reshape(-1)[self.band.position]


@compiled()
def factorise(matrix: Sparse, band: Band) -> CyclicReduction:
    below, within, above = _blocks(matrix, band)
    levels = []
    while len(within) > 1:
        within = jnp.concatenate([within, jnp.eye(band.block)[None]][: 1 + len(within) % 2])
        (below, odd_below), (within, odd), (above, odd_above) = map(_split, (below, within, above))
        inverse = jnp.linalg.inv(odd)
        before, after = below @ _shifted(inverse, 1), above @ inverse
        levels.append(_Level(inverse, odd_below, odd_above, before, after))
        within -= before @ _shifted(odd_above, 1) + after @ odd_below
        below, above = -before @ _shifted(odd_below, 1), -after @ odd_above
    return CyclicReduction(band, levels, jnp.linalg.inv(within))


def _blocks(matrix: Sparse, band: Band) -> Array:
    """Shape (3, blocks, block, block): below, on and above the diagonal, padded by an identity."""
    size, block = matrix.values.shape[1], band.block
    rows, padding = np.arange(size)[None], np.arange(size, size + -size % block)
    columns = band.position[matrix.columns[:, band.equations]].astype(jnp.int32)
    side = jnp.clip(1 + columns // block - rows // block, 0, 2)  # Only stored zeros lie beyond.
    blocks = jnp.zeros((3, -(-size // block), block, block))
    blocks = blocks.at[1, -1, padding % block, padding % block].set(1)
    places = side, rows // block, rows % block, columns % block
    return blocks.at[places].add(matrix.values[:, band.equations])


def _split(blocks: Array) -> tuple[Array, Array]:
    padded = jnp.pad(blocks, ((0, len(blocks) % 2), (0, 0), (0, 0)))
    return padded[::2], padded[1::2]


def _shifted(blocks: Array, by: int) -> Array:
    """Entry i is `blocks[i - by]`, or zero beyond the ends."""
    return jnp.pad(blocks, ((1, 1), (0, 0), (0, 0)))[1 - by : len(blocks) + 1 - by]
