"""The controlled system E y' = A y + f(y) + B u."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._base import checks
from .._base.compiling import compiled
from .._base.tree import Array, as_pytree, is_traced, pytree, static
from . import matrices
from .banded import Band, factorise, find_band
from .matrices import Matrix, Sparse, Terms

# Up to this size, dense products beat the banded solver.
_LARGEST_DENSIFIED = 512


class NotANorm(ValueError):
    """The mass matrix cannot serve as the state norm."""


@pytree
class Model:
    """E y' = A y + f(y) + B u, with n unknowns and m inputs.

    Build one with `linear_model`, `semilinear_model` or a ready-made PDE.
    """

    _A: Matrix
    _B: Array
    _mass: Matrix  # stored like `_A`, on the same pattern
    _weight: Matrix  # of the cost: may be singular
    _inner: Matrix  # of the POD: positive definite
    _f: Callable[[Array], Array] | None
    _band: Band | None
    _axes: tuple[Array, ...]  # the node coordinates along each axis, for a built-in PDE
    _name: str = static()

    @property
    def size(self) -> int:
        """n, the number of unknowns."""
        return self._B.shape[-2]

    @property
    def inputs(self) -> int:
        """m, the number of inputs."""
        return self._B.shape[-1]

    @property
    def nodes(self) -> Array:
        """Where a built-in PDE's unknowns are: shape (n,) in 1-D, (2, n) in 2-D. Else None."""
        return node_coordinates(self._axes) if self._axes else None

    def matrices(self) -> dict[str, Any]:
        """`A`, `B`, `mass` and `weight` as NumPy or SciPy arrays, as `linear_model` takes them."""
        parts = {"A": self._A, "B": self._B, "mass": self._mass, "weight": self._weight}
        return {name: matrices.to_host(part) for name, part in parts.items()}

    def norm(self, states: Array) -> Array:
        """√(yᵀ weight y) along the last axis: shape (..., n) to (...)."""
        return _norm(self._weight, states)

    def __repr__(self) -> str:
        return f"Model({self._name}, size={self.size}, inputs={self.inputs})"


@compiled()
def _norm(weight: Matrix, states: Array) -> Array:
    return jnp.sqrt(jnp.maximum(jnp.sum(states * matrices.apply(weight, states), axis=-1), 0))


def node_coordinates(axes: tuple[Array, ...]) -> np.ndarray:
    points = np.stack(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)
    return points[0] if len(axes) == 1 else points


def shifted_inverse(model: Model, shift: Array) -> Any:
    """(E − shift × A)⁻¹, as something to multiply vectors by."""
    if model._band is None:
        return jnp.linalg.inv(model._mass - shift * model._A)
    assert isinstance(model._A, Sparse)
    values = model._mass.values - shift * model._A.values
    return factorise(Sparse(values, model._A.columns), model._band)


def linear_model(A: Any, B: Any, mass: Any = None, weight: Any = None) -> Model:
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
    A: Any, B: Any, f: Callable[[Array], Array], mass: Any = None, weight: Any = None
) -> Model:
    """The model E y' = A y + f(y) + B u.

    `f` is a pure JAX function from shape (n,) to (n,), pointwise or not. It is stepped
    explicitly, so keep stiff linear terms in `A`. The other arguments are `linear_model`'s.
    """
    checks.instance("f", f, Callable, "a function of the state")
    return assemble([(1.0, matrices.square("A", A))], B, f, mass, weight, "semilinear")


def assemble(
    terms: Terms,
    B: Any,
    f: Callable[[Array], Array] | None,
    mass: Any,
    weight: Any,
    name: str,
    axes: tuple[Array, ...] = (),
) -> Model:
    """Check the parts of a model whose A is the sum of `terms`, and choose how to store them."""
    size = terms[0][1].shape[0]
    B = _input_matrix(B, size)
    if f is not None:
        checks.returns("f", f, (size,), shape=(size,))
        f = as_pytree(f)
    mass = _mass_matrix(mass, size)
    weight, inner = _norm_matrices(weight, mass)

    A, E, band = None, None, None
    stays_sparse = all(scipy.sparse.issparse(part) for _, part in terms) and not is_traced(mass)
    if stays_sparse and size > _LARGEST_DENSIFIED:
        parts = [mass, scipy.sparse.eye_array(size), *(part for _, part in terms)]
        pattern: Any = sum(abs(scipy.sparse.csr_array(part)) for part in parts)
        band = find_band(pattern)
        A, E = matrices.on_pattern(terms, pattern), matrices.on_pattern([(1.0, mass)], pattern)
    else:
        A, E = matrices.dense(terms), matrices.dense([(1.0, mass)])
    weight, inner = matrices.for_products(weight), matrices.for_products(inner)
    return Model(A, B, E, weight, inner, f, band, axes, name)


def _input_matrix(B: Any, size: int) -> Array:
    B = checks.real("B", B)
    if B.shape in [(size,), (1, size)]:
        return B.reshape(size, 1)
    if B.ndim != 2 or B.shape[0] != size or B.shape[1] == 0:
        raise ValueError(
            f"B has shape {B.shape}, but needs {size} rows, like A, and a column for each input."
        )
    return B


def _mass_matrix(mass: Any, size: int) -> Any:
    if mass is None:
        return scipy.sparse.eye_array(size, format="csr")
    mass = matrices.square("mass", mass, size)
    if not is_traced(mass) and matrices.is_singular(mass):
        raise ValueError(
            "The mass matrix is singular. Eliminate the algebraic unknowns, such as Dirichlet "
            "nodes, first."
        )
    return mass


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
