"""The sets that controls are taken from."""

import itertools
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.tree import Array, Given, assign, is_traced, pytree

_LARGEST_PRODUCT = 4096


@pytree
class Interval:
    """The controls with lower ≤ u ≤ upper.

    Each bound is one number for every input, or has shape (m,). It may be infinite.
    """

    lower: Given[Float[Array, " #m"]]
    upper: Given[Float[Array, " #m"]]

    def __post_init__(self) -> None:
        lower = checks.real("The lower bound", self.lower, may_be_infinite=True)
        upper = checks.real("The upper bound", self.upper, may_be_infinite=True)
        shapes = {lower.shape, upper.shape} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 or 0 in shape for shape in shapes):
            raise ValueError(
                f"The bounds have shapes {lower.shape} and {upper.shape}. "
                "Give numbers, or one bound for each input."
            )
        if not is_traced(lower, upper) and _is_empty(lower, upper):
            raise ValueError(
                f"The bounds are reversed: lower {lower} exceeds upper {upper}. "
                "Give every input's lower bound first, then every upper one."
            )
        assign(self, lower=lower, upper=upper)

    def __repr__(self) -> str:
        return f"Interval({self.lower}, {self.upper})"


@pytree
class Finite:
    """A finite set of controls, searched exactly.

    `values` has shape (k, m), one control a row; or shape (k,), the levels that each input may
    take whatever the others do.
    """

    values: Given[Float[Array, "k m"] | Float[Array, " k"]]

    def __post_init__(self) -> None:
        listed = sorted(self.values) if isinstance(self.values, set | frozenset) else self.values
        values = checks.real("The control set", listed)
        if values.size == 0:
            raise ValueError("The control set is empty. Give at least one value.")
        if values.ndim not in (1, 2):
            raise ValueError(f"The control set has shape {values.shape}, but needs (k,) or (k, m).")
        assign(self, values=values)

    def __repr__(self) -> str:
        shown = self.values if self.values.ndim == 1 else f"{len(self.values)} controls"
        return f"Finite({shown})"


def _is_empty(lower: Array, upper: Array) -> bool:
    return bool(((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any())


Controls: TypeAlias = Interval | Finite


def for_inputs(controls: Controls, inputs: int) -> Controls:
    """The same set with explicit shapes: bounds (m,), or values (k, m)."""
    checks.instance("controls", controls, Controls, "an Interval or a Finite")
    if isinstance(controls, Interval):
        name = f"With {inputs} input(s), a bound"
        return Interval(*(checks.vector(name, b, inputs, True) for b in bounds(controls)))
    values = controls.values
    if values.ndim == 2:
        if values.shape[1] != inputs:
            raise ValueError(
                f"The control set has shape {values.shape}, but needs a column for each of the "
                f"{inputs} input(s)."
            )
        return controls
    if inputs > 1 and len(values) ** inputs > _LARGEST_PRODUCT:
        raise ValueError(
            f"{len(values)} levels for {inputs} inputs make {len(values) ** inputs} controls to "
            "search. List the combinations you allow as rows, or use an Interval."
        )
    return Finite(values[np.array(list(itertools.product(range(len(values)), repeat=inputs)))])


def bounds(controls: Controls) -> tuple[Array, Array]:
    """The corners of the smallest box around the set."""
    if isinstance(controls, Interval):
        return controls.lower, controls.upper
    return controls.values.min(axis=0), controls.values.max(axis=0)


def relaxed(controls: Controls) -> Interval:
    """That box as a set of controls."""
    return controls if isinstance(controls, Interval) else Interval(*bounds(controls))


def nearest(controls: Controls, u: Array, metric: Array | None = None) -> Array:
    """The member of the set closest to `u`. A finite set is measured by `metric`, if given."""
    if isinstance(controls, Interval):
        return jnp.clip(u, controls.lower, controls.upper)
    misses = controls.values - u[None]
    distances = jnp.sum(misses * (misses if metric is None else misses @ metric), axis=1)
    return jnp.where(jnp.isnan(u), u, jnp.asarray(controls.values)[jnp.argmin(distances)])


def idle(controls: Controls) -> np.ndarray:
    """What "no control" means: the member of the set closest to zero."""
    if isinstance(controls, Interval):
        return np.clip(0.0, controls.lower, controls.upper)
    values = np.asarray(controls.values)
    return values[np.argmin(np.sum(values**2, axis=1))]


def widths(controls: Controls) -> np.ndarray:
    lower, upper = bounds(controls)
    return np.asarray(upper, float) - np.asarray(lower, float)
