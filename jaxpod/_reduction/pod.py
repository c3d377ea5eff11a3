"""Proper orthogonal decomposition in a weighted inner product."""

import functools
import math

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.compiling import compiled
from .._base.tree import Array, Numbers, Scalar, pytree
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
    if model is not None:
        checks.instance("model", model, Model, "a Model")
        snapshots = model._flat("snapshots", snapshots)
    snapshots = checks.real("snapshots", snapshots)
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
    span, duals = _orthonormalise(snapshots, inner)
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


def leading_modes(snapshots: Array, inner: Matrix, most: int, weights: Scalar = 1.0) -> Basis:
    """Take the POD of weighted snapshots, along their last axis, and bring it to the host.

    Only a random sketch of their span is decomposed (Halko, Martinsson and Tropp, 2011).
    """
    *shape, size = snapshots.shape
    width = most + _OVERSAMPLING
    sketch = _sketch(width, math.prod(shape)) if size > width else None
    basis = _sketched_pod(snapshots, np.broadcast_to(weights, shape).astype(float), inner, sketch)
    modes, values = (np.asarray(part, float) for part in (basis.modes, basis.singular_values))
    return Basis(modes[:most], values)


def by_snapshots(rows: Array, duals: Array, negligible: float) -> tuple[np.ndarray, np.ndarray]:
    """Take the POD of a few long rows on the host, by Sirovich's method of snapshots.

    `duals` are the rows times the inner product. Gives the singular values, falling, and as rows
    the mixtures of snapshots that are the modes, down to a `negligible` share of the first value.
    """
    squares, mixtures = (each[..., ::-1] for each in np.linalg.eigh(rows @ duals.T))
    values = np.sqrt(squares[squares > negligible**2 * squares[0]])
    return values, mixtures[:, : len(values)].T / values[:, None]


@functools.lru_cache(2)
def _sketch(width: int, count: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((width, count), np.float32)


@compiled()
def _sketched_pod(snapshots: Array, weights: Array, inner: Matrix, sketch: Array | None) -> Basis:
    size = snapshots.shape[-1]
    rows = (weights[..., None] * snapshots).reshape(-1, size)
    span, duals = _orthonormalise(jnp.eye(size) if sketch is None else sketch @ rows, inner)
    coordinates = jnp.pad(rows @ duals.T, ((0, max(len(span) - len(rows), 0)), (0, 0)))
    return _by_svd(coordinates, span, len(span))


def _orthonormalise(vectors: Array, inner: Matrix) -> tuple[Array, Array]:
    """Return orthonormal rows whose span holds `vectors`, and those rows times `inner`.

    Householder QR comes first because it is sound for dependent vectors. It also means that
    `inner` is never factorised, and so may be large and sparse.
    """
    units = jnp.sqrt(matrices.diagonal(inner))[None]  # Without them, QR would lose small unknowns.
    span = jnp.linalg.qr((vectors * units).T)[0].T / units
    if not isinstance(inner, matrices.Diagonal):
        factor = jnp.linalg.cholesky(span @ matrices.apply(inner, span).T)
        span = jax.scipy.linalg.solve_triangular(factor, span, lower=True)
    return span, matrices.apply(inner, span)


def _by_svd(coordinates: Array, span: Array, rank: int) -> Basis:
    _, singular_values, directions = jnp.linalg.svd(coordinates, full_matrices=False)
    return Basis(directions[:rank] @ span, singular_values)
