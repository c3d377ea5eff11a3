"""The input matrix of a control that is a field, with an input at each of many nodes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._base import checks
from .._base.tree import Array, Scalar, is_traced, pytree, static
from .._operators import matrices
from .._operators.matrices import Matrix

MOST_LUMPED, MOST_INPUTS = 1000, 10**6  # inputs that are each dealt with, and that form a field


@pytree
class Field:
    """B by its nonzero entries, with the quadrature of the control's norm."""

    values: Array
    rows: Array
    columns: Array
    weight: Matrix  # (m, m)
    nodes: Array | None  # (axes, m): where the inputs of a ready-made PDE are
    shape: tuple[int, int] = static()

    @classmethod
    def of(cls, B: Any, weight: Any, nodes: Array | None = None, factor: Scalar = 1.0) -> "Field":
        """Check `factor` × B, of which only the factor may be traced."""
        checks.concrete("Building a field of controls", B, weight)
        B = scipy.sparse.coo_array(B if scipy.sparse.issparse(B) else checks.real("B", B))
        inputs = checks.count("The number of inputs", B.shape[1], 1, MOST_INPUTS)
        values = factor * checks.real("B", B.data)
        return cls(values, B.row, B.col, _quadrature(weight, inputs), nodes, B.shape)

    def __matmul__(self, u: Array) -> Array:
        terms = self.values * jnp.asarray(u)[self.columns]
        return jax.ops.segment_sum(terms, self.rows, self.shape[0])

    def on_host(self) -> Any:
        assert not is_traced(self)
        return scipy.sparse.csr_array(
            (np.asarray(self.values, float), (self.rows, self.columns)), self.shape
        )


def _quadrature(weight: Any, inputs: int) -> Matrix:
    if weight is None or (not scipy.sparse.issparse(weight) and np.ndim(weight) < 2):
        diagonal = checks.vector("input_weight", 1 if weight is None else weight, inputs)
        weight = scipy.sparse.diags_array(diagonal)
    weight = matrices.symmetrised("input_weight", matrices.square("input_weight", weight, inputs))
    if not matrices.is_positive_definite(weight, -1e-6):
        raise ValueError("input_weight is a quadrature, and must be positive definite.")
    return matrices.for_products(scipy.sparse.csr_array(weight))
