"""The inverses that stepping and reducing a model need, with any algebraic equations met."""

from typing import Any, cast

import jax
import numpy as np

from .._base.tree import Array, Scalar, numpy_for
from .._operators import matrices
from .._operators.inverses import Corner, host_inverse, inverse_of
from .._operators.matrices import Sparse
from .algebra import Dense, Parts, Rates, Saddle, host_parts
from .model import Model


def descriptor_parts(model: Model) -> Parts:
    """A descriptor system's S, D and P on the host, as `algebra` defines them."""
    assert model._algebra is not None
    mass, A = map(matrices.to_host, (model._mass, model._A))
    return host_parts(model._algebra.solver.on_host(model.size), mass, A)


def ordinary(model: Model) -> tuple[Array, Array, Array | None]:
    """A dense model's E and A, with E invertible; and S, if forces are to be multiplied by it."""
    if model._algebra is None:
        return cast(Array, model._mass), cast(Array, model._A), None
    S = cast(Dense, model._algebra.solver).S
    return np.eye(len(S)), S @ cast(Array, model._A), S


def shifted_inverse(model: Model, shift: Scalar) -> Any:
    """(E − shift × A)⁻¹, as something to multiply vectors by. Its results meet any constraint."""
    if not model._is_sparse:
        mass, A, S = ordinary(model)
        xp = numpy_for(A, mass, shift)
        inverse = xp.linalg.inv(xp.asarray(mass, float) - shift * xp.asarray(A, float))
        return inverse if S is None else inverse @ S
    E, linear = _pencil(model)
    inverse = inverse_of(Sparse(E.values - shift * linear.values, E.columns), model._band)
    border = E.values.shape[1] - model.size
    return Corner(inverse, border) if border else inverse


def mass_inverse(model: Model) -> Any:
    """E⁻¹, as something to multiply vectors by; for a descriptor system, S."""
    if model._algebra is None or not model._is_sparse:
        return shifted_inverse(model, 0.0)
    solver = model._algebra.solver
    return solver.S if isinstance(solver, Saddle) else Rates(solver, model._A)


def host_shifted_inverse(model: Model, shift: float) -> Any:
    """Give `shifted_inverse` in float64: a NumPy array, or one of SciPy's linear operators."""
    if not model._is_sparse:
        return shifted_inverse(jax.device_get(model), shift)
    mass, A = map(matrices.to_host, _pencil(model))
    return host_inverse(mass - shift * A, model.size)


def _pencil(model: Model) -> tuple[Sparse, Sparse]:
    saddle = None if model._algebra is None else model._algebra.saddle
    return saddle or (cast(Sparse, model._mass), cast(Sparse, model._A))
