"""Making a model from a user's matrices and functions."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial
from jaxtyping import Float

from .._base import checks
from .._base.functions import checked_function
from .._base.layout import Layout, flattened, of_flat
from .._base.memory import fits_in_memory
from .._base.tree import Array, Numbers, Scalar, SparseMatrix, is_traced, updated
from .._operators import matrices
from .._operators.inverses import band_for, bordered
from .._operators.matrices import Matrix, Terms
from . import index
from .field import MOST_INPUTS, MOST_LUMPED, Field
from .linear_part import split_off
from .model import LARGEST_DENSIFIED, MOST_UNKNOWNS, Model, NotANorm, of_state, timeless


def linear_model(
    A: Float[Array, "n n"] | Numbers | SparseMatrix,
    B: Float[Array, "n m"] | Numbers | SparseMatrix,
    mass: Float[Array, "n n"] | Numbers | SparseMatrix | None = None,
    weight: Float[Array, "n n"] | Numbers | SparseMatrix | None = None,
    *,
    constraint: Float[Array, "k n"] | Numbers | SparseMatrix | None = None,
    input_weight: Float[Array, " #m"] | Numbers | SparseMatrix | None = None,
) -> Model:
    """The model E y' = A y + B u.

    Args:
        A: Shape (n, n), dense or SciPy-sparse.
        B: Shape (n, m), dense or sparse, or (n,) for one input.
        mass: E, shape (n, n). The identity by default. It may be singular, of index one or two.
        weight: W in the state norm ‖y‖² = yᵀ W y: shape (n, n), symmetric, positive
            semidefinite. `mass` by default, else the identity.
        constraint: G, shape (k, n), for E y' = A y + B u + Gᵀp with G y = 0. The multiplier p is
            not part of the state, and G's rows need not be independent.
        input_weight: It makes the control a field, as over 1000 inputs do, with the squared norm uᵀ
            input_weight u. One number, a diagonal (m,) or a sparse mass matrix (m, m). If u enters
            f or a `Cost`, a round's work may then grow with m.
    """
    terms = [(1.0, matrices.square("A", A))]
    inputs = _input_matrix(B, terms[0][1].shape[0], input_weight)
    return assemble(terms, inputs, None, mass, weight, "linear", constraint=constraint)


def semilinear_model(
    A: Float[Array, "n n"] | Numbers | SparseMatrix,
    B: Float[Array, "n m"] | Numbers | SparseMatrix,
    f: Callable[[Float[jax.Array, " n"]], Float[Array, " n"]],
    mass: Float[Array, "n n"] | Numbers | SparseMatrix | None = None,
    weight: Float[Array, "n n"] | Numbers | SparseMatrix | None = None,
    *,
    constraint: Float[Array, "k n"] | Numbers | SparseMatrix | None = None,
    input_weight: Float[Array, " #m"] | Numbers | SparseMatrix | None = None,
) -> Model:
    """The model E y' = A y + f(y) + B u.

    `f` is a pure JAX function from shape (n,) to (n,), pointwise or not. It is stepped
    explicitly, so keep stiff linear terms in `A`. The other arguments are `linear_model`'s.
    """
    checks.instance("f", f, Callable, "a function of the state")
    terms = [(1.0, matrices.square("A", A))]
    inputs = _input_matrix(B, terms[0][1].shape[0], input_weight)
    return assemble(terms, inputs, f, mass, weight, "semilinear", constraint=constraint)


def general_model(
    A: Float[Array, "n n"] | Numbers | SparseMatrix | None,
    f: Callable[[Any, Float[jax.Array, " m"], Float[jax.Array, ""]], Any],
    inputs: int,
    mass: Float[Array, "n n"] | Numbers | SparseMatrix | None = None,
    weight: Any = None,
    *,
    constraint: Float[Array, "k n"] | Numbers | SparseMatrix | None = None,
    like: Any = None,
) -> Model:
    """The model E y' = A y + f(y, u, t): bilinear controls, forcing, varying coefficients.

    `f` is a pure JAX function of y, shape (n,), u, shape (inputs,), and t, to shape (n,). It is
    stepped explicitly, so keep stiff linear terms in `A`. With `A=None` they are found for you, as
    the Jacobian of f at `like`. `like` and `weight` are as in `sampled_model`, and the rest is as
    in `linear_model`.
    """
    inputs = checks.count("inputs", inputs, 1, MOST_INPUTS)
    checks.instance("f", f, Callable, "a function of (y, u, t)")
    if A is None and like is None:
        raise ValueError("With no A, general_model needs an example of the state, as `like`.")
    A = None if A is None else matrices.square("A", A)
    layout, size, weight = _shape_of(like, None if A is None else A.shape[0], weight)
    f = checked_function("f", of_flat(layout, f, True), (size,), (inputs,), (), shape=(size,))
    if A is None:
        A, f = split_off(f, checks.real("like", flattened(layout, "like", like)), inputs)
    B = _input_matrix(scipy.sparse.coo_array((size, inputs)), size)
    model = _stored([(1.0, A)], B, f, mass, weight, "general", (), constraint)
    return updated(model, _like=layout)


def sampled_model(
    step: Callable[[Any, Float[jax.Array, " m"]], Any] | Sequence[Array | Numbers | SparseMatrix],
    size: int | None = None,
    inputs: int | None = None,
    dt: Scalar | None = None,
    weight: Any = None,
    *,
    like: Any = None,
) -> Model:
    """The model y⁺ = step(y, u) in discrete time, such as your own simulator.

    A problem's `horizon / steps` must be a multiple of `dt`. Each of the model's steps costs `dt`
    times the running cost at its start, and a disturbance d adds `dt` × d to y⁺.

    Args:
        step: A pure JAX function of y, shape (size,), and u, shape (inputs,). One mode of
            differentiation is enough. Or the pair of matrices `(A, B)`, dense or sparse, for
            y⁺ = A y + B u.
        size: n. It may be left out for matrices, or with `like`.
        inputs: m. It may be left out for matrices.
        dt: The time that one step takes.
        weight: As in `linear_model`. With `like`, it may be the diagonal in that shape, where one
            number may stand for an array.
        like: An example of the state: any pytree of real or complex arrays. Your functions, the
            starts, the targets and the law then take states of that shape, or flat ones.
    """
    if dt is None:
        raise ValueError("sampled_model needs dt, the time that one step takes.")
    B: Any
    if callable(step):
        layout, size, weight = _shape_of(like, size, weight)
        inputs = checks.count("inputs", inputs, 1, MOST_INPUTS)
        step = of_flat(layout, step, True)
        step = checked_function("step", step, (size,), (inputs,), shape=(size,))
        A, B = scipy.sparse.csr_array((size, size)), scipy.sparse.coo_array((size, inputs))
        f = Partial(timeless, step)
    elif isinstance(step, tuple | list) and len(step) == 2:
        A, B, f = matrices.square("A", step[0], size), step[1], None
        layout, _, weight = _shape_of(like, A.shape[0], weight)
    else:
        raise ValueError("step must be a function of (y, u), or the pair of matrices (A, B).")
    model = assemble([(1.0, A)], B, None, None, weight, "sampled")
    if inputs not in (None, model.inputs):
        raise ValueError(f"inputs is {inputs}, but B has {model.inputs} column(s).")
    return updated(model, _f=f, dt=checks.positive("dt", dt), _like=layout)


def _shape_of(like: Any, size: int | None, weight: Any) -> tuple[Layout | None, int, Any]:
    """Give the layout unless the state is flat anyway, the size, and the weight as a matrix."""
    if like is None:
        return None, checks.count("size", size, 1, MOST_UNKNOWNS), weight
    layout = Layout.of(like)
    if size not in (None, checks.count("The size of like", layout.size, 1, MOST_UNKNOWNS)):
        raise ValueError(f"like holds {layout.size} real numbers, but the size or A says {size}.")
    if weight is not None and np.ndim(weight := layout.spread("weight", weight)) < 2:
        diagonal = checks.vector("weight", weight, layout.size)
        weight = jnp.diag(diagonal) if is_traced(diagonal) else scipy.sparse.diags_array(diagonal)
    return None if layout.is_flat else layout, layout.size, weight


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
    terms: Terms, B: Any, f: Any, mass: Any, weight: Any, name: str, axes: tuple, constraint: Any
) -> Model:
    """Choose between dense and sparse matrices, and solve any algebraic equations."""
    size = checks.count("The number of unknowns", B.shape[0], 1, MOST_UNKNOWNS)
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
    is_singular = mass is not identity and not is_traced(mass) and matrices.is_singular(mass)
    if is_singular:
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


def _input_matrix(B: Any, size: int, weight: Any = None) -> Array | Field:
    if isinstance(B, Field):
        return B
    B = B if scipy.sparse.issparse(B) else checks.real("B", B)
    if B.shape in [(size,), (1, size)]:
        B = B.reshape(size, 1)
    if B.ndim != 2 or B.shape[0] != size or B.shape[1] == 0:
        raise ValueError(
            f"B has shape {B.shape}, but needs {size} rows, like A, and a column for each input."
        )
    if weight is None and B.shape[1] <= MOST_LUMPED:
        return checks.real("B", B)
    return Field.of(B, weight)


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
