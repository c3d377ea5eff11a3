"""A user's function in a subspace's coordinates: whole, on a few entries, or as its tensor."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.custom_derivatives import SymbolicZero

from .._base.compiling import compiled
from .._base.differentiation import in_both_modes
from .._base.staged import one_mode_parts
from .._base.tree import Array, pytree, static, updated
from .._models.model import HEAVY
from .subspace import Subspace

BATCH = 8  # evaluations at a time, which bounds the memory


@pytree
class ProjectedFunction:
    """tests @ function(y, u, t) at y = centre + x · modes; with no tests, the function itself."""

    function: Callable[..., Array]
    centre: Array
    modes: Array
    tests: Array | None
    inputs: int | None = static(default=None)  # m, once the function is known to be quadratic
    is_sampled: bool = static(default=False)  # whether y is only a few entries of the state

    def __call__(self, x: Array, *rest: Any) -> Array:
        if any(each.reverse is None for each in one_mode_parts(self.function)):
            # Reverse mode then takes a Jacobian, which has far fewer columns in these coordinates.
            leaves, structure = jax.tree.flatten((self, x, *rest))
            return in_both_modes(functools.partial(_of_leaves, structure), None, *leaves)
        return self.at(self.centre + x @ self.modes, *rest)

    def at(self, y: Array, *rest: Any) -> Array:
        value = self.function(y, *rest)
        return value if self.tests is None else self.tests @ value


def _of_leaves(structure: Any, *leaves: Array) -> Array:
    whole, x, *rest = structure.unflatten(leaves)
    return whole.at(whole.centre + x @ whole.modes, *rest)


@pytree
class Polynomial:
    """A quadratic: zᵀ tensor z, with z = (1, x, u), along two symmetric axes of the tensor."""

    tensor: Array  # (1 + size + m, 1 + size + m, ...): the results last, for speed

    def __call__(self, x: Array, u: Array, t: Array) -> Array:
        return _quadratic(self.tensor, jnp.concatenate([jnp.ones(1), x, u]))


@jax.custom_jvp
def _quadratic(tensor: Array, z: Array) -> Array:
    return z @ _half(tensor, z)


def _half(tensor: Array, z: Array) -> Array:
    return (z @ tensor.reshape(len(z), -1)).reshape(tensor.shape[1:])


def _quadratic_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The tensor is applied once, for the value and for every direction."""
    (tensor, z), (bent, moved) = primals, tangents
    half = _half(tensor, z)
    change: Any = 0 if isinstance(moved, SymbolicZero) else 2 * (moved @ half)
    return z @ half, change if isinstance(bent, SymbolicZero) else change + z @ _half(bent, z)


_quadratic.defjvp(_quadratic_jvp, symbolic_zeros=True)


def is_whole(function: Callable[..., Array] | None) -> bool:
    """Tell whether a projected function still does all the work of a large model's."""
    return isinstance(function, ProjectedFunction) and not function.is_sampled


def form_of(function: Callable[..., Array]) -> str:
    """In a few words, what a hyper-reduced function has become."""
    if isinstance(function, Polynomial):
        return "its exact tensor"
    assert isinstance(function, ProjectedFunction)
    return f"sampled at {len(function.centre)} entries" if function.is_sampled else "kept whole"


def projected(function: Callable[..., Array], space: Subspace, tests: Array | None) -> Callable:
    """A projection of a projection is made one, so that it costs no more than its own size."""
    if isinstance(function, Polynomial):
        tensor = np.asarray(function.tensor)
        inputs = len(tensor) - 1 - len(space.centre)
        lift = scipy.linalg.block_diag(1.0, space.modes, np.eye(inputs))
        lift[0, 1 : 1 + len(space.centre)] = space.centre
        tensor = np.tensordot(lift, np.tensordot(lift, tensor, (1, 1)), (1, 1))
        return Polynomial(tensor if tests is None else tensor @ tests.T)
    if not isinstance(function, ProjectedFunction):
        return ProjectedFunction(function, space.centre, space.modes, tests)
    centre, modes = function.centre + space.centre @ function.modes, space.modes @ function.modes
    if tests is not None:
        assert function.tests is not None
        tests = tests @ function.tests
    return cheaper(updated(function, centre=centre, modes=modes, tests=tests))


def cheaper(whole: ProjectedFunction) -> Callable[..., Array]:
    """A quadratic's tensor has size³ entries, where lifting and projecting take 2 n × size."""
    size, n = whole.modes.shape
    if whole.inputs is None or (whole.tests is not None and size**2 > 2 * n):
        return whole
    rows = scipy.linalg.block_diag(whole.modes, np.eye(whole.inputs))
    level, slopes, bends = jax.device_get(_expansion(whole, rows))
    tensor = np.zeros((1 + len(rows), 1 + len(rows), *level.shape))
    tensor[0, 0], tensor[0, 1:], tensor[1:, 0] = level, slopes / 2, slopes / 2
    first, second = np.triu_indices(len(rows))
    tensor[1 + first, 1 + second] = tensor[1 + second, 1 + first] = bends / 2
    return Polynomial(tensor)


@compiled(is_hot=lambda whole, _: len(whole.centre) > HEAVY)
def _expansion(whole: ProjectedFunction, rows: Array) -> tuple[Array, Array, Array]:
    """At the centre: the value, its slopes along the rows, and its bend along each pair of them."""
    n = len(whole.centre)
    origin, pairs = jnp.zeros(rows.shape[1]).at[:n].set(whole.centre), np.triu_indices(len(rows))

    def value(z: Array) -> Array:
        return whole.at(z[:n], z[n:], jnp.zeros(()))

    def slope(function: Callable[[Array], Array], row: Array, z: Array = origin) -> Array:
        return jax.jvp(function, (z,), (row,))[1]

    def bend(pair: tuple[Array, Array]) -> Array:
        return slope(lambda z: slope(value, rows[pair[0]], z), rows[pair[1]])

    if whole.tests is None:  # One pass back gives a number's bends with every other row.
        bends = jax.lax.map(lambda row: rows @ slope(jax.grad(value), row), rows)[pairs]
    else:
        bends = jax.lax.map(bend, pairs, batch_size=BATCH)
    return value(origin), jax.lax.map(lambda row: slope(value, row), rows), bends
