"""A model in discrete time: its step, and what that costs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.padding import by_step, scan_to
from .._base.tree import Array, Index, Scalar, numpy_for, pytree, static, updated
from .._models.model import settled
from .._objective.controls import Controls
from .._objective.costs import Cost, Tracking
from .._operators.matrices import Matrix
from .partition import Partition
from .steppers import Stepper, inside


@by_step(steps=0)
@pytree
class Plant:
    stepper: Stepper
    cost: Tracking | Cost
    controls: Controls
    initial: Array
    horizon: Array
    dt: Array
    discount: Array
    present: Array  # the time to which costs are discounted
    length: Array  # the number of steps
    partition: Partition = static()
    steps: int = static()  # the same, but for any padding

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

    def without_model(self) -> "Plant":
        """Leave out the dynamics and the cost, for a program that is to serve any."""
        return updated(self, stepper=None, cost=None, partition=Partition(1))

    def path(self, k: Index, y: Array, u: Array, disturbance: Array | None = None) -> Array:
        """The states at the times of step k's quadrature, shape (nodes, n)."""
        load, widths = self.stepper.load(u, disturbance), self.partition.widths

        def cross(y: Array, panel: tuple[Index, Array]) -> tuple[Array, Array]:
            states = self.stepper.panel(*panel, y, u, load)
            return states[-1], states

        starts = self.dt * (jnp.asarray(k, float) + (np.cumsum(widths) - widths))
        y = settled(self.stepper.model, y, u, inside(starts[0], starts[0] + self.dt), load)
        if len(widths) == 1:  # A loop of one turn would still hinder the compiler.
            states = cross(y, (0, starts[0]))[1]
        else:
            states = jax.lax.scan(cross, y, (self.partition.rungs, starts))[1]
        return jnp.concatenate([y[None], states.reshape(-1, len(y))])

    def quadrature(self, k: Index) -> tuple[Array, Array]:
        """The times of step k's path, and their discounted weights."""
        nodes, weights = self.partition.quadrature(self.stepper.rule)
        times = self.dt * (jnp.asarray(k, float) + nodes)
        return inside(times, times[-1]), self.dt * weights * self.discounted(times)

    def end_of(self, k: Index) -> Array:
        return end_of(k, self.horizon, self.length)

    def discounted(self, t: Array) -> Array:
        return jnp.exp(-self.discount * (t - self.present))

    def discount_at(self, k: Index) -> Array:
        """Give the discount as step k begins."""
        return self.discounted(self.dt * jnp.asarray(k, float))

    def step(
        self, k: Index, y: Array, u: Array, disturbance: Array | None = None
    ) -> tuple[Array, Array]:
        """The state after step k, and the integral of the running cost."""
        path = self.path(k, y, u, disturbance)
        times, weights = self.quadrature(k)
        rates = jax.vmap(self.cost.running, (0, None, 0))(path, u, times)
        return path[-1], jnp.sum(weights * rates)

    def terminal_cost(self, y: Array) -> Array:
        assert self.cost.terminal is not None
        return self.cost.terminal(y)

    def scan(self, step: Callable, carry: Any, inputs: Any, reverse: bool = False) -> tuple:
        """Scan the steps, but not their padding."""
        return scan_to(self.length, step, carry, inputs, reverse)


def end_of(k: Index, horizon: Scalar, steps: Index) -> Array:
    """Give the time at which step k ends, rounded as a user who wrote it down would have it."""
    xp = numpy_for(k, horizon, steps)
    done, steps = xp.asarray(k, float) + 1, xp.asarray(steps, float)
    return xp.where(done == steps, horizon, horizon * done / steps)


def step_at(t: Scalar, dt: Array, steps: int) -> Array:
    """The step that holds time t. A time that rounds to just short of a step counts as in it."""
    position = t / dt
    slack = 1e-6 + 8 * jnp.finfo(jnp.float32).eps * position
    return jnp.clip(jnp.floor(position + slack), 0, steps - 1).astype(jnp.int32)
