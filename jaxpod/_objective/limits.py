"""Limits on the state or its outputs, and the penalty by which the methods keep them."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.tree import (
    Array,
    Given,
    Index,
    Scalar,
    assign,
    given,
    is_traced,
    numpy_for,
    pytree,
    updated,
)


@pytree
class Limits:
    """lower ≤ output @ y ≤ upper, at the end of every step.

    Attributes:
        lower: One number for every output, or shape (q,). It may be infinite.
        upper: Likewise.
        output: Shape (q, n), or (n,) for one output. By default every unknown is limited.
    """

    lower: Given[Float[Array, " #q"]] = given(default=-np.inf)
    upper: Given[Float[Array, " #q"]] = given(default=np.inf)
    output: Given[Float[Array, "q n"] | None] = given(default=None)

    def __post_init__(self) -> None:
        lower, upper = checks.interval("limit", self.lower, self.upper, "output")
        output = None if self.output is None else checks.real("The limits' output", self.output)
        assign(self, lower=lower, upper=upper, output=output)

    def __repr__(self) -> str:
        return f"Limits({self.lower}, {self.upper}{', output=...' * (self.output is not None)})"


def for_states(limits: Limits | None, size: int) -> Limits | None:
    """Give the limits explicit shapes. Those that limit nothing become None."""
    if limits is None:
        return None
    checks.instance("limits", limits, Limits, "a Limits(lower, upper, output)")
    if (C := limits.output) is not None:
        C = C.reshape(1, -1) if C.shape in [(size,), (size, 1)] else C
        if C.ndim != 2 or C.shape[1] != size or not len(C):
            raise ValueError(f"The limits' output has shape {C.shape}, but needs (q, {size}).")
    count = size if C is None else len(C)
    name = f"With {count} output(s), a limit"
    lower, upper = (checks.vector(name, side, count, True) for side in (limits.lower, limits.upper))
    if not is_traced(lower, upper) and np.isinf([lower, upper]).all():
        return None
    return updated(limits, lower=lower, upper=upper, output=C)


def excesses(limits: Limits, states: Array) -> Array:
    """Tell by how much each output is below its lower limit and above its upper: (..., 2, q)."""
    xp = numpy_for(limits, states)
    outputs = states if limits.output is None else states @ limits.output.T
    outputs = outputs[..., None, :] * xp.array([[-1.0], [1]]).reshape(
        (1,) * (states.ndim - 1) + (2, 1)
    )
    return outputs - xp.stack([-limits.lower, limits.upper]).reshape(
        (1,) * (states.ndim - 1) + (2, -1)
    )


def worst_excess(limits: Limits, states: Array) -> Array:
    """Give the most by which a run, shape (..., steps + 1, n), passes a limit after its start."""
    return excesses(limits, states[..., 1:, :]).max(axis=(-3, -2, -1), initial=0)


def worst_by_limit(limits: Limits, runs: Array) -> np.ndarray:
    """Give the most by which any of the runs passes each limit after its start: (2, q)."""
    return np.asarray(excesses(limits, runs[:, 1:]).max(axis=(0, 1), initial=0))


def scales_of(limits: Limits, states: Array) -> np.ndarray:
    """Give each limit a unit, shape (2, q): the furthest that these states lie from it."""
    states = np.asarray(states, float).reshape(-1, states.shape[-1])
    distances = np.abs(excesses(limits, states[np.isfinite(states).all(axis=1)])).max(
        axis=0, initial=0
    )
    sizes = np.where(distances > 0, distances, abs(np.array([limits.lower, limits.upper])))
    return np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0)


@pytree
class Penalty:
    """weight · Σ max(excess / units + shifts, 0)², charged at the end of each step.

    With shifts that differ by step, this is an augmented Lagrangian; with one, a safety margin.
    """

    limits: Limits
    units: Array  # (2, q)
    weight: Scalar
    shifts: Array  # (steps or 1, 2, q)

    def __call__(self, k: Index, y: Array) -> Array:
        shifts = jnp.asarray(self.shifts)[k if len(self.shifts) > 1 else 0]
        excess = excesses(self.limits, jnp.asarray(y)) / self.units + shifts
        return self.weight * jnp.sum(jnp.where(excess > 0, excess, 0) ** 2)
