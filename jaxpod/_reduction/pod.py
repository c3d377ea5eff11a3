"""Proper orthogonal decomposition in a weighted inner product."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from .._base import checks
from .._base.compiling import compiled
from .._base.tree import Array, pytree
from .._problem import matrices
from .._problem.matrices import Matrix
from .._problem.model import Model

ENERGIES = {"singular": 1, "squared": 2}
_OVERSAMPLING = 8


@pytree
class Basis:
    """What `pod` returns.

    Attributes:
        modes: Shape (rank, n), orthonormal in the inner product, most energetic first.
        singular_values: Falling, at least `rank` of them.
    """

    modes: Array
    singular_values: Array

    def captured(self, energy: str = "singular") -> float:
        """The paper's indicator 𝓔: the modes' share of the sum of the singular values.

        With `energy="squared"`, of their squares. It is 1 for zero snapshots.
        """
        checks.option("energy", energy, ENERGIES)
        values = np.asarray(self.singular_values, np.float64) ** ENERGIES[energy]
        return float(values[: len(self.modes)].sum() / values.sum()) if values.any() else 1.0


def pod(snapshots: Any, rank: int, model: Model | None = None) -> Basis:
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
    span, duals = orthonormalise(snapshots, inner)
    return _by_svd(snapshots @ duals.T, span, rank)


@compiled("rank")
def window_pod(snapshots: Array, start: Array, stop: Array, inner: Matrix, rank: int) -> Basis:
    """The POD of `snapshots[start : stop + 1]`, in one compilation for every window."""
    times = jnp.arange(len(snapshots))[:, None]
    return exact_pod(jnp.where((start <= times) & (times <= stop), snapshots, 0), inner, rank)


@functools.lru_cache(maxsize=1)  # Every pass asks for the same one.
def draw_sketch(shape: tuple[int, ...], rank: int, seed: int) -> np.ndarray:
    """The random weights by which `sketched_pod` mixes snapshots of this shape."""
    times, members, size = shape
    width = min(rank + _OVERSAMPLING, size)
    return np.random.default_rng(seed).standard_normal((times, width, members))


@compiled("rank")
def sketched_pod(
    snapshots: Array, start: Array, stop: Array, inner: Matrix, mixing: Array, rank: int
) -> Basis:
    """The POD of `snapshots[start : stop + 1]`, shape (times, members, n), by randomised SVD.

    The window's ends are data, so one compilation serves every window. The work is linear in n
    and in the window's length. Singular values beyond rank + 8 are not seen.
    """
    width, size = mixing.shape[1], snapshots.shape[2]
    mixed = jax.lax.fori_loop(
        start, stop + 1, lambda k, sum_: sum_ + mixing[k] @ snapshots[k], jnp.zeros((width, size))
    )
    span, duals = orthonormalise(mixed, inner)

    def absorb(k: Array, triangle: Array) -> Array:
        return jnp.linalg.qr(jnp.concatenate([triangle, snapshots[k] @ duals.T]), mode="r")

    return _by_svd(
        jax.lax.fori_loop(start, stop + 1, absorb, jnp.zeros((width, width))), span, rank
    )


def orthonormalise(vectors: Array, inner: Matrix) -> tuple[Array, Array]:
    """Orthonormal rows whose span holds `vectors`, and those rows times `inner`.

    Householder QR comes first because it is sound for dependent vectors. It also means that
    `inner` is never factorised, and so may be large and sparse.
    """
    span = jnp.linalg.qr(vectors.T)[0].T
    duals = matrices.apply(inner, span)
    factor = jnp.linalg.cholesky(span @ duals.T)
    unmix = solve_triangular(factor, jnp.eye(len(span)), lower=True)
    return unmix @ span, unmix @ duals


def _by_svd(coordinates: Array, span: Array, rank: int) -> Basis:
    _, singular_values, directions = jnp.linalg.svd(coordinates, full_matrices=False)
    return Basis(directions[:rank] @ span, singular_values)
