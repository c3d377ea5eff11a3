"""Making a model from a user's matrices and functions."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.tree_util import Partial
from jaxtyping import Float

from .._base import checks
from .._base.functions import checked_function
from .._base.memory import fits_in_memory
from .._base.tree import Array, Numbers, Scalar, SparseMatrix, is_traced, updated
from .._operators import matrices
from .._operators.inverses import band_for, bordered
from .._operators.matrices import Matrix, Terms
from . import index
from .model import LARGEST_DENSIFIED, MOST_UNKNOWNS, Model, NotANorm, of_state, timeless

MOST_INPUTS = 1000


def linear_model(
    A: Float[Array, "n n"] | Numbers | SparseMatrix,
    B: Float[Array, "n m"] | Numbers | SparseMatrix,
    mass: Float[Array, "n n"] | Numbers | SparseMatrix | None = None,
    weight: Float[Array, "n n"] | Numbers | SparseMatrix | None = None,
    *,
    constraint: Float[Array, "k n"] | Numbers | SparseMatrix | None = None,
) -> Model:
    """The model E y' = A y + B u.

    Args:
        A: Shape (n, n), dense or SciPy-sparse.
        B: Shape (n, m), or (n,) for one input.
        mass: E, shape (n, n). The identity by default. It may be singular, of index one or two.
        weight: W in the state norm ‖y‖² = yᵀ W y: shape (n, n), symmetric, positive
            semidefinite. `mass` by default, else the identity.
        constraint: G, shape (k, n), for E y' = A y + B u + Gᵀp with G y = 0. The multiplier p is
            not part of the state, and G's rows need not be independent.
    """
    terms = [(1.0, matrices.square("A", A))]
    return assemble(terms, B, None, mass, weight, "linear", constraint=constraint)


def semilinear_model(
    A: Float[Array, "n n"] | Numbers | SparseMatrix,
    B: Float[Array, "n m"] | Numbers | SparseMatrix,
    f: Callable[[Float[jax.Array, " n"]], Float[Array, " n"]],
    mass: Float[Array, "n n"] | Numbers | SparseMatrix | None = None,
    weight: Float[Array, "n n"] | Numbers | SparseMatrix | None = None,
    *,
    constraint: Float[Array, "k n"] | Numbers | SparseMatrix | None = None,
) -> Model:
    """The model E y' = A y + f(y) + B u.

    `f` is a pure JAX function from shape (n,) to (n,), pointwise or not. It is stepped
    explicitly, so keep stiff linear terms in `A`. The other arguments are `linear_model`'s.
    """
    checks.instance("f", f, Callable, "a function of the state")
    terms = [(1.0, matrices.square("A", A))]
    return assemble(terms, B, f, mass, weight, "semilinear", constraint=constraint)


def general_model(
    A: Float[Array, "n n"] | Numbers | SparseMatrix,
    f: Callable[
        [Float[jax.Array, " n"], Float[jax.Array, " m"], Float[jax.Array, ""]], Float[Array, " n"]
    ],
    inputs: int,
    mass: Float[Array, "n n"] | Numbers | SparseMatrix | None = None,
    weight: Float[Array, "n n"] | Numbers | SparseMatrix | None = None,
    *,
    constraint: Float[Array, "k n"] | Numbers | SparseMatrix | None = None,
) -> Model:
    """The model E y' = A y + f(y, u, t): bilinear controls, forcing, varying coefficients.

    `f` is a pure JAX function of y, shape (n,), u, shape (inputs,), and t, to shape (n,). It is
    stepped explicitly, so keep stiff linear terms in `A`. The rest is as in `linear_model`.
    """
    A, inputs = matrices.square("A", A), checks.count("inputs", inputs, 1, MOST_INPUTS)
    size = A.shape[0]
    checks.instance("f", f, Callable, "a function of (y, u, t)")
    f = checked_function("f", f, (size,), (inputs,), (), shape=(size,))
    B = np.zeros((size, inputs))
    return _stored([(1.0, A)], B, f, mass, weight, "general", (), constraint)


def sampled_model(
    step: Callable[[Float[jax.Array, " n"], Float[jax.Array, " m"]], Float[Array, " n"]]
    | Sequence[Array | Numbers | SparseMatrix],
    size: int | None = None,
    inputs: int | None = None,
    dt: Scalar | None = None,
    weight: Float[Array, "n n"] | Numbers | SparseMatrix | None = None,
) -> Model:
    """The model y⁺ = step(y, u) in discrete time, such as your own simulator.

    A problem's `horizon / steps` must be a multiple of `dt`. Each of the model's steps costs `dt`
    times the running cost at its start, and a disturbance d adds `dt` × d to y⁺.

    Args:
        step: A pure JAX function of y, shape (size,), and u, shape (inputs,). Or the pair of
            matrices `(A, B)`, dense or sparse, for y⁺ = A y + B u.
        size: n. It may be left out for matrices.
        inputs: m. It may be left out for matrices.
        dt: The time that one step takes.
        weight: As in `linear_model`.
    """
    if dt is None:
        raise ValueError("sampled_model needs dt, the time that one step takes.")
    B: Any
    if callable(step):
        size = checks.count("size", size, 1, MOST_UNKNOWNS)
        inputs = checks.count("inputs", inputs, 1, MOST_INPUTS)
        step = checked_function("step", step, (size,), (inputs,), shape=(size,))
        A, B = scipy.sparse.csr_array((size, size)), np.zeros((size, inputs))
        f = Partial(timeless, step)
    elif isinstance(step, tuple | list) and len(step) == 2:
        A, B, f = matrices.square("A", step[0], size), step[1], None
    else:
        raise ValueError("step must be a function of (y, u), or the pair of matrices (A, B).")
    model = assemble([(1.0, A)], B, None, None, weight, "sampled")
    if inputs not in (None, model.inputs):
        raise ValueError(f"inputs is {inputs}, but B has {model.inputs} column(s).")
    return updated(model, _f=f, dt=checks.positive("dt", dt))


def assemble(
    terms: Terms,
    B: Any,
    f: Callable[[jax.Array], Array] | None,
    mass: Any,
    weight: Any,
    name: str,
    axes: tuple[Array, ...] = (),
    constraint: Any = None,
) -> Model:
    """Check the parts of a model whose A is the sum of `terms`, and whose f reads only y."""
    size = checks.count("The number of unknowns", terms[0][1].shape[0], 1, MOST_UNKNOWNS)
    B, force = _input_matrix(B, size), None
    if f is not None:
        force = Partial(of_state, checked_function("f", f, (size,), shape=(size,)))
    return _stored(terms, B, force, mass, weight, name, axes, constraint)


def _stored(
    terms: Terms, B: Array, f: Any, mass: Any, weight: Any, name: str, axes: tuple, constraint: Any
) -> Model:
    """Choose between dense and sparse matrices, and solve any algebraic equations."""
    size = checks.count("The number of unknowns", len(B), 1, MOST_UNKNOWNS)
    identity = scipy.sparse.eye_array(size, format="csr")
    mass = identity if mass is None else matrices.square("mass", mass, size)
    given = None if constraint is None else index.checked_constraint(constraint, size)

    # Sizes are checked first, because the checks of the mass and the weight factorise them.
    is_sparse = all(scipy.sparse.issparse(part) for _, part in terms) and not is_traced(mass)
    if is_sparse := is_sparse and size > LARGEST_DENSIFIED:
        matrices.check_factors_fit(bordered(_pattern(mass, terms), given))
    else:
        fits_in_memory(f"A dense model of {size} unknowns", 8.0 * size**2, "Give sparse matrices.")
    G, algebra = None if given is None else index.essential(given, mass), None
    if mass is not identity and not is_traced(mass) and matrices.is_singular(mass):
        total = sum(c * part for c, part in terms)
        algebra = index.singular(mass, total, B, f, G, is_sparse)
        if algebra.pins is not None:
            terms = [*terms, (1.0, matrices.to_host(algebra.pins))]
    elif G is not None:
        algebra = index.constrained(mass, G, is_sparse)
    weight, inner = map(matrices.for_products, _norm_matrices(weight, mass))

    A: Matrix
    E: Matrix
    band = saddle = None
    if is_sparse:
        pattern = _pattern(mass, terms)
        A, E = matrices.on_pattern(terms, pattern), matrices.on_pattern([(1.0, mass)], pattern)
        pattern = bordered(pattern, None if G is None else abs(G))
        if G is not None:
            pencil = bordered(mass, G), bordered(matrices.to_host(A), 0 * G)
            saddle = tuple(matrices.on_pattern([(1.0, part)], pattern) for part in pencil)
        band = band_for(pattern, mass if algebra is None else pattern)
    else:
        A, E = matrices.dense(terms), matrices.dense([(1.0, mass)])
    if algebra is not None and given is not None:
        algebra = updated(algebra, constraint=matrices.sparse(given), saddle=saddle)
    return Model(A, B, E, weight, inner, f, band, axes, name, _algebra=algebra)


def _pattern(mass: Any, terms: Terms) -> Any:
    parts = [mass, scipy.sparse.eye_array(mass.shape[0]), *(part for _, part in terms)]
    return sum(abs(scipy.sparse.csr_array(part)) for part in parts)


def _input_matrix(B: Any, size: int) -> Array:
    B = checks.real("B", B)
    if B.shape in [(size,), (1, size)]:
        return B.reshape(size, 1)
    if B.ndim != 2 or B.shape[0] != size or B.shape[1] == 0:
        raise ValueError(
            f"B has shape {B.shape}, but needs {size} rows, like A, and a column for each input."
        )
    checks.count("The number of inputs", B.shape[1], 1, MOST_INPUTS)
    return B


def _norm_matrices(weight: Any, mass: Any) -> tuple[Any, Any]:
    """The cost's matrix, and an inner product: the same unless that is singular."""
    size = mass.shape[0]
    try:
        given = mass if weight is None else matrices.square("weight", weight, size)
        checked = matrices.symmetrised("weight", given)
        if is_traced(checked) or matrices.is_positive_definite(checked, -1e-6):
            return checked, checked
        if not matrices.is_positive_definite(checked, 1e-6):
            raise ValueError("weight has a negative eigenvalue. It must be positive semidefinite.")
    except ValueError:
        if weight is not None:
            raise
        raise NotANorm(
            "The mass matrix is not symmetric positive definite, or semidefinite, so it cannot be "
            "the state norm. Pass `weight` too."
        ) from None
    return checked, scipy.sparse.eye_array(size, format="csr")
