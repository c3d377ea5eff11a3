"""One time level of the value function: a quadratic, plus a table of the remainder.

A value function is a narrow valley, and interpolating it adds an error of order Δx² at every
step. The quadratic takes the valley, so that only the small remainder is interpolated. It also
extrapolates beyond the grid, and into coordinates that the table is too costly to cover.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._base.tree import Array, cached_arrays, pytree, small_product
from ._grid import Point, interpolate, node

# The fit favours the middle of the box, by a Gaussian of this deviation.
_SPREAD = 1 / 3
FEW_NODES = 2000  # So few go with the probes: a loop of their own would cost more to compile.


@pytree
class Value:
    quadratic: Array  # (1 + size, 1 + size), symmetric, acting on (1, x)
    table: Array  # one axis for each of the leading coordinates

    def __call__(self, x: Point) -> Array:
        return form(self.quadratic, x) + self.remainder(x)

    def remainder(self, x: Point) -> Array:
        return interpolate(self.table, x[: self.table.ndim])


class GridShape(NamedTuple):
    """How values are stored."""

    size: int  # coordinates
    shape: tuple[int, ...]  # of the table
    quadratic: bool = True  # False is plain multilinear interpolation


def affine(matrix: Array, x: Point) -> Point:
    """`matrix` times (1, x). Coordinates missing from the end of x are zero."""
    if isinstance(x, tuple):
        return tuple(sum((row[1 + j] * each for j, each in enumerate(x)), row[0]) for row in matrix)
    return matrix[:, 0] + small_product(matrix[:, 1 : 1 + len(x)], x)


def form(matrix: Array, x: Point) -> Array:
    """The symmetric `matrix` as a quadratic form in (1, x), with missing coordinates zero."""
    if not isinstance(x, tuple):
        inner = matrix[1 : 1 + len(x)]
        return matrix[0, 0] + jnp.sum(x * (inner[:, 0] + cast(Array, affine(inner, x))))
    total = matrix[0, 0]
    for i, each in enumerate(x, start=1):
        (earlier,) = affine(matrix[i : i + 1], x[: i - 1])
        total = total + each * (2 * earlier + matrix[i, i] * each)
    return total


def fit(function: Callable[[Point], Array], layout: GridShape, over: Callable[..., Array]) -> Value:
    """Store a function of one state. `over(f, points)` maps f along the last axis of `points`."""
    size, rank = layout.size, len(layout.shape)
    values, probed = _sampled(function, layout, over)
    if not layout.quadratic:
        return Value(jnp.zeros((1 + size, 1 + size)), values)

    quadratic = _fit_on_grid(values)
    if probed is not None:
        cross, trailing = _fit_off_grid(probed, rank, size - rank)
        quadratic = jnp.block([[quadratic, cross], [cross.T, trailing]])
    quadratic = jnp.asarray(quadratic).at[1:, 1:].set(_convex_part(quadratic[1:, 1:]))
    axes = np.meshgrid(*[np.linspace(-1, 1, n) for n in layout.shape], indexing="ij", sparse=True)
    return Value(quadratic, values - form(quadratic, tuple(axes)))


def _sampled(
    function: Callable[[Point], Array], layout: GridShape, over: Callable[..., Array]
) -> tuple[Array, Array | None]:
    """The function at the nodes; and at the probes, if there are coordinates off the grid."""
    shape, extra = layout.shape, layout.size - len(layout.shape)
    count = math.prod(shape)
    probes = _probes(len(shape), extra)[0] if extra and layout.quadratic else None
    if probes is not None and count <= FEW_NODES:
        nodes = jnp.indices(shape).reshape(-1, count) * 2 / (np.array(shape)[:, None] - 1.0) - 1
        values = over(function, jnp.hstack([jnp.pad(nodes, ((0, extra), (0, 0))), probes]))
        return values[:count].reshape(shape), values[count:]
    values = over(lambda index: function(node(index, shape)), jnp.arange(count, dtype=jnp.int32))
    return values.reshape(shape), None if probes is None else over(function, probes)


def _convex_part(matrix: Array) -> Array:
    """Without its negative eigenvalues, which would draw the state out of the grid for ever.

    Written so that its derivative is right, and finite where eigenvalues repeat.
    """
    spectrum, axes = jnp.linalg.eigh(jax.lax.stop_gradient(matrix))
    kept = jnp.maximum(spectrum, 0)
    sizes = jnp.abs(spectrum) + jnp.finfo(matrix.dtype).tiny
    share = (kept[:, None] + kept[None]) / (sizes[:, None] + sizes[None])
    return axes @ (share * (axes.T @ matrix @ axes)) @ axes.T


def _fit_on_grid(values: Array) -> Array:
    """Weighted least squares. On a product grid it is a projection on orthogonal polynomials."""
    rank, moments, variances = values.ndim, values.reshape(-1), []
    for nodes in values.shape:
        x = np.linspace(-1, 1, nodes)
        weights = np.exp(-0.5 * (x / _SPREAD) ** 2)
        weights /= weights.sum()
        variances.append(weights @ x**2)
        basis = np.stack([x**0, x, x**2 - variances[-1]])
        dual = weights * basis / (basis**2 @ weights)[:, None]
        moments = moments.reshape(nodes, -1).T @ dual.T

    # Entry (i, j) multiplies the product of the i-th and j-th of (1, x).
    digit = np.append(0, 3 ** np.arange(rank)[::-1])
    matrix = moments.reshape(-1)[digit[:, None] + digit[None]] * (1 + np.eye(1 + rank)) / 2
    return matrix.at[0, 0].add(-jnp.diagonal(matrix)[1:] @ np.array(variances))


def _fit_off_grid(probed: Array, rank: int, extra: int) -> tuple[Array, Array]:
    """The quadratic's terms in the coordinates z that have no table axis.

    Each probe is a triple (w, 0), (w, z), (w, −z). Its differences cancel the dependence on w
    alone, which is the part that is far from quadratic.
    """
    _, odd_fit, even_fit, entry = _probes(rank, extra)
    middle, plus, minus = probed.reshape(3, -1)
    cross = odd_fit @ ((plus - minus) / 4)
    trailing = even_fit @ ((plus - middle + (minus - middle)) / 2)
    return cross.reshape(1 + rank, extra), trailing[entry]


@cached_arrays(None)
def _probes(rank: int, extra: int) -> tuple[np.ndarray, ...]:
    """The points, the two least-squares fits, and each entry's place in the symmetric one."""
    count = 3 * max(extra * (extra + 1) // 2, extra * (1 + rank), 16)
    normal = _SPREAD * np.random.default_rng(0).standard_normal((rank + extra, count))
    w, z = normal[:rank], normal[rank:]
    points = np.block([[w, w, w], [0 * z, z, -z]])
    odd = np.vstack([np.ones(count), w])[:, None] * z[None]
    (i, j), entry = np.triu_indices(extra), np.zeros((extra, extra), np.int32)
    entry[i, j] = entry[j, i] = np.arange(len(i))
    even = z[i] * z[j] * np.where(i == j, 1, 2)[:, None]
    odd_fit, even_fit = (np.linalg.solve(f @ f.T, f) for f in (odd.reshape(-1, count), even))
    return points, odd_fit, even_fit, entry
