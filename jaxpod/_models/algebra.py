"""The algebraic equations of a descriptor system, solved for its state.

Write the system as E y' = A y + g, where the force g is B u + f. Its equations fix y once E y and
g are known: y = S (E y) + D g. The first part, P y with the projector P = S E, moves by the
ordinary equation (P y)' = S (A P y + g). The second follows the force at once.

So a step begins by putting its state through that formula. Whatever was inconsistent in the state
is forgotten, linearly, and to the methods the step is a smooth map of all n unknowns.
"""

import abc
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from .._base.tree import Array, pytree, static, updated
from .._operators.inverses import Corner, host_inverse
from .._operators.matrices import Matrix, Sparse, to_host

_NEWTON_STEPS = 50


class Coupling(enum.IntEnum):
    """How far f is involved in the algebraic part of the state, D g."""

    NONE = 0  # D f = 0, so that part is constant over a step
    DRIVES = 1  # f moves it, as convection moves a pressure
    READS = 2  # and f depends on what it moves
    LOOP = 3  # and so on for ever: the algebraic equations are nonlinear in their own unknowns


class Solver(abc.ABC):
    """The map from E y and the force to y."""

    @abc.abstractmethod
    def __call__(self, held: Any, force: Any) -> Any:
        """S held + D force, for `held` in the range of E."""

    @abc.abstractmethod
    def on_host(self, size: int) -> "Solver":
        """The same map on SciPy's linear operators, which can then be composed and transposed."""


@pytree
class Dense(Solver):
    """S and D themselves."""

    S: Array
    D: Array

    def __call__(self, held: Any, force: Any) -> Any:
        return self.S @ held + self.D @ force

    def on_host(self, size: int) -> Solver:
        return jax.tree.map(lambda part: aslinearoperator(np.asarray(part, float)), self)


@pytree
class Saddle(Solver):
    """For a sparse, invertible E with a constraint G: one solve with [[E, Gᵀ], [G, 0]]. D is 0."""

    matrix: Sparse
    S: Corner

    def __call__(self, held: Any, force: Any) -> Any:
        return self.S @ held

    def on_host(self, size: int) -> Solver:
        return updated(self, S=host_inverse(to_host(self.matrix), size))


@pytree
class Bordered(Solver):
    """For a singular E: one solve meets the algebraic equations, and one finds the multipliers.

    `index.bordered_system` sets out the matrix, and the rectangular ones around its inverse.
    """

    matrix: Any
    inverse: Any
    into: Any
    equations: Any
    state: Any
    rate: Any  # This and the next are None at index one, which has no multipliers.
    multipliers: Any

    def __call__(self, held: Any, force: Any) -> Any:
        first = self.inverse @ (self.into @ held + self.equations @ force)
        if self.rate is None:
            return self.state @ first
        second = self.inverse @ (self.rate @ first + self.into @ force)
        return self.state @ first + self.multipliers @ second

    def on_host(self, size: int) -> Solver:
        matrix = to_host(self.matrix)
        widths = {"into": size, "equations": size}
        widths |= dict.fromkeys(["state", "rate", "multipliers"], matrix.shape[0])
        parts = {
            name: aslinearoperator(to_host(part, width))
            for name, width in widths.items()
            if (part := getattr(self, name)) is not None
        }
        return updated(self, inverse=host_inverse(matrix), **parts)


@pytree
class Rates:
    """S itself, which takes any force to the rate that it causes, from a solver and A."""

    solver: Solver
    A: Matrix

    def __matmul__(self, force: Array) -> Array:
        zero = jnp.zeros_like(force)
        return self.solver(force + self.A @ self.solver(zero, force), zero)


@pytree
class Algebra:
    """What a descriptor system has beyond E, A, B and f."""

    solver: Solver
    is_algebraic: Array  # (n,): the equations that are part of an algebraic one
    is_multiplier: Array  # (n,): the unknowns, such as a pressure, that no start need get right
    constraint: Sparse | None = None  # G, as it was given
    saddle: tuple[Sparse, Sparse] | None = None  # a sparse model's E and A, with G around them
    pins: Sparse | None = None  # what was added to A, to hold each free constant at zero
    coupling: Coupling = static(default=Coupling.NONE)

    def settled(self, mass: Matrix, y: Array, load: Array, f: Callable[[Array], Any]) -> Array:
        """The state with y's own E y that meets the algebraic equations under load + f."""
        held = mass @ y

        def sweep(y: Array) -> Array:
            return self.solver(held, load + f(y))

        if self.coupling is Coupling.LOOP:
            return _fixed_point(sweep, y)
        y = self.solver(held, load)
        return y if self.coupling is Coupling.NONE else sweep(y)


class Parts(NamedTuple):
    """S, D and P, as SciPy's linear operators."""

    S: Any
    D: Any
    P: Any


def host_parts(solver: Solver, mass: Any, A: Any) -> Parts:
    """From a solver that is `on_host`, and E and A in NumPy or SciPy."""
    identity = scipy.sparse.eye_array(mass.shape[0], format="csr")
    one, zero, mass, A = map(aslinearoperator, (identity, 0 * identity, mass, A))
    if isinstance(solver, Saddle):
        return Parts(solver.S, zero, solver.S @ mass)
    D = solver(zero, one)
    return Parts(solver(one + A @ D, zero), D, solver(mass, zero))


def _fixed_point(sweep: Callable[[Array], Array], guess: Array) -> Array:
    """By Newton's method. Where that fails it is NaN, which a run reports as a blow-up."""
    tolerance = jnp.finfo(guess.dtype).eps ** 0.5

    def divide(linear: Callable[[Array], Array], right: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(right), right)

    def solve(miss: Callable[[Array], Array], y: Array) -> Array:
        def is_open(state: tuple[Array, Array, Array]) -> Array:
            count, y, change = state
            return (count < _NEWTON_STEPS) & (change > tolerance * jnp.abs(y).max())

        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, y, _ = state
            value, linear = jax.linearize(miss, y)
            step = divide(linear, value)
            return count + 1, y - step, jnp.abs(step).max()

        start: Any = jnp.zeros((), int), y, jnp.full((), jnp.inf, y.dtype)
        count, y, _ = jax.lax.while_loop(is_open, improve, start)
        return jnp.where(count < _NEWTON_STEPS, y, jnp.nan)

    return jax.lax.custom_root(lambda y: y - sweep(y), guess, solve, divide)
