"""Sparse solves on a CPU, by SciPy's SuperLU, callable under `jit`, `vmap` and `grad`."""

import functools
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from .._base import memory
from .._base.tree import Array, pytree
from .matrices import Sparse, lu, to_host

_MOST_KEPT = 24  # a graded step needs one factorisation for each size of substep
_BYTES_AN_ENTRY = 12


@pytree
class SuperLU:
    """The inverse of `matrix`. Its factors live on the host, and are found again by its values."""

    matrix: Sparse

    def __matmul__(self, vector: Array) -> Array:
        values = jax.lax.stop_gradient(self.matrix.values)

        def solve(transposed: bool, _: Any, right: Array) -> Array:
            # Not `pure_callback`: it copies large arguments on the pool that it is running on,
            # and so hangs on a machine with few cores.
            shape = jax.ShapeDtypeStruct(right.shape, right.dtype)
            call = buffer_callback(_ON_HOST[transposed], shape, vmap_method="expand_dims")
            return call(values, self.matrix.columns, right)

        def multiply(vector: Array) -> Array:
            # With no loop, which JAX 0.8 could not transpose.
            return jnp.sum(self.matrix.values * jnp.take(vector, self.matrix.columns), axis=0)

        solvers = (functools.partial(solve, transposed) for transposed in (False, True))
        return jax.lax.custom_linear_solve(multiply, vector, *solvers)


class _Factored(NamedTuple):
    values: np.ndarray
    columns: np.ndarray
    factors: Any


_recent: list[_Factored] = []
_lock = threading.Lock()


def factors_of(values: np.ndarray, columns: np.ndarray) -> Any:
    """SciPy's factors of `Sparse(values, columns)`, kept while they are in recent use."""
    with _lock:
        for index, each in enumerate(_recent):
            is_likely = np.array_equal(each.values[:, :8], values[:, :8])
            if is_likely and all(map(np.array_equal, each[:2], (values, columns))):
                _recent.insert(0, _recent.pop(index))
                return each.factors
        factors = lu(to_host(Sparse(values.astype(np.float64), columns)))
        _recent.insert(0, _Factored(values.copy(), columns.copy(), factors))
        held = np.cumsum([_BYTES_AN_ENTRY * each.factors.nnz for each in _recent])
        del _recent[int(np.clip(np.sum(held < memory.available() / 4), 1, _MOST_KEPT)) :]
        return factors


def _solve_on_host(transposed: bool, context: Any, *buffers: Any) -> None:
    """Each `vmap` adds a leading axis, of length one where an argument is not mapped."""
    solved, values, columns, right = map(np.asarray, buffers)
    size, batch = right.shape[-1], values.shape[:-2]
    right = np.broadcast_to(right, solved.shape)
    columns = np.broadcast_to(columns, values.shape)
    for index in np.ndindex(batch):
        part = tuple(
            i if length > 1 else slice(None) for i, length in zip(index, batch, strict=True)
        )
        try:
            factors = factors_of(values[index], columns[index])
        except RuntimeError:  # Singular. The run's own check then reports a blow-up.
            solved[part] = np.nan
            continue
        sides = right[part].reshape(-1, size).T.astype(np.float64)
        solved[part] = factors.solve(sides, "T" if transposed else "N").T.reshape(right[part].shape)


_ON_HOST = [functools.partial(_solve_on_host, transposed) for transposed in (False, True)]
