"""Limits on the state or its outputs, and the penalty by which the methods keep them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from .._base import checks
from .._base.functions import checked_function
from .._base.layout import is_shaped, of_flat
from .._base.padding import by_step
from .._base.tree import (
    Array,
    Given,
    Index,
    Scalar,
    as_pytree,
    assign,
    given,
    is_traced,
    numpy_for,
    pytree,
    updated,
)
from .._models.model import Model


@pytree
class Limits:
    """lower ≤ output ≤ upper, at the end of every step.

    Attributes:
        lower: One number for every output, or shape (q,). It may be infinite. With no `output`, it
            may be shaped as the model's `like`, where one number may stand for an array. It then
            limits the real and the imaginary parts alike, and outputs count as in `model.flatten`.
        upper: Likewise.
        output: A matrix that acts on y: shape (q, n), or (n,) for one output. By default every
            unknown is limited. Or a pure JAX function of (y, u, t), to one number or shape (q,).
            It is given the state at the end of a step, the control that acted in it, and that time.
    """

    lower: Given[Float[Array, " #q"]] = given(default=-np.inf)
    upper: Given[Float[Array, " #q"]] = given(default=np.inf)
    output: Given[Float[Array, "q n"] | Callable[[Any, Any, Any], Any] | None] = given(default=None)

    def __post_init__(self) -> None:
        if callable(self.lower) or callable(self.upper):
            raise ValueError("A limit is a number. Give a function as Limits(upper=0, output=f).")
        lower, upper = self.lower, self.upper
        if self.output is not None or not any(map(_is_of_a_shaped_state, (lower, upper))):
            lower, upper = checks.interval("limit", lower, upper, "output")
        if (output := self.output) is not None:
            output = (
                as_pytree(output) if callable(output) else checks.real("The limits' output", output)
            )
        assign(self, lower=lower, upper=upper, output=output)

    def _levels(self, t: Scalar) -> Array:
        """Give the lower and the upper limits of the steps that end at t: shape (..., 2, q)."""
        return numpy_for(self).stack([self.lower, self.upper])

    def __repr__(self) -> str:
        return f"Limits({self.lower}, {self.upper}{', output=...' * (self.output is not None)})"


def _is_of_a_shaped_state(side: Any) -> bool:
    return is_shaped(side) or getattr(side, "ndim", 0) > 1


def for_states(limits: Limits | None, model: Model) -> Limits | None:
    """Give the limits explicit shapes. Those that limit nothing become None."""
    if limits is None:
        return None
    checks.instance("limits", limits, Limits, "a Limits(lower, upper, output)")
    size, inputs, like = model.size, model.inputs, model._like
    C, count, sides = of_flat(like, limits.output), size, [limits.lower, limits.upper]
    if C is None:
        sides = [like.spread("A limit", each) if like else each for each in sides]
        sides = list(checks.interval("limit", sides[0], sides[1], "output"))
    if callable(C):
        shapes = (size,), (inputs,), ()
        C = checked_function("The limits' output", Partial(_flat, C), *shapes, shape=None)
        (count,) = C.structure.results.shape
    elif C is not None:
        C = C.reshape(1, -1) if C.shape in [(size,), (size, 1)] else C
        if C.ndim != 2 or C.shape[1] != size or not len(C):
            raise ValueError(f"The limits' output has shape {C.shape}, but needs (q, {size}).")
        count = len(C)
    name = f"With {count} output(s), a limit"
    lower, upper = (checks.vector(name, side, count, True) for side in sides)
    if not is_traced(lower, upper) and np.isinf([lower, upper]).all():
        return None
    return updated(limits, lower=lower, upper=upper, output=C)


def _flat(function: Callable[..., Array], *arguments: Array) -> Array:
    values = jnp.hstack([jnp.ravel(each) for each in jax.tree.leaves(function(*arguments))])
    if values.dtype == bool:
        raise ValueError("it returns True or False. Return the quantity that is limited.")
    return 1.0 * values


def outputs(limits: Limits, y: Array, u: Array, t: Scalar) -> Array:
    """Give what is limited, for one state, shape (q,)."""
    if callable(limits.output):
        return limits.output(y, u, t)
    return y if limits.output is None else limits.output @ y


def beyond(limits: Limits, values: Array, t: Scalar = 0.0) -> Array:
    """Tell by how much outputs, shape (..., q), are below and above their limits: (..., 2, q)."""
    xp, levels = numpy_for(limits, values, t), limits._levels(t)
    values = xp.stack([values, values], axis=-2)
    levels = levels.reshape((1,) * (values.ndim - levels.ndim) + levels.shape)
    signs = np.reshape([-1.0, 1.0], (1,) * (values.ndim - 2) + (2, 1))
    # An infinite output is how a function says that its limit does not apply yet.
    return xp.where(
        xp.isinf(levels), -np.inf, signs * (values - xp.where(xp.isinf(levels), 0, levels))
    )


def units_of(limits: Limits, excess: Array) -> np.ndarray:
    """Give each limit a unit, shape (2, q): the furthest that these excesses lie from zero."""
    excess = np.reshape(excess, (-1, *excess.shape[-2:]))
    distances = np.abs(excess).max(axis=0, initial=0, where=np.isfinite(excess))
    sizes = np.where(distances > 0, distances, abs(np.array([limits.lower, limits.upper])))
    return np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0)


@by_step(shifts=-3)
@pytree
class Penalty:
    """weight · Σ max(excess / units + shifts, 0)², charged at the end of each step.

    With shifts that differ by step, this is an augmented Lagrangian; with one, a safety margin.
    """

    limits: Limits
    units: Array  # (2, q)
    weight: Scalar
    shifts: Array  # (steps or 1, 2, q)

    def shares(self, y: Array, u: Array, t: Scalar) -> Array:
        """Give the excesses in their units."""
        return beyond(self.limits, jnp.asarray(outputs(self.limits, y, u, t)), t) / self.units

    def passed(self, k: Index, y: Array, u: Array, t: Scalar) -> Array:
        """Give the terms that are squared."""
        excess = self.shares(y, u, t) + jnp.asarray(self.shifts)[k if len(self.shifts) > 1 else 0]
        return jnp.where(excess > 0, excess, 0)

    def __call__(self, k: Index, y: Array, u: Array, t: Scalar) -> Array:
        return self.weight * jnp.sum(self.passed(k, y, u, t) ** 2)


def output_name(limits: Limits | None, index: int, state_names: tuple[str, ...]) -> str:
    """Call a limited output by its state's name, if it is one state."""
    if not state_names or limits is None or callable(limits.output):
        return f"output {index}"
    read = [index] if limits.output is None else np.flatnonzero(limits.output[index])
    return state_names[read[0]] if len(read) == 1 else f"output {index}"
