"""An ordinary differential equation and its cost, in the grid's coordinates."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from .._base.devices import on_cpu
from .._base.tree import Array, pytree, static
from .._objective.controls import Controls, Interval, bounds
from .._objective.costs import Cost
from ._bellman import Stage, bellman
from ._grid import Point
from ._search import ControlSearch
from ._unbounded import on_unbounded
from ._value import Value


@pytree
class GridSystem:
    dynamics: Callable[[Array, Array, Array], Array]
    cost: Cost
    controls: Controls
    middle: Array
    radii: Array
    dt: Array
    discount: Array
    candidates: int = static()
    is_unbounded: bool = static()

    @property
    def inputs(self) -> int:
        return len(bounds(self.controls)[0])

    @property
    def advice(self) -> str:
        """One more cause of a value that is not finite."""
        cause = " With an infinite bound, the cost must grow with the control."
        return cause if self.is_unbounded else ""

    def encode(self, y: Array) -> Array:
        return (y - self.middle) / self.radii

    def decode(self, x: Array) -> Array:
        return self.middle + self.radii * x

    def stepper(self, k: Array) -> Callable[[Array, Array], tuple[Array, Array]]:
        """One classical Runge-Kutta step of the state and the cost together."""

        def step(x: Array, u: Array) -> tuple[Array, Array]:
            rate: Any  # Each starts as a number, which takes the precision of what it meets.
            cost: Any
            start, rate, change, cost = self.decode(x), 0.0, 0.0, 0.0
            for place, weight in (0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6):
                y = start + place * self.dt * rate
                t = self.dt * (k.astype(float) + place)
                rate = self.dynamics(y, u, t)
                change += weight * rate
                cost += weight * jnp.exp(-self.discount * t) * self.cost.running(y, u, t)
            return x + self.dt * change / self.radii, self.dt * cost

        return step

    def best(self, k: Array, ahead: Value, search: ControlSearch, x: Point) -> tuple[Array, Array]:
        """The value at x at the start of step k, and the best control."""
        step = self.stepper(k)
        if not self.is_unbounded:
            return bellman(Stage(step), ahead, self.controls, search, x)

        def objective(u: Array) -> Array:
            after, cost = step(jnp.asarray(x), u)
            return cost + ahead(after)

        assert isinstance(self.controls, Interval)
        return on_unbounded(objective, self.controls, search)


def sweep_search(system: GridSystem) -> ControlSearch:
    return ControlSearch(system.candidates, batch=1 if on_cpu() else system.candidates)
