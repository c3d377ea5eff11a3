"""One panel of the full model's step, by each scheme.

A stepper holds its operators for every rung of a `Partition`. It turns the control and the
disturbance, which are held over a step, into a `load` once, and then crosses panels with it.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from .._base.tree import Array, Index, Scalar, numpy_for, pytree, take
from .._models.algebra import Coupling
from .._models.inverses import mass_inverse, shifted_inverse
from .._models.model import Model, settled
from .exponential import GAMMA, flows_of
from .partition import Partition

RECTANGLE, SIMPSON = (1.0, 0.0), (1 / 6, 4 / 6, 1 / 6)
# The scheme of a fitted model. Its panels stay, as its error is measured on the real one.
FIXED = "fixed"

_DELTA = 1 - 0.5 / GAMMA
# Beyond this many unknowns, dense exponentials take longer than they save.
_LARGEST_LINEAR, _LARGEST_NONLINEAR = 1024, 512


def inside(t: Array, end: Array) -> Array:
    """Move times by round-off into the interval that stops at `end`.

    A table that steps at either end of it is then read on the right side.
    """
    slack = 4 * jnp.finfo(jnp.result_type(float)).eps
    return jnp.minimum(t * (1 + slack), end * (1 - slack))


@pytree
class Stepper(abc.ABC):
    model: Model
    sizes: Array  # (rungs,): of the panels
    operators: Any  # stacked by rung

    rule: ClassVar[tuple[float, ...]]  # the quadrature of a panel

    def load(self, u: Array, disturbance: Array | None) -> Array:
        model = self.model
        load = model._B @ u if model._drift is None else model._B @ u + model._drift
        return load if disturbance is None else load + self._pushed(disturbance)

    def panel(self, rung: Index, t: Array, y: Array, u: Array, load: Array) -> Array:
        """The states at the rule's points after the first, shape (points, n)."""
        h, operator = take((self.sizes, self.operators), rung if len(self.sizes) > 1 else 0)
        model = self.model
        coupling = Coupling.NONE if model._algebra is None else model._algebra.coupling

        def settle(y: Array, s: Array) -> Array:
            return settled(model, y, u, inside(t + s, t + h), load)

        def f(y: Array, s: Array) -> Array | float:
            y = settle(y, s) if coupling >= Coupling.READS else y
            return 0.0 if model._f is None else model._f(y, u, inside(t + s, t + h))

        states = self._cross(operator, h, y, load, f)
        if coupling is Coupling.NONE:
            return states
        return jax.vmap(settle)(states, h * jnp.linspace(0, 1, len(self.rule))[1:])

    def _pushed(self, disturbance: Array) -> Array:
        return self.model._mass @ disturbance

    @abc.abstractmethod
    def _cross(self, operator: Any, h: Array, y: Array, load: Array, f: Callable) -> Array:
        """`f(y, s)` takes the time from the panel's start."""


@pytree
class Sampled(Stepper):
    """A model that is its own step."""

    rule = RECTANGLE

    def _pushed(self, disturbance: Array) -> Array:
        return self.sizes[0] * disturbance

    def _cross(self, operator: Any, h: Array, y: Array, load: Array, f: Callable) -> Array:
        return (self.model._A @ y + f(y, 0.0) + load)[None]


@pytree
class Euler(Stepper):
    """Explicit Euler, as in the paper. The operator is E⁻¹."""

    rule = RECTANGLE

    def _cross(self, operator: Any, h: Array, y: Array, load: Array, f: Callable) -> Array:
        return (y + h * (operator @ (self.model._A @ y + f(y, 0.0) + load)))[None]


@pytree
class Imex(Stepper):
    """Two steps of the L-stable, second-order (2,2,2) scheme of Ascher, Ruuth and Spiteri (1997).

    A is implicit and f explicit. The operator is (E − γ (h / 2) A)⁻¹.
    """

    rule = SIMPSON

    def _cross(self, operator: Any, h: Array, y: Array, load: Array, f: Callable) -> Array:
        A, half = self.model._A, h / 2

        def substep(y: Array, s: Array) -> tuple[Array, Array]:
            # Solving for increments, not states, keeps float32 round-off small.
            force = f(y, s)
            first = operator @ (GAMMA * half * (A @ y + force + load))
            force = _DELTA * force + (1 - _DELTA) * f(y + first, s + GAMMA * half)
            y += operator @ (half * (A @ (y + (1 - GAMMA) * first) + force + load))
            return y, y

        return jax.lax.scan(substep, y, half * jnp.arange(2.0))[1]


@pytree
class Exponential(Stepper):
    """Exact in A, and of fourth order in f: Krogstad's exponential Runge-Kutta scheme (2005).

    The operator holds s φₖ(s E⁻¹A) E⁻¹ for s = h / 2 and h, and k = 1, 2, 3: the responses to a
    constant, a ramp and a parabola.
    """

    rule = SIMPSON

    def _cross(self, operator: Any, h: Array, y: Array, load: Array, f: Callable) -> Array:
        start, (half, whole) = f(y, 0.0), operator
        rate = self.model._A @ y + start + load
        middle, end = y + half[0] @ rate, y + whole[0] @ rate
        if self.model._f is not None:
            first = f(middle, h / 2) - start
            second = f(middle + half[1] @ (2 * first), h / 2) - start
            third = f(end + whole[1] @ (2 * second), h) - start
            ramp, parabola = 2 * (first + second) - third, 4 * (third - first - second)
            middle += half[1] @ (ramp / 2) + half[2] @ (parabola / 4)
            end += whole[1] @ ramp + whole[2] @ parabola
        return jnp.stack([middle, end])


def stepper_for(model: Model, scheme: str) -> type[Stepper]:
    if model.dt is not None:
        return Sampled
    if scheme == "euler":
        return Euler
    largest = _LARGEST_LINEAR if model._f is None else _LARGEST_NONLINEAR
    return Imex if model._is_sparse or model.size > largest else Exponential


def make_stepper(model: Model, scheme: str, dt: Scalar, partition: Partition) -> Stepper:
    """Concrete numbers are worked on in NumPy, which compiles nothing and keeps float64."""
    kind, xp = stepper_for(model, scheme), numpy_for(model._A, model._mass, dt)
    sizes = dt * np.unique(partition.widths)
    if kind is Sampled:
        return Sampled(model, sizes, None)
    if kind is Exponential:
        flows = flows_of(model, sizes[0] / 2, len(sizes) + 1)
        return Exponential(model, sizes, xp.stack([flows[:-1], flows[1:]], axis=1))
    inverses = [
        mass_inverse(model) if kind is Euler else shifted_inverse(model, GAMMA * h / 2)
        for h in sizes
    ]
    return kind(model, sizes, jax.tree.map(lambda *each: numpy_for(each).stack(each), *inverses))
