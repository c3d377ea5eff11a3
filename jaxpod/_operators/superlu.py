"""Sparse solves on a CPU, by SciPy's SuperLU, callable under `jit`, `vmap` and `grad`.

SciPy's factors are no arrays, so they cannot be leaves. They stay on the host, on a shelf that
belongs to the model's pattern and goes when that does. An inverse carries only a short key to them.
"""

import dataclasses
import functools
import hashlib
import itertools
import threading
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from .._base import memory
from .._base.compiling import compiled
from .._base.tree import Array, assign, is_traced, pytree
from .matrices import Sparse, lu, to_host

_MOST_KEPT = 32  # a graded step needs one factorisation for each size of substep
_BYTES_AN_ENTRY = 12


@pytree
class SuperLU:
    """The inverse of `matrix`, which is factorised when it is first used."""

    matrix: Sparse
    key: Array = dataclasses.field(init=False)  # its shelf's number, then a digest of the matrix

    def __post_init__(self) -> None:
        ticket, matrix = _ticket_of(self.matrix.columns), self.matrix
        if is_traced(matrix):
            assign(self, key=_traced_key(ticket, matrix))
        else:
            digest = hashlib.sha256(np.ascontiguousarray(matrix.values).data)
            digest.update(np.ascontiguousarray(matrix.columns).data)
            assign(self, key=np.append(ticket, np.frombuffer(digest.digest(), np.uint32, 4)))

    def __matmul__(self, vector: Array) -> Array:
        values, spare = jax.lax.stop_gradient(self.matrix.values), _Shelf()

        def solve(transposed: bool, _: Any, right: Array) -> Array:
            # Not `pure_callback`: it copies large arguments on the pool that it is running on,
            # and so hangs on a machine with few cores.
            shape = jax.ShapeDtypeStruct(right.shape, right.dtype)
            on_host = _ON_HOST[transposed]
            if is_traced(self.key):  # A compiled program may be run after its model has gone.
                on_host = functools.partial(on_host, spare=spare)
            call = buffer_callback(on_host, shape, vmap_method="expand_dims")
            return call(self.key, values, self.matrix.columns, right)

        def multiply(vector: Array) -> Array:
            # With no loop, which JAX 0.8 could not transpose.
            return jnp.sum(self.matrix.values * jnp.take(vector, self.matrix.columns), axis=0)

        solvers = (functools.partial(solve, transposed) for transposed in (False, True))
        return jax.lax.custom_linear_solve(multiply, vector, *solvers)


@compiled()
def _traced_key(ticket: Array, matrix: Sparse) -> Array:
    """Four sums, in which MurmurHash's finaliser has mixed each word with its place."""
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(matrix.values), jnp.uint32)
    words = jnp.append(bits, matrix.columns.astype(jnp.uint32))

    def mixed(word: Array) -> Array:
        word = (word ^ word >> 16) * np.uint32(0x85EBCA6B)
        word = (word ^ word >> 13) * np.uint32(0xC2B2AE35)
        return word ^ word >> 16

    places = 4 * jnp.arange(len(words), dtype=jnp.uint32)
    sums = [jnp.sum(mixed(words + mixed(places + k)), dtype=jnp.uint32) for k in range(4)]
    return jnp.append(ticket, jnp.stack(sums))


class _Shelf:
    """The factors of one model's matrices. Those that `vmap` uses together count as one entry."""

    def __init__(self) -> None:
        self.entries: dict[bytes, list[Any]] = {}
        self.lock = threading.Lock()

    def factors(self, keys: np.ndarray, values: np.ndarray, columns: np.ndarray) -> list[Any]:
        """For each matrix along the leading axes; None for one that is singular."""
        name = keys.tobytes() + values.dtype.char.encode()
        with self.lock:
            if (found := self.entries.pop(name, None)) is None:
                columns, batch = np.broadcast_to(columns, values.shape), values.shape[:-2]
                found = [_factorised(values[i], columns[i]) for i in np.ndindex(batch)]
                self._make_room(found)
            self.entries[name] = found  # last, as the most recently used
        return found

    def _make_room(self, new: list[Any]) -> None:
        entries = [new, *reversed(self.entries.values())]
        held = np.cumsum([sum(each.nnz for each in entry if each) for entry in entries])
        kept = np.clip(
            np.sum(_BYTES_AN_ENTRY * held < memory.available_on_host() / 4), 1, _MOST_KEPT
        )
        for name in list(self.entries)[: len(entries) - kept]:
            del self.entries[name]


# These only let a callback find a shelf by its number. Each entry goes when its owner does.
_tickets: dict[int, np.ndarray] = {}
_shelves: dict[int, _Shelf] = {}
_numbers = itertools.count()


def _ticket_of(pattern: Array) -> np.ndarray:
    """The number of the pattern's shelf, as an array that keeps the shelf for as long as it lives.

    The pattern holds it. So does a `jit` inside which the model was built, as one of its constants.
    """
    if (ticket := _tickets.get(id(pattern))) is None:
        number = next(_numbers)
        ticket, _shelves[number] = np.array([number], np.uint32), _Shelf()
        _tickets[id(pattern)] = ticket
        weakref.finalize(pattern, _tickets.pop, id(pattern), None)
        weakref.finalize(ticket, _shelves.pop, number, None)
    return ticket


def _factorised(values: np.ndarray, columns: np.ndarray) -> Any:
    try:
        return lu(to_host(Sparse(values.astype(np.float64), columns)))
    except RuntimeError:
        return None


def _solve_on_host(
    transposed: bool, context: Any, *buffers: Any, spare: _Shelf | None = None
) -> None:
    """Each `vmap` adds a leading axis, of length one where an argument is not mapped."""
    solved, keys, values, columns, right = map(np.asarray, buffers)
    size, batch = right.shape[-1], values.shape[:-2]
    right = np.broadcast_to(right, solved.shape)
    shelf = _shelves.get(int(keys.flat[0])) or spare or _Shelf()
    for index, factors in zip(np.ndindex(batch), shelf.factors(keys, values, columns), strict=True):
        part = tuple(
            i if length > 1 else slice(None) for i, length in zip(index, batch, strict=True)
        )
        if factors is None:  # The run's own check then reports a blow-up.
            solved[part] = np.nan
            continue
        sides = right[part].reshape(-1, size).T.astype(np.float64)
        solved[part] = factors.solve(sides, "T" if transposed else "N").T.reshape(right[part].shape)


_ON_HOST = [functools.partial(_solve_on_host, transposed) for transposed in (False, True)]
