"""A weight on the controls: a number, a diagonal or a matrix, which for a field may be sparse."""

from typing import Any

import numpy as np
import scipy.sparse

from .._base import checks
from .._base.tree import Array, is_traced, numpy_for, updated
from .._models.field import MOST_LUMPED
from .._operators import matrices
from .._operators.matrices import Diagonal, Matrix, Sparse


def weight_for_inputs(name: str, weight: Array, inputs: int, hint: str = "") -> Array:
    _check_shape(name, weight, inputs, hint)
    return weight if weight.ndim == 2 else weight.reshape(1, -1) * np.eye(inputs)


def weight_for_a_field(name: str, weight: Any, quadrature: Any, inputs: int) -> Matrix:
    _check_shape(name, weight, inputs)
    if getattr(weight, "ndim", 2) == 2:
        return weight
    if isinstance(quadrature, Diagonal):
        return Diagonal(weight * quadrature.values)
    roots = numpy_for(weight, quadrature).broadcast_to(weight**0.5, inputs)
    return updated(quadrature, values=quadrature.values * roots[None] * roots[quadrature.columns])


def _check_shape(name: str, weight: Any, inputs: int, hint: str = "") -> None:
    shape = weight.values.shape[-1:] * 2 if isinstance(weight, Diagonal | Sparse) else weight.shape
    if shape not in [(), (inputs,), (inputs, inputs)]:
        raise ValueError(f"{name} has shape {shape}, but there are {inputs} input(s).{hint}")


def checked_weight(name: str, value: Any) -> Any:
    if isinstance(value, Diagonal | Sparse):  # It has been here before.
        return value
    if scipy.sparse.issparse(value) and value.shape[0] > MOST_LUMPED:
        matrix = matrices.symmetrised(name, matrices.square(name, value))
        if not matrices.is_positive_definite(matrix, 1e-6):
            raise ValueError(f"{name} must not be negative, but has a negative eigenvalue.")
        return matrices.for_products(matrix)
    weight = checks.real(name, value)
    if weight.ndim >= 2:
        weight = matrices.symmetrised(name, matrices.square(name, weight))
    if not is_traced(weight) and weight.size:
        spectrum = np.linalg.eigvalsh(weight) if weight.ndim == 2 else weight
        if spectrum.min() < (-1e-6 * spectrum.max() if weight.ndim == 2 else 0):
            raise ValueError(
                f"{name} must not be negative, but has the (eigen)value {spectrum.min():g}."
            )
    return weight
