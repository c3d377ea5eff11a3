"""A problem in discrete time: the model's step and what it costs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.tree import Array, Index, Scalar, pytree, static
from .._models.model import settled
from .._objective.controls import Controls
from .._objective.costs import Cost, Tracking
from .._operators.matrices import Matrix
from .partition import Partition
from .steppers import Stepper


@pytree
class Plant:
    stepper: Stepper
    cost: Tracking | Cost
    controls: Controls
    initial: Array
    dt: Array
    discount: Array
    present: Array  # the time to which costs are discounted
    tail: Any  # with no end, the `Rest`, which gives the cost from the horizon on
    partition: Partition = static()
    steps: int = static()

    @property
    def inputs(self) -> int:
        return self.stepper.model.inputs

    @property
    def inner(self) -> Matrix:
        return self.stepper.model._inner

    @property
    def is_linear(self) -> bool:
        return self.stepper.model._f is None

    @property
    def is_linear_quadratic(self) -> bool:
        return self.is_linear and isinstance(self.cost, Tracking)

    def path(self, k: Index, y: Array, u: Array, disturbance: Array | None = None) -> Array:
        """The states at the times of step k's quadrature, shape (nodes, n)."""
        load, widths = self.stepper.load(u, disturbance), self.partition.widths

        def cross(y: Array, panel: tuple[Index, Array]) -> tuple[Array, Array]:
            states = self.stepper.panel(*panel, y, u, load)
            return states[-1], states

        starts = self.dt * (jnp.asarray(k, float) + (np.cumsum(widths) - widths))
        y = settled(self.stepper.model, y, u, starts[0], load)
        if len(widths) == 1:  # A loop of one turn would still hinder the compiler.
            states = cross(y, (0, starts[0]))[1]
        else:
            states = jax.lax.scan(cross, y, (self.partition.rungs, starts))[1]
        return jnp.concatenate([y[None], states.reshape(-1, len(y))])

    def quadrature(self, k: Index) -> tuple[Array, Array]:
        """The times of step k's path, and their discounted weights."""
        nodes, weights = self.partition.quadrature(self.stepper.rule)
        times = self.dt * (jnp.asarray(k, float) + nodes)
        return times, self.dt * weights * self.discounted(times)

    def discounted(self, t: Array) -> Array:
        return jnp.exp(-self.discount * (t - self.present))

    def step(
        self, k: Index, y: Array, u: Array, disturbance: Array | None = None
    ) -> tuple[Array, Array]:
        """The state after step k, and the step's cost."""
        path = self.path(k, y, u, disturbance)
        times, weights = self.quadrature(k)
        rates = jax.vmap(self.cost.running, (0, None, 0))(path, u, times)
        return path[-1], jnp.sum(weights * rates)

    def terminal_cost(self, y: Array) -> Array:
        if self.tail is not None:
            return self.discounted(self.dt * self.steps) * self.tail(y)
        assert self.cost.terminal is not None
        return self.cost.terminal(y)

    def run(
        self,
        initial: Array,
        act: Callable[[Array, Array], tuple[Array, Array | None]],
        scan: Callable[..., Any] = jax.lax.scan,
    ) -> tuple[Array, Array, Array]:
        """States, controls and step costs, the terminal one last, under `act(k, y) = (u, d)`."""

        def advance(y: Array, k: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            u, disturbance = act(k, y)
            after, cost = self.step(k, y, u, disturbance)
            return after, (after, u, cost)

        final, (states, controls, costs) = scan(advance, initial, jnp.arange(self.steps))
        costs = jnp.append(costs, self.terminal_cost(final))
        return jnp.concatenate([initial[None], states]), controls, costs


def step_at(t: Scalar, dt: Array, steps: int) -> Array:
    """The step that holds time t. A time that rounds to just short of a step counts as in it."""
    position = t / dt
    slack = 1e-6 + 8 * jnp.finfo(jnp.float32).eps * position
    return jnp.clip(jnp.floor(position + slack), 0, steps - 1).astype(jnp.int32)
