"""Finding a descriptor system's algebraic equations and its index, once, on the host."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import block_array, csr_array, eye_array
from scipy.sparse.linalg import aslinearoperator

from .._base import checks
from .._base.compiling import compiled
from .._base.tree import Array, is_traced, numpy_for, updated
from .._operators import matrices
from .._operators.inverses import Corner, band_for, bordered, host_inverse, inverse_of, scaled_like
from .._operators.nullspace import (
    SINGLE,
    clean_product,
    independent_rows,
    left_null_space,
    pivot_rows,
    without_noise,
    without_units,
)
from .algebra import Algebra, Bordered, Coupling, Dense, Saddle, host_parts
from .field import Field

_UNDETERMINED = (
    "The mass matrix is singular, and with A it does not determine every unknown: the pencil "
    "s E − A is singular. Give each algebraic unknown an equation, with its linear part in A."
)


class _Null(NamedTuple):
    """Columns that the rows and the columns of a matrix send to zero."""

    left: Any
    right: Any


def checked_constraint(constraint: Any, size: int) -> Any:
    """The user's G in SciPy, with shape (k, n)."""
    if is_traced(constraint):
        raise ValueError("constraint is traced, but its rank must be known. Give fixed numbers.")
    if scipy.sparse.issparse(constraint):
        checks.real("constraint", constraint.tocoo().data)
    else:
        constraint = np.atleast_2d(checks.real("constraint", constraint))
    if constraint.ndim != 2 or constraint.shape[1] != size or not constraint.shape[0]:
        hint = " Transpose it." * (constraint.shape[0] == size)
        raise ValueError(f"constraint has shape {constraint.shape}, but needs (k, {size}).{hint}")
    return csr_array(constraint, dtype=float)


def essential(G: Any, mass: Any) -> Any:
    """G's independent rows, scaled like the mass matrix beside them so that they make good pivots.

    A pressure that is fixed only up to a constant leaves one row too many.
    """
    G = G[independent_rows(G, SINGLE)]
    if not 0 < G.shape[0] < G.shape[1]:
        finding = "leaves no state but zero" if G.shape[0] else "is zero"
        raise ValueError(f"The constraint {finding}. Check G, or leave it out.")
    return G if is_traced(mass) else scaled_like(mass, G)


def constrained(mass: Any, G: Any, is_sparse: bool) -> Algebra:
    """For an invertible mass matrix and independent constraints."""
    size = G.shape[1]
    nothing = np.zeros(size, bool)
    if not is_traced(mass) and matrices.is_singular(bordered(mass, G)):
        raise ValueError(
            "G E⁻¹ Gᵀ is singular, so the constraint's index is above two. Only indices one and "
            "two are supported. Constrain the velocities as well as the positions."
        )
    if is_sparse:
        matrix, inverse = _factored(bordered(mass, G))
        return Algebra(Saddle(matrix, Corner(inverse, G.shape[0])), nothing, nothing)
    free, mass = scipy.linalg.null_space(G.toarray()), matrices.dense([(1.0, mass)])
    S = free @ numpy_for(mass).linalg.solve(free.T @ mass @ free, free.T)
    return Algebra(Dense(S, np.zeros((size, size))), nothing, nothing)


def singular(
    mass: Any, A: Any, B: Array | Field, f: Callable | None, G: Any, is_sparse: bool
) -> Algebra:
    """For a singular mass matrix. It holds for A plus its `pins`."""
    size = mass.shape[0]
    E = bordered(mass, None if G is None else 0 * G)
    null = _null_spaces(E)
    is_known = isinstance(B, Field) and not is_traced(B)
    if is_known and cast(Field, B).on_host()[_support(null.left)[:size]].count_nonzero():
        raise ValueError(
            "A field of controls may not enter an algebraic equation, since each node would "
            "then move the state at once. Give B a few columns, such as its leading shapes."
        )
    if is_traced(A):
        return _traced(E, A, G, null, f)
    whole = bordered(A, G)
    is_multiplier = _support(_hidden(whole, null).right)[:size]
    pins = _pins(E, whole, null, B)
    whole = whole + pins
    hidden = _hidden(whole, null)
    system = bordered_system(E, whole, null, hidden, size)
    _check_index(system.matrix, E, whole)

    on_host = updated(jax.tree.map(aslinearoperator, system), inverse=host_inverse(system.matrix))
    S, D, _ = host_parts(on_host, mass, whole[:size, :size])
    coupling = _coupling(f, B.shape[1], D, hidden.left[:size], is_sparse)
    if is_sparse:
        matrix, inverse = _factored(system.matrix)
        solver: Any = updated(jax.tree.map(matrices.sparse, system), matrix=matrix, inverse=inverse)
    else:
        solver = Dense(S @ np.eye(size), D @ np.eye(size))
    masks = _support(null.left)[:size], is_multiplier
    pins = matrices.sparse(pins[:size, :size]) if pins.nnz else None
    return Algebra(solver, *masks, pins=pins, coupling=coupling)


def bordered_system(E: Any, A: Any, null: _Null, hidden: _Null, size: int) -> Bordered:
    """With Lᵀ E = 0 and E N = 0, the system E y − A N λ = held and Lᵀ A y = −Lᵀ force.

    At index two it leaves the multipliers open, so a border sets them to zero. They are the N λ of
    a second solve, whose unknown is y'. The model's own unknowns are the first `size`.
    """
    (L, N), total = null, E.shape[0]
    parts = [
        [E, -clean_product(A, N), hidden.left],
        [clean_product(L.T, A), None, None],
        [hidden.right.T, None, None],
    ]
    matrix = block_array(parts, format="csr")
    place = eye_array(matrix.shape[0], format="csr")
    y, jumps = place[:total], place[total : total + N.shape[1]]
    second = (y.T @ A @ y, (N @ jumps)[:size]) if hidden.right.shape[1] else (None, None)
    return Bordered(matrix, None, y[:size].T, -jumps.T @ L[:size].T, y[:size], *second)


def _null_spaces(matrix: Any) -> _Null:
    null = _Null(left_null_space(matrix), left_null_space(matrix.T))
    if null.left.shape != null.right.shape:
        raise ValueError(
            "The rank of the algebraic equations is lost in round-off. Make the entries of mass "
            "and A that should be zero exactly zero."
        )
    return null


def _hidden(A: Any, null: _Null) -> _Null:
    """The algebraic equations that hold no algebraic unknown, and the unknowns that none holds."""
    left, right = _null_spaces(clean_product(null.left.T, A, null.right))
    return _Null(clean_product(null.left, left), clean_product(null.right, right))


def _pins(E: Any, A: Any, null: _Null, B: Array | Field) -> Any:
    """Entries that trade each redundant equation for one that holds a free constant at zero."""
    redundant, free = (
        basis @ left_null_space(without_noise(clean_product(basis.T, matrix)))
        for basis, matrix in ((null.left, A), (null.right, A.T))
    )
    entries = abs(E) + abs(A)
    is_idle = not (entries.sum(axis=0) * entries.sum(axis=1)).all()
    # Only unknowns with no mass, such as a pressure, may be free.
    if redundant.shape != free.shape or is_idle or (abs(E) @ abs(free)).sum():
        raise ValueError(_UNDETERMINED)
    if not (is_traced(B) or isinstance(B, Field)) and _reaches(redundant[: B.shape[0]], B):
        raise ValueError(
            "The mass matrix is singular, and the algebraic equations contradict each other unless "
            "u = 0, as a net flux into a closed domain does. Balance the columns of B."
        )
    rows, columns = pivot_rows(redundant), pivot_rows(free)
    return csr_array((abs(A).sum(axis=1)[rows], (rows, columns)), shape=A.shape)


def _check_index(matrix: Any, E: Any, A: Any) -> None:
    # A matrix that is regular in some units is so in all.
    if not (left_null_space(matrix).shape[1] and left_null_space(without_units(matrix)).shape[1]):
        return
    if left_null_space(np.e * abs(A).max() * E - (abs(E).max() or 1.0) * A).shape[1]:
        raise ValueError(_UNDETERMINED)
    raise ValueError(
        "The mass matrix is singular, and the system has index three or higher. Only indices one "
        "and two are supported. Differentiate a constraint on positions into one on velocities."
    )


@compiled()
def _forces(f: Callable, *arguments: Any) -> Any:
    return jax.vmap(f)(*arguments)


def _coupling(f: Callable | None, inputs: int, D: Any, hidden: Any, is_sparse: bool) -> Coupling:
    """Judged from f at random states, of both signs and of sizes far apart."""
    if f is None:
        return Coupling.NONE
    random, sizes = np.random.default_rng(0), np.outer([1e-3, 1, 1e3], [1, -1]).reshape(-1, 1)
    y, u = (sizes * random.uniform(0.1, 1, (len(sizes), n)) for n in (D.shape[0], inputs))
    times = random.uniform(size=len(sizes))
    with jax.core.eval_context():
        forces = functools.partial(_forces, f)
        if is_traced(first := forces(y, u, times)):
            return Coupling.READS if is_sparse else Coupling.LOOP
        first = _finite(first)
        if _reaches(hidden, first.T):
            raise ValueError(
                "f enters a constraint of index two, which would need its derivative in time. "
                "Differentiate that equation yourself, so that its index is one."
            )
        moved = (D @ first.T).T
        if not (lengths := abs(moved).max(axis=1, keepdims=True)).any():
            return Coupling.NONE
        moved = _significant(moved, lengths) / np.where(lengths > 0, lengths, 1)
        change = _finite(forces(y + sizes * moved, u, times)) - first
    if not change.any():
        return Coupling.DRIVES
    if not _significant((D @ change.T).T, lengths).any():
        return Coupling.READS
    if is_sparse:
        raise ValueError(
            "f makes the algebraic equations nonlinear in their own unknowns, which only a dense "
            "model can solve. Give A as a dense array, or give those unknowns a small mass."
        )
    return Coupling.LOOP


def _traced(E: Any, A: Array, G: Any, null: _Null, f: Callable | None) -> Algebra:
    """A traced A is dense, and its index is not checked. A pseudo-inverse stands for the border."""
    size, (L, N), E = len(A), (each.toarray() for each in null), E.toarray()
    if G is not None:
        A = jnp.pad(A, (0, G.shape[0])) + bordered(csr_array((size, size)), G).toarray()
    total, count = N.shape
    matrix = jnp.block([[E, -A @ N], [L.T @ A, jnp.zeros((count, count))]])
    rows, columns = jnp.ones((len(matrix), 1)), jnp.ones((1, len(matrix)))
    for _ in range(4):
        sizes = abs(jax.lax.stop_gradient(matrix)) * rows * columns
        by_row, by_column = (sizes.max(axis, keepdims=True) for axis in (1, 0))
        rows /= jnp.where(by_row > 0, by_row, 1) ** 0.5
        columns /= jnp.where(by_column > 0, by_column, 1) ** 0.5
    inverse = columns.T * jnp.linalg.pinv(rows * matrix * columns) * rows.T
    jump, multipliers = inverse[:total, :total], N @ inverse[total:, :total]
    met = -inverse[:total, total:] @ L.T
    D = met + multipliers @ (A @ met + np.eye(total))
    S = (jump + multipliers @ A @ jump) @ (np.eye(total) + A @ D)
    masks = _support(null.left)[:size], _support(null.right)[:size]
    coupling = Coupling.NONE if f is None else Coupling.LOOP
    return Algebra(Dense(S[:size, :size], D[:size, :size]), *masks, coupling=coupling)


def _factored(matrix: Any) -> tuple[matrices.Sparse, Any]:
    stored = matrices.sparse(matrix)
    return stored, inverse_of(stored, band_for(matrix, matrix))


def _support(columns: Any) -> np.ndarray:
    return abs(columns).sum(axis=1) > 0


def _reaches(equations: Any, forces: Array) -> bool:
    """Whether any of the forces enters any of those sums of equations. Both are columns."""
    return bool((abs(equations.T @ forces) > SINGLE * (abs(equations).T @ abs(forces))).any())


def _significant(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.where(abs(values) > SINGLE * sizes, values, 0)


def _finite(values: Array) -> np.ndarray:
    return np.nan_to_num(np.asarray(values, float), posinf=0, neginf=0)
