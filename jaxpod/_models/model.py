"""The controlled system E y' = A y + f(y, u, t) + B u, or its like in discrete time."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial
from jaxtyping import Float

from .._base import checks, devices
from .._base.compiling import compiled
from .._base.memory import fits_in_memory
from .._base.tree import (
    Array,
    Numbers,
    Scalar,
    SparseMatrix,
    is_traced,
    numpy_for,
    pytree,
    static,
    updated,
)
from .._operators import matrices
from .._operators.cyclic import Band, factorise, find_band
from .._operators.matrices import Matrix, Sparse, Terms
from .._operators.superlu import SuperLU

# Up to this size, dense products beat a sparse solver.
LARGEST_DENSIFIED = 512
MOST_UNKNOWNS, _MOST_INPUTS = 10**7, 1000


class NotANorm(ValueError):
    """The mass matrix cannot serve as the state norm."""


@pytree
class Model:
    """E y' = A y + f(y, u, t) + B u, with n unknowns and m inputs.

    Build one with `linear_model`, `semilinear_model`, `general_model`, `sampled_model`,
    `as_model` or a ready-made PDE.

    Attributes:
        dt: The sampling time of a model in discrete time, y⁺ = A y + f(y, u) + B u. Else None.
    """

    _A: Matrix
    _B: Array
    _mass: Matrix  # stored like `_A`, on the same pattern
    _weight: Matrix  # of the cost: may be singular
    _inner: Matrix  # of the POD: positive definite
    _f: Callable[[Array, Array, Array], Array] | None
    _band: Band | None  # for the sparse solver of a GPU
    _axes: tuple[Array, ...]  # the node coordinates along each axis, for a built-in PDE
    _name: str = static()
    _drift: Array | None = None  # a constant on the right, left by a change of origin
    dt: Float[Array, ""] | None = None

    @property
    def _is_sparse(self) -> bool:
        return isinstance(self._A, Sparse)

    @property
    def size(self) -> int:
        """n, the number of unknowns."""
        return self._B.shape[-2]

    @property
    def inputs(self) -> int:
        """m, the number of inputs."""
        return self._B.shape[-1]

    @property
    def nodes(self) -> Float[Array, " n"] | Float[Array, "2 n"] | Any:
        """Where a built-in PDE's unknowns are: shape (n,) in 1-D, (2, n) in 2-D. Else None."""
        return node_coordinates(self._axes) if self._axes else None

    def matrices(self) -> dict[str, Any]:
        """`A`, `B`, `mass` and `weight` as NumPy or SciPy arrays, as `linear_model` takes them."""
        parts = {"A": self._A, "B": self._B, "mass": self._mass, "weight": self._weight}
        return {name: matrices.to_host(part) for name, part in parts.items()}

    def norm(self, states: Float[Array, "*batch n"] | Numbers) -> Float[Array, " *batch"]:
        """√(yᵀ weight y) along the last axis: shape (..., n) to (...)."""
        states = checks.real("states", states)
        states = states[:, 0] if states.shape == (self.size, 1) and self.size > 1 else states
        if states.shape[-1:] != (self.size,):
            raise ValueError(f"states has shape {states.shape}, but needs (..., {self.size}).")
        return _norm(self._weight, states)

    def __repr__(self) -> str:
        sampling = "" if self.dt is None else f", dt={self.dt}"
        return f"Model({self._name}, size={self.size}, inputs={self.inputs}{sampling})"


@compiled()
def _norm(weight: Matrix, states: Array) -> Array:
    return jnp.sqrt(jnp.maximum(jnp.sum(states * matrices.apply(weight, states), axis=-1), 0))


def node_coordinates(axes: tuple[Array, ...]) -> np.ndarray:
    points = np.stack(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)
    return points[0] if len(axes) == 1 else points


def shifted_inverse(model: Model, shift: Scalar) -> Any:
    """(E − shift × A)⁻¹, as something to multiply vectors by."""
    A, mass = model._A, model._mass
    if not isinstance(A, Sparse):
        xp = numpy_for(A, mass, shift)
        return xp.linalg.inv(xp.asarray(mass, float) - shift * xp.asarray(A, float))
    assert isinstance(mass, Sparse)
    shifted = Sparse(mass.values - shift * A.values, A.columns)
    return SuperLU(shifted) if model._band is None else factorise(shifted, model._band)


def linear_model(
    A: Float[Array, "n n"] | Numbers | SparseMatrix,
    B: Float[Array, "n m"] | Numbers | SparseMatrix,
    mass: Float[Array, "n n"] | Numbers | SparseMatrix | None = None,
    weight: Float[Array, "n n"] | Numbers | SparseMatrix | None = None,
) -> Model:
    """The model E y' = A y + B u.

    Args:
        A: Shape (n, n), dense or SciPy-sparse.
        B: Shape (n, m), or (n,) for one input.
        mass: E, shape (n, n), invertible. The identity by default.
        weight: W in the state norm ‖y‖² = yᵀ W y: shape (n, n), symmetric, positive
            semidefinite. `mass` by default, else the identity.
    """
    return assemble([(1.0, matrices.square("A", A))], B, None, mass, weight, "linear")


def semilinear_model(
    A: Float[Array, "n n"] | Numbers | SparseMatrix,
    B: Float[Array, "n m"] | Numbers | SparseMatrix,
    f: Callable[[Float[jax.Array, " n"]], Float[Array, " n"]],
    mass: Float[Array, "n n"] | Numbers | SparseMatrix | None = None,
    weight: Float[Array, "n n"] | Numbers | SparseMatrix | None = None,
) -> Model:
    """The model E y' = A y + f(y) + B u.

    `f` is a pure JAX function from shape (n,) to (n,), pointwise or not. It is stepped
    explicitly, so keep stiff linear terms in `A`. The other arguments are `linear_model`'s.
    """
    checks.instance("f", f, Callable, "a function of the state")
    return assemble([(1.0, matrices.square("A", A))], B, f, mass, weight, "semilinear")


def general_model(
    A: Float[Array, "n n"] | Numbers | SparseMatrix,
    f: Callable[
        [Float[jax.Array, " n"], Float[jax.Array, " m"], Float[jax.Array, ""]], Float[Array, " n"]
    ],
    inputs: int,
    mass: Float[Array, "n n"] | Numbers | SparseMatrix | None = None,
    weight: Float[Array, "n n"] | Numbers | SparseMatrix | None = None,
) -> Model:
    """The model E y' = A y + f(y, u, t): bilinear controls, forcing, varying coefficients.

    `f` is a pure JAX function of y, shape (n,), u, shape (inputs,), and t, to shape (n,). It is
    stepped explicitly, so keep stiff linear terms in `A`. The rest is as in `linear_model`.
    """
    A, inputs = matrices.square("A", A), checks.count("inputs", inputs, 1, _MOST_INPUTS)
    size = A.shape[0]
    checks.instance("f", f, Callable, "a function of (y, u, t)")
    f = checks.function("f", f, (size,), (inputs,), (), shape=(size,))
    model = assemble([(1.0, A)], np.zeros((size, inputs)), None, mass, weight, "general")
    return updated(model, _f=f)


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
        inputs = checks.count("inputs", inputs, 1, _MOST_INPUTS)
        step = checks.function("step", step, (size,), (inputs,), shape=(size,))
        A, B = scipy.sparse.csr_array((size, size)), np.zeros((size, inputs))
        f = Partial(_timeless, step)
    elif isinstance(step, tuple | list) and len(step) == 2:
        A, B, f = matrices.square("A", step[0], size), step[1], None
    else:
        raise ValueError("step must be a function of (y, u), or the pair of matrices (A, B).")
    model = assemble([(1.0, A)], B, None, None, weight, "sampled")
    if inputs not in (None, model.inputs):
        raise ValueError(f"inputs is {inputs}, but B has {model.inputs} column(s).")
    return updated(model, _f=f, dt=checks.positive("dt", dt))


def _of_state(f: Callable[[Array], Array], y: Array, u: Array, t: Array) -> Array:
    return jnp.asarray(f(y))


def _timeless(step: Callable[[Array, Array], Array], y: Array, u: Array, t: Array) -> Array:
    return jnp.asarray(step(y, u))


def is_autonomous(model: Model) -> bool:
    """Whether the model is known not to depend on time."""
    return model._f is None or getattr(model._f, "func", None) in (_of_state, _timeless)


def assemble(
    terms: Terms,
    B: Any,
    f: Callable[[jax.Array], Array] | None,
    mass: Any,
    weight: Any,
    name: str,
    axes: tuple[Array, ...] = (),
) -> Model:
    """Check the parts of a model whose A is the sum of `terms`, and choose how to store them."""
    size = checks.count("The number of unknowns", terms[0][1].shape[0], 1, MOST_UNKNOWNS)
    B, force = _input_matrix(B, size), None
    if f is not None:
        force = Partial(_of_state, checks.function("f", f, (size,), shape=(size,)))
    identity = scipy.sparse.eye_array(size, format="csr")
    mass = identity if mass is None else matrices.square("mass", mass, size)

    # Sizes are checked first, because the checks of the mass and the weight factorise them.
    is_sparse = all(scipy.sparse.issparse(part) for _, part in terms) and not is_traced(mass)
    if is_sparse := is_sparse and size > LARGEST_DENSIFIED:
        parts = [mass, identity, *(part for _, part in terms)]
        pattern: Any = sum(abs(scipy.sparse.csr_array(part)) for part in parts)
        matrices.check_factors_fit(pattern)
    else:
        fits_in_memory(f"A dense model of {size} unknowns", 8.0 * size**2, "Give sparse matrices.")
    if mass is not identity and not is_traced(mass) and matrices.is_singular(mass):
        raise ValueError(
            "The mass matrix is singular. Eliminate the algebraic unknowns, such as Dirichlet "
            "nodes, first."
        )
    weight, inner = map(matrices.for_products, _norm_matrices(weight, mass))

    A: Matrix
    E: Matrix
    if not is_sparse:
        A, E = matrices.dense(terms), matrices.dense([(1.0, mass)])
        return Model(A, B, E, weight, inner, force, None, axes, name)
    A = matrices.on_pattern(terms, pattern)
    E = matrices.on_pattern([(1.0, mass)], pattern)
    band = None if devices.on_cpu() else find_band(pattern, mass)
    return Model(A, B, E, weight, inner, force, band, axes, name)


def _input_matrix(B: Any, size: int) -> Array:
    B = checks.real("B", B)
    if B.shape in [(size,), (1, size)]:
        return B.reshape(size, 1)
    if B.ndim != 2 or B.shape[0] != size or B.shape[1] == 0:
        raise ValueError(
            f"B has shape {B.shape}, but needs {size} rows, like A, and a column for each input."
        )
    checks.count("The number of inputs", B.shape[1], 1, _MOST_INPUTS)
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
            "The mass matrix is not symmetric positive definite, so it cannot be the state norm. "
            "Pass `weight` too."
        ) from None
    return checked, scipy.sparse.eye_array(size, format="csr")
