"""The sets that controls are taken from."""

import itertools
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.tree import Array, Given, assign, given, is_traced, numpy_for, pytree, updated
from .._models.field import MOST_LUMPED
from .._operators.matrices import Diagonal, Matrix
from .queue import Queue

_LARGEST_PRODUCT = 4096


@pytree
class Interval:
    """The controls with lower ≤ u ≤ upper.

    Attributes:
        lower: One number for every input, or shape (m,). It may be infinite.
        upper: Likewise.
        rate: Likewise, the most by which an input may change in a unit of time. A step's control
            then lies within rate × horizon / steps of the last.
        before: The control before the first step, for `rate`, a cost's `move_weight` and a
            problem's `delay`. By default the admissible one nearest zero.
    """

    lower: Given[Float[Array, " #m"]]
    upper: Given[Float[Array, " #m"]]
    rate: Given[Float[Array, " #m"]] = given(default=np.inf)
    before: Given[Float[Array, " #m"] | None] = given(default=None)

    def __post_init__(self) -> None:
        lower, upper = checks.interval("bound", self.lower, self.upper, "input")
        rate = checks.real("rate", self.rate, may_be_infinite=True)
        if not is_traced(rate) and (rate <= 0).any():
            raise ValueError(f"rate is the size of a change, and must be positive, not {rate}.")
        before = None if self.before is None else checks.real("before", self.before)
        assign(self, lower=lower, upper=upper, rate=rate, before=before)

    def __repr__(self) -> str:
        rate = f", rate={self.rate}" if has_rate(self) else ""
        before = "" if self.before is None else f", before={self.before}"
        return f"Interval({self.lower}, {self.upper}{rate}{before})"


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


Controls: TypeAlias = Interval | Finite


@pytree
class Moves(Queue):
    """What ties a control to those before it: a rate, a price on its change, or a delay."""

    reach: Array  # (m,): the most that each input may change in a step
    weight: Any  # a `Matrix` (m, m): S, for a charge of (u − last)ᵀ S (u − last) a step


def has_rate(controls: Controls) -> bool:
    rate = controls.rate if isinstance(controls, Interval) else np.inf
    return is_traced(rate) or bool(np.isfinite(np.asarray(rate)).any())


def moves_of(
    controls: Controls, weight: Matrix | None, inputs: int, dt: Array, delays: tuple[int, ...]
) -> Moves | None:
    """Check a rate and a move weight. With neither, nor a delay, a control is free of the last."""
    if not (has_rate(controls) or any(delays)) and weight is None:
        return None
    if weight is None:
        weight = Diagonal(np.zeros(inputs)) if inputs > MOST_LUMPED else np.zeros((inputs, inputs))
    if isinstance(controls, Finite):
        first = idle(for_inputs(controls, inputs))
        return Moves(first, np.full(inputs, np.inf), weight, delays=delays)
    lower, upper = bounds(for_inputs(controls, inputs))
    before = numpy_for(lower, upper).clip(0.0, lower, upper)
    if controls.before is not None:
        before = checks.vector("before", controls.before, inputs)
    if not is_traced(before, lower, upper) and ((before < lower) | (before > upper)).any():
        raise ValueError(f"before is {before}, which is beyond the bounds. Give one within them.")
    reach = dt * checks.vector(f"With {inputs} input(s), rate", controls.rate, inputs, True)
    return Moves(before, reach, weight, delays=delays)


def following(controls: Controls, moves: Moves | None, previous: Array | None) -> Controls:
    """Narrow the set to the controls that may follow `previous`."""
    if moves is None or isinstance(controls, Finite):
        return controls
    assert previous is not None
    lower, upper = within_reach(bounds(controls), moves.last(previous), moves.reach)
    return updated(controls, lower=lower, upper=upper)


def within_reach(box: tuple[Array, Array], last: Array, reach: Array) -> tuple[Array, Array]:
    """Narrow a box to what a move from the last control can reach. The box outranks the rate."""
    return jnp.clip(last - reach, *box), jnp.clip(last + reach, *box)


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
    # Without the square of u, which is the same for all, and far out would swamp the rest.
    members, wanted = controls.values - controls.values[:1], u - controls.values[0]
    priced = members if metric is None else members @ metric
    distances = jnp.sum(priced * (members - 2 * wanted[None]), axis=1)
    return jnp.where(jnp.isnan(u), u, jnp.asarray(controls.values)[jnp.argmin(distances)])


def idle(controls: Controls) -> np.ndarray:
    """What "no control" means: the member of the set closest to zero."""
    xp = numpy_for(controls)
    if isinstance(controls, Interval):
        return xp.clip(0.0, xp.asarray(controls.lower), xp.asarray(controls.upper))
    values = xp.asarray(controls.values)
    return values[xp.argmin(xp.sum(values**2, axis=1))]


def widths(controls: Controls) -> np.ndarray:
    lower, upper = bounds(controls)
    return np.asarray(upper, float) - np.asarray(lower, float)
