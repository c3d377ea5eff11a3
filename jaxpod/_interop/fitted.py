"""The polynomial models that opinf fits to data."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._base import checks
from .._base.tree import Array, pytree, updated
from .._models.constructors import linear_model
from .._models.model import Model, timeless
from .linear import in_time_base, sampling_time


@pytree
class _Polynomial:
    """Every term but A y and B u."""

    constant: Array
    powers: list[tuple[Array, Array]]  # a matrix, and the factors of each monomial that it takes
    bilinear: list[Array]  # each acts on u ⊗ y

    def __call__(self, y: Array, u: Array) -> Array:
        y = jnp.asarray(y)
        terms = [matrix @ jnp.prod(y[factors], axis=1) for matrix, factors in self.powers]
        return sum(terms + [matrix @ jnp.kron(u, y) for matrix in self.bilinear], self.constant)


def from_opinf(system: Any, dt: Any) -> Model:
    import opinf

    is_rom = isinstance(system, opinf.ROM | opinf.ParametricROM)
    fitted = system.model if is_rom else system
    if not isinstance(fitted, opinf.models.ContinuousModel | opinf.models.DiscreteModel):
        raise ValueError(
            f"as_model takes opinf's ContinuousModel or DiscreteModel, not {type(fitted).__name__}"
            ". Fix the parameters of a parametric one with model.evaluate(parameter)."
        )
    if any(operator.entries is None for operator in fitted.operators):
        raise ValueError("The opinf model has operators with no entries. Call its fit first.")
    if not fitted.input_dimension:
        raise ValueError('The opinf model has no input. Fit it with an input operator, "B" or "N".')
    A, B, rest = _terms(fitted)
    own_dt = True if isinstance(fitted, opinf.models.DiscreteModel) else 0
    model = in_time_base(linear_model(A, B), sampling_time(own_dt, dt))
    if is_rom and (system.lifter is not None or system.transformer is not None):
        checks.warn(
            "This ROM lifts, shifts or scales its states, so the model's zero and its norm are "
            "not those of the original state. Give the start and the target as rom.encode(q). "
            "Convert rom.model to say that you have."
        )
    if rest.powers or rest.bilinear or rest.constant.any():
        return updated(model, _f=Partial(timeless, rest), _name="opinf")
    return model


def _terms(fitted: Any) -> tuple[np.ndarray, np.ndarray, _Polynomial]:
    size = fitted.state_dimension
    A = np.zeros((size, size))
    B = np.zeros((size, fitted.input_dimension))
    constant = np.zeros(size)
    powers, bilinear = [], []
    for operator in fitted.operators:
        kind = type(operator)
        # By exact type, since a subclass may apply its entries in another way.
        name = kind.__name__ if kind.__module__.startswith("opinf.") else None
        entries = checks.real(f"The {kind.__name__}", operator.entries)
        if name == "ConstantOperator":
            constant += entries
        elif name == "LinearOperator":
            A += entries
        elif name == "InputOperator":
            B += entries
        elif name == "StateInputOperator":
            bilinear.append(entries)
        elif name in ("QuadraticOperator", "CubicOperator", "QuarticOperator"):
            powers.append((entries, operator.ckron_indices(size)))
        else:
            raise ValueError(
                f"as_model cannot translate the operator {kind.__name__}. Write the model's "
                "right-hand side in JAX, for general_model or sampled_model."
            )
    return A, B, _Polynomial(constant, powers, bilinear)
