"""The sets that controls are taken from."""

import itertools
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.tree import Array, Given, assign, given, is_traced, numpy_for, pytree, static, updated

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
class Moves:
    """What ties a control to those before it: a rate, a price on its change, or a delay.

    Their memory, `previous`, is the last one; or with a delay, those on their way, oldest first.
    """

    reach: Array  # (m,): the most that each input may change in a step
    weight: Array  # (m, m): S, for a charge of (u − last)ᵀ S (u − last) a step
    before: Array  # (m,)
    delay: int = static(default=0)

    @property
    def memory(self) -> int:
        """How many numbers `previous` holds."""
        return max(self.delay, 1) * self.before.shape[-1]

    def held(self, u: Array) -> Array:
        """Give the memory after u has been held for long: shape (m,), or (delay, m)."""
        return numpy_for(u).tile(u, (self.delay, 1)) if self.delay else u

    def last(self, previous: Array) -> Array:
        return previous.reshape(-1)[-len(self.before) :]

    def arriving(self, previous: Array, u: Array) -> Array:
        """Give the control that acts in a step for which u is decided."""
        return previous.reshape(-1)[: len(u)] if self.delay else u

    def after(self, previous: Array, u: Array) -> Array:
        return jnp.append(previous, u)[len(u) :].reshape(previous.shape)

    def arrived(self, controls: Array) -> Array:
        """Turn the controls that runs decided, shape (..., steps, m), into those that acted."""
        xp, (*runs, steps, inputs) = numpy_for(self, controls), controls.shape
        first = xp.broadcast_to(self.before, (*runs, self.delay, inputs))
        return xp.concatenate([first, controls], axis=-2)[..., :steps, :]

    def cost(self, u: Array, previous: Array) -> Array:
        move = u - self.last(previous)
        return jnp.sum(move * (self.weight @ move))


def has_rate(controls: Controls) -> bool:
    rate = controls.rate if isinstance(controls, Interval) else np.inf
    return is_traced(rate) or bool(np.isfinite(np.asarray(rate)).any())


def moves_of(
    controls: Controls, weight: Array | None, inputs: int, dt: Array, delay: int
) -> Moves | None:
    """Check a rate and a move weight. With neither, nor a delay, a control is free of the last."""
    if not (has_rate(controls) or delay) and weight is None:
        return None
    if weight is None and isinstance(controls, Finite):
        first = idle(for_inputs(controls, inputs))
        return Moves(np.full(inputs, np.inf), np.zeros((inputs, inputs)), first, delay)
    checks.instance("With a move_weight, controls", controls, Interval, "an Interval")
    assert isinstance(controls, Interval)
    lower, upper = bounds(for_inputs(controls, inputs))
    before = numpy_for(lower, upper).clip(0.0, lower, upper)
    if controls.before is not None:
        before = checks.vector("before", controls.before, inputs)
    if not is_traced(before, lower, upper) and ((before < lower) | (before > upper)).any():
        raise ValueError(f"before is {before}, which is beyond the bounds. Give one within them.")
    reach = dt * checks.vector(f"With {inputs} input(s), rate", controls.rate, inputs, True)
    return Moves(reach, np.zeros((inputs, inputs)) if weight is None else weight, before, delay)


def following(controls: Controls, moves: Moves | None, previous: Array | None) -> Controls:
    """Narrow the set to the controls that may follow `previous`. The bounds outrank the rate."""
    if moves is None or isinstance(controls, Finite):
        return controls
    assert previous is not None
    last = moves.last(previous)
    lower, upper = (jnp.clip(last + d, *bounds(controls)) for d in (-moves.reach, moves.reach))
    return updated(controls, lower=lower, upper=upper)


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
    if isinstance(controls, Interval):
        return np.clip(0.0, controls.lower, controls.upper)
    values = np.asarray(controls.values)
    return values[np.argmin(np.sum(values**2, axis=1))]


def widths(controls: Controls) -> np.ndarray:
    lower, upper = bounds(controls)
    return np.asarray(upper, float) - np.asarray(lower, float)
