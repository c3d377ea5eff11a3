"""A problem in discrete time: the model's step and what it costs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.padding import by_step, scan_to
from .._base.tree import Array, Index, Scalar, pytree, static, updated
from .._models.model import is_heavy, settled
from .._objective.controls import Controls, Moves, nearest
from .._objective.costs import Cost, Tracking
from .._objective.limits import Penalty, end_of
from .._operators.matrices import Matrix
from .partition import Partition
from .steppers import Stepper, inside


@by_step(steps=0)
@pytree
class Plant:
    stepper: Stepper
    cost: Tracking | Cost
    controls: Controls
    moves: Moves | None
    penalty: Penalty | None
    initial: Array
    dt: Array
    discount: Array
    present: Array  # the time to which costs are discounted
    tail: Any  # with no end, the `Rest`, which gives the cost from the horizon on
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
        return self.is_linear and isinstance(self.cost, Tracking) and self.penalty is None

    @property
    def before(self) -> Array:
        """The control before the first step; with a delay, all those on their way."""
        zero = jnp.zeros(self.inputs)
        return (
            nearest(self.controls, zero)
            if self.moves is None
            else jnp.asarray(self.moves.held(self.moves.before))
        )

    def without_model(self) -> "Plant":
        """Leave out the motion and the cost, for a program that is to serve any."""
        return updated(self, stepper=None, cost=None, tail=None, partition=Partition(1))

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

    def discounted(self, t: Array) -> Array:
        return jnp.exp(-self.discount * (t - self.present))

    def step(
        self, k: Index, y: Array, u: Array, disturbance: Array | None = None
    ) -> tuple[Array, Array]:
        """The state after step k, and the step's cost but for that of the move."""
        after, cost = self.integrated(k, y, u, disturbance)
        if self.penalty is not None:
            discount = self.discounted(self.dt * jnp.asarray(k, float))
            cost += discount * self.penalty(k, after, u, end_of(k, self.dt))
        return after, cost

    def integrated(
        self, k: Index, y: Array, u: Array, disturbance: Array | None
    ) -> tuple[Array, Array]:
        """The state after step k, and the integral of the running cost."""
        path = self.path(k, y, u, disturbance)
        times, weights = self.quadrature(k)
        rates = jax.vmap(self.cost.running, (0, None, 0))(path, u, times)
        return path[-1], jnp.sum(weights * rates)

    def advance(
        self, k: Index, y: Array, previous: Array, u: Array, disturbance: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The state and the memory after step k, for which u is decided, and the whole cost."""
        if (moves := self.moves) is None:
            after, cost = self.step(k, y, u, disturbance)
            return after, u, cost
        after, cost = self.step(k, y, moves.arriving(previous, u), disturbance)
        return after, moves.after(previous, u), cost + self.move_cost(k, u, previous)

    def move_cost(self, k: Index, u: Array, previous: Array) -> Scalar:
        if self.moves is None:
            return 0.0
        return self.discounted(self.dt * jnp.asarray(k, float)) * self.moves.cost(u, previous)

    def terminal_cost(self, y: Array, previous: Array | None = None) -> Array:
        if self.tail is not None:
            return self.discounted(self.dt * self.length.astype(float)) * self.tail(y, previous)
        assert self.cost.terminal is not None
        return self.cost.terminal(y)

    def run(
        self,
        initial: Array,
        act: Callable[[Array, Array, Array], tuple[Array, Array | None]],
        scan: Callable[..., Any] | None = None,
    ) -> tuple[Array, Array, Array]:
        """Run under `act(k, y, previous) = (u, d)`: states, controls, and costs, terminal last.

        Any padding follows those. For reverse mode, give a `scan` of fixed length.
        """

        def advance(carry: tuple[Array, Array], k: Array) -> tuple[tuple, tuple]:
            u, disturbance = act(k, *carry)
            after, previous, cost = self.advance(k, *carry, u, disturbance)
            return (after, previous), (after, u, cost)

        final, (states, controls, costs) = (scan or self.scan)(
            advance, (initial, self.before), jnp.arange(self.steps)
        )
        is_end = np.arange(self.steps + 1) == self.length
        costs = jnp.where(is_end, self.terminal_cost(*final), jnp.append(costs, 0))
        return jnp.concatenate([initial[None], states]), controls, costs

    def scan(self, step: Callable, carry: Any, inputs: Any, reverse: bool = False) -> tuple:
        """Scan the steps, but not their padding."""
        return scan_to(self.length, step, carry, inputs, reverse)


def has_heavy_model(plant: Plant, *_: Any) -> bool:
    """The test of `is_hot` for a program whose first argument is a plant."""
    return is_heavy(plant.stepper.model)


def step_at(t: Scalar, dt: Array, steps: int) -> Array:
    """The step that holds time t. A time that rounds to just short of a step counts as in it."""
    position = t / dt
    slack = 1e-6 + 8 * jnp.finfo(jnp.float32).eps * position
    return jnp.clip(jnp.floor(position + slack), 0, steps - 1).astype(jnp.int32)
