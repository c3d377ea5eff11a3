"""One substep of the full model, by each scheme.

A stepper turns the control and disturbance, held over a step, into a `load` once, and then takes
substeps with it.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from .._base.compiling import compiled
from .._base.tree import Array, pytree
from .model import Model, shifted_inverse

_GAMMA = 1 - 0.5**0.5
_DELTA = 1 - 0.5 / _GAMMA
_DOUBLINGS = 10
_LARGEST_EXPONENTIAL = 1024


@pytree
class _OneSolve:
    """What the schemes that invert a single matrix have in common."""

    model: Model
    inverse: Any
    h: Array

    def load(self, u: Array, disturbance: Array | None) -> Array:
        load = self.model._B @ u
        return load if disturbance is None else load + self.model._mass @ disturbance

    def f(self, y: Array) -> Array:
        return 0.0 if self.model._f is None else self.model._f(y)


@pytree
class Euler(_OneSolve):
    """Explicit Euler, as in the paper. `inverse` is E⁻¹."""

    def substep(self, y: Array, load: Array) -> Array:
        return y + self.h * (self.inverse @ (self.model._A @ y + self.f(y) + load))


@pytree
class Imex(_OneSolve):
    """The L-stable, second-order (2,2,2) scheme of Ascher, Ruuth and Spiteri (1997).

    A is implicit and f explicit. `inverse` is (E − γhA)⁻¹.
    """

    def substep(self, y: Array, load: Array) -> Array:
        # Solving for increments, not states, keeps float32 round-off small.
        A, f = self.model._A, self.f(y)
        first = self.inverse @ (_GAMMA * self.h * (A @ y + f + load))
        f = _DELTA * f + (1 - _DELTA) * self.f(y + first)
        return y + self.inverse @ (self.h * (A @ (y + (1 - _GAMMA) * first) + f + load))


@pytree
class Exponential:
    """The flow of a small linear model: y + change @ y + load."""

    change: Array  # exp(h E⁻¹A) − I
    from_control: Array
    from_disturbance: Array

    def load(self, u: Array, disturbance: Array | None) -> Array:
        load = self.from_control @ u
        return load if disturbance is None else load + self.from_disturbance @ disturbance

    def substep(self, y: Array, load: Array) -> Array:
        return y + (self.change @ y + load)


Stepper: TypeAlias = Euler | Imex | Exponential


@compiled("scheme")
def make_stepper(model: Model, h: Array, scheme: str) -> Stepper:
    if scheme == "euler":
        return Euler(model, shifted_inverse(model, 0.0), h)
    if model._f is None and model._band is None and model.size <= _LARGEST_EXPONENTIAL:
        return _exponential(model, h)
    return _imex(model, h)


def _imex(model: Model, h: Array) -> Imex:
    return Imex(model, shifted_inverse(model, _GAMMA * h), h)


def _exponential(model: Model, h: Array) -> Exponential:
    """Scaling and squaring from a tiny L-stable step. Unlike `expm`, no stiffness defeats it."""
    tiny = _imex(model, h / 2**_DOUBLINGS)
    respond = jax.vmap(tiny.substep, in_axes=(None, 1), out_axes=1)
    response = respond(jnp.zeros(model.size), jnp.eye(model.size))

    def double(_: Array, flow: tuple[Array, Array]) -> tuple[Array, Array]:
        change, response = flow
        return 2 * change + change @ change, 2 * response + change @ response

    change, response = jax.lax.fori_loop(0, _DOUBLINGS, double, (response @ model._A, response))
    return Exponential(change, response @ model._B, response @ model._mass)
