"""Proper orthogonal decomposition in a weighted inner product."""

import functools

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg
from jaxtyping import Float

from .._base import checks
from .._base.compiling import compiled
from .._base.tree import Array, Index, Numbers, numpy_for, pytree
from .._models.model import Model
from .._operators import matrices
from .._operators.matrices import Matrix

ENERGIES = {"singular": 1, "squared": 2}
_OVERSAMPLING = 8


@pytree
class Basis:
    """What `pod` returns.

    Attributes:
        modes: Shape (rank, n), orthonormal in the inner product, most energetic first.
        singular_values: Falling, at least `rank` of them.
    """

    modes: Float[Array, "rank n"]
    singular_values: Float[Array, " count"]

    def captured(self, energy: str = "singular") -> float:
        """The paper's indicator 𝓔: the modes' share of the sum of the singular values.

        With `energy="squared"`, of their squares. It is 1 for zero snapshots.
        """
        checks.option("energy", energy, ENERGIES)
        values = np.asarray(self.singular_values, np.float64) ** ENERGIES[energy]
        return float(values[: len(self.modes)].sum() / values.sum()) if values.any() else 1.0


def pod(
    snapshots: Float[Array, "count n"] | Numbers, rank: int, model: Model | None = None
) -> Basis:
    """The `rank` modes that best fit `snapshots`, by SVD. Works under `jit` and `vmap`.

    Args:
        snapshots: Shape (count, n). If they span too few directions, orthonormal modes with zero
            singular values fill the basis.
        rank: From 1 to n.
        model: Its inner product is used. Euclidean by default.
    """
    snapshots = checks.real("snapshots", snapshots)
    if model is not None:
        checks.instance("model", model, Model, "a Model")
    if snapshots.ndim != 2 or (model is not None and snapshots.shape[1] != model.size):
        size = "n" if model is None else model.size
        raise ValueError(f"snapshots has shape {snapshots.shape}, but needs (count, {size}).")
    size = snapshots.shape[1]
    inner = matrices.Diagonal(np.ones(size)) if model is None else model._inner
    return exact_pod(snapshots, inner, checks.count("rank", rank, 1, size))


@compiled("rank")
def exact_pod(snapshots: Array, inner: Matrix, rank: int) -> Basis:
    snapshots = jnp.pad(snapshots, ((0, max(rank - len(snapshots), 0)), (0, 0)))
    return _differentiable_pod(snapshots, inner, rank)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _differentiable_pod(snapshots: Array, inner: Matrix, rank: int) -> Basis:
    span, duals = orthonormalise(snapshots, inner)
    return _by_svd(snapshots @ duals.T, span, rank)


@_differentiable_pod.defjvp
def _pod_derivative(rank: int, primals: tuple, tangents: tuple) -> tuple[Basis, Basis]:
    """Of the eigenproblem Sᵀ S W ψ = σ² ψ. Those of QR and SVD are NaN for dependent snapshots.

    Where singular values repeat, the modes are not unique, and are taken not to turn.
    """
    snapshots, inner = primals
    whole = _differentiable_pod(snapshots, inner, min(snapshots.shape))
    modes, values = whole.modes, whole.singular_values

    def products(snapshots: Array, inner: Matrix) -> tuple[Array, Array]:
        duals = matrices.apply(inner, modes)
        return duals @ snapshots.T @ snapshots, duals

    (_, duals), (moved, reweighted) = jax.jvp(products, primals, tangents)
    coupling, squares = moved @ duals.T, values**2
    least = 100 * jnp.finfo(values.dtype).eps * squares[0]

    def reciprocal(gaps: Array) -> Array:
        return jnp.where(abs(gaps) > least, 1 / jnp.where(abs(gaps) > least, gaps, 1), 0)

    within = coupling * reciprocal(squares[:, None] - squares[None])
    stretch = jnp.sum(reweighted * modes, axis=1) / 2
    change = (within - jnp.diag(stretch)) @ modes
    change += reciprocal(squares)[:, None] * (moved - coupling @ modes)
    growth = jnp.diagonal(coupling) * reciprocal(squares) * values / 2
    return Basis(modes[:rank], values), Basis(change[:rank], growth)


@compiled("rank")
def window_pod(snapshots: Array, start: Index, stop: Index, inner: Matrix, rank: int) -> Basis:
    """The POD of `snapshots[start : stop + 1]`, in one compilation for every window."""
    times = jnp.arange(len(snapshots))[:, None]
    return exact_pod(jnp.where((start <= times) & (times <= stop), snapshots, 0), inner, rank)


def host_pod(snapshots: Array, inner: Matrix, most: int) -> Basis:
    """Up to `most` modes of the rows of `snapshots`, in NumPy: for a basis that is made once."""
    snapshots, width = np.asarray(snapshots, float), most + _OVERSAMPLING
    size = snapshots.shape[1]
    if len(snapshots) > 4 * size:  # A square root of the Gram matrix has the same POD.
        squares, axes = np.linalg.eigh(snapshots.T @ snapshots)
        snapshots = (axes * np.sqrt(np.maximum(squares, 0))).T
    mixed = np.pad(snapshots, ((0, max(min(most, size) - len(snapshots), 0)), (0, 0)))
    if min(mixed.shape) > width:
        mixed = np.random.default_rng(0).standard_normal((width, len(mixed))) @ mixed
    span, duals = orthonormalise(mixed, inner)
    coordinates = snapshots @ duals.T
    padding = max(len(span) - len(coordinates), 0)
    return _by_svd(np.pad(coordinates, ((0, padding), (0, 0))), span, most)


def orthonormalise(vectors: Array, inner: Matrix) -> tuple[Array, Array]:
    """Orthonormal rows whose span holds `vectors`, and those rows times `inner`.

    Householder QR comes first because it is sound for dependent vectors. It also means that
    `inner` is never factorised, and so may be large and sparse.
    """
    xp = numpy_for(vectors)
    span = xp.linalg.qr(vectors.T)[0].T
    duals = matrices.apply(inner, span)
    factor = xp.linalg.cholesky(span @ duals.T)
    triangular = scipy.linalg if xp is np else jax.scipy.linalg
    unmix = triangular.solve_triangular(factor, xp.eye(len(span)), lower=True)
    return unmix @ span, unmix @ duals


def _by_svd(coordinates: Array, span: Array, rank: int) -> Basis:
    _, singular_values, directions = numpy_for(span).linalg.svd(coordinates, full_matrices=False)
    return Basis(directions[:rank] @ span, singular_values)
