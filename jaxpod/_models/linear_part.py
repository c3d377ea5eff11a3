"""The stiff linear part of a model that was given as one function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial

from .._base.compiling import compiled
from .._base.functions import check_differentiable
from .._base.memory import fits_on_host
from .._base.tree import Array, Scalar, is_traced, updated
from .._operators import matrices
from .model import LARGEST_DENSIFIED, Model

_COLUMNS = 256  # of the Jacobian at a time
_STIFFER = 100.0  # times the plant's own rate, or a step's: more than refinement can undo


def split_off(f: Callable[..., Array], y: Array, inputs: int) -> tuple[Any, Callable[..., Array]]:
    """Give the Jacobian of f at the state y, with u = 0 at t = 0, and what is left of f."""
    size, at = len(y), (y, np.zeros(inputs), np.zeros(()))
    check_differentiable("f", f, *at)
    A: Any
    if size <= LARGEST_DENSIFIED or is_traced(f, y):
        A = _columns(f, at, np.arange(size)).T if is_traced(f, y) else _block(f, at, 0, size).T
        return A, Partial(_less, f, A)
    A = sparse_jacobian(f, at)
    if A.nnz > size**2 / 8:  # As for a spectral method: a sparse solver would gain nothing.
        return (A := A.toarray()), Partial(_less, f, A)
    return A, Partial(_less, f, matrices.sparse(A))


def is_split(f: Callable[..., Array] | None) -> bool:
    """Tell whether f is what `split_off` left, and so has the round-off of the linear part too."""
    return getattr(f, "func", None) is _less


def split_at_start(model: Model, y: Array, dt: Scalar) -> Model:
    """Split f again at y, if its first linear part is far stiffer than the plant is there.

    That part would freeze the state, whatever the step. A square root near zero gives one.
    """
    rest: Any = model._f
    if not is_split(rest) or model._is_sparse or model._algebra or is_traced(model, y, dt):
        return model
    f, old = rest.args[0], abs(np.asarray(model._A)) * dt
    if old.max() <= _STIFFER:
        return model
    A = _block(f, (y, np.zeros(model.inputs), np.zeros(())), 0, len(y)).T
    is_stiffer = (old.max(axis=1) > _STIFFER * (1 + abs(A).max(axis=1) * dt)).any()
    return updated(model, _A=A, _f=Partial(_less, f, A)) if is_stiffer else model


def sparse_jacobian(f: Callable[..., Array], at: tuple) -> Any:
    """Give the slopes in the first argument, as a SciPy array."""
    size, blocks, entries = len(at[0]), [], 0
    for first in range(0, size, _COLUMNS):
        blocks.append(scipy.sparse.csr_array(_block(f, at, first, _COLUMNS)[: size - first]))
        entries += blocks[-1].nnz
        fits_on_host(
            f"The Jacobian of f, which has {entries // (first + _COLUMNS)} entries in a column,",
            12.0 * entries * size / (first + _COLUMNS),
            "Give a sparse A, or give your own step to sampled_model.",
        )
    return scipy.sparse.vstack(blocks).T.tocsr()


@compiled()
def value_of(f: Callable[..., Array], at: tuple) -> Array:
    return f(*at)


def _block(f: Callable[..., Array], at: tuple, first: int, count: int) -> np.ndarray:
    with jax.core.eval_context():
        return np.asarray(_columns(f, at, first + np.arange(count)), float)


@compiled()
def _columns(f: Callable[..., Array], at: tuple, indices: Array) -> Array:
    """Any matrix is right, since f keeps the rest. So a slope that is not finite is left to f."""
    y, *rest = at
    directions = jax.nn.one_hot(indices, len(y), dtype=float)
    slopes = jax.vmap(lambda each: jax.jvp(lambda y: f(y, *rest), (y,), (each,))[1])(directions)
    return jnp.where(jnp.isfinite(slopes), slopes, 0)


def _less(f: Callable[..., Array], A: matrices.Matrix, y: Array, u: Array, t: Array) -> Array:
    return f(y, u, t) - A @ y
