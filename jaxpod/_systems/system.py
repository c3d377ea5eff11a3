"""What every run, optimiser and round sees of a problem, whatever that problem has."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.tree import Array, Index, pytree, updated
from .._models.model import is_heavy
from .._objective.controls import bounds
from .._objective.limits import Penalty
from .._stepping.expansion import expand
from .._stepping.plant import Plant


class LocalModel(NamedTuple):
    """A step to first order, and its cost to second.

    It has a row for each of some directions in y, then for each entry of the memory and of u.
    """

    after: Array  # the next state
    slopes: Array  # (rows, len(z)): its changes
    form: Array  # (rows, rows): half the cost's Gauss-Newton Hessian


class System(abc.ABC):
    """z⁺, cost = step(k, z, u). The state z is the plant's own y, followed by any memory."""

    @property
    @abc.abstractmethod
    def plant(self) -> Plant:
        """The model and its cost, under all the wrappers."""

    @property
    def memory(self) -> int:
        """How many numbers follow y in the state."""
        return 0

    @property
    def remembers(self) -> bool:
        """Whether its memory has the `previous` controls."""
        return False

    @property
    def delays(self) -> tuple[int, ...]:
        """The steps before a control acts: one number for every input, or one for each."""
        return (0,)

    @property
    def penalty(self) -> Penalty | None:
        """What a step is charged for passing its constraints."""
        return None

    @property
    def equilibrium(self) -> Any:
        """With an infinite horizon, the `Equilibrium` at which the cost vanishes."""
        return None

    def at(self, args: Any) -> "System":
        """Give the system of one run, if runs differ by more than their starts."""
        return self

    def during(self, k: Index) -> "System":
        """Give the system whose numbers are this one's in step k."""
        return self

    def start(self, y: Array) -> Array:
        """Give the state in which a run from y begins."""
        return y

    def held(self, y: Array, u: Array) -> Array:
        """Give the state at y after u has been held for long."""
        return y

    def memories(self, controls: Array) -> Array:
        """Give the memory at each time of a run under these controls: (steps + 1, memory)."""
        return np.zeros((len(controls) + 1, 0))

    def observe(self, z: Array) -> Array:
        """Give the plant's own state."""
        return z

    def measured(self, z: Array) -> Array:
        """Give the state as a law or its sensors see it."""
        return z

    def previous(self, z: Array) -> Array | None:
        """Give the latest controls as a law takes them: shape (m,), or (delay, m)."""
        return None

    def arriving(self, z: Array, u: Array) -> Array:
        """Give the control that acts in a step for which u is decided. It is linear in both."""
        return u

    def bounds(self, z: Array) -> tuple[Array, Array]:
        """Give the least and the greatest control that are admissible in the state z."""
        return bounds(self.plant.controls)

    def step(
        self, k: Index, z: Array, u: Array, disturbance: Array | None = None
    ) -> tuple[Array, Array]:
        """Give the state after step k, and the step's cost."""
        return self.plant.step(k, z, u, disturbance)

    def terminal(self, z: Array) -> Array:
        """Give the cost of ending in the state z."""
        return self.plant.terminal_cost(z)

    def expand(self, k: Index, z: Array, u: Array, directions: Array) -> LocalModel:
        """Approximate step k near (z, u), where y changes only along the rows of `directions`."""
        return LocalModel(*expand(self.plant, k, z, u, directions))

    def residuals(self, k: Index, z: Array, u: Array, after: Array) -> Array:
        """List the terms whose squares make a step's cost far stiffer than on a nominal run."""
        return jnp.zeros(0)

    def ends_at(self, k: Index) -> Array | bool:
        """Tell whether nothing but the terminal cost follows so many steps."""
        return jnp.greater_equal(k, self.plant.length)

    def decay(self, k: Index) -> Array:
        """Give the discount that a value which does not know the time leaves out."""
        return jnp.ones(jnp.shape(k))

    @abc.abstractmethod
    def with_plant(self, change: Callable[[Plant], Plant]) -> "System": ...

    def without_model(self) -> "System":
        """Leave out the dynamics and the cost, for a program that is to serve any."""
        return self.with_plant(Plant.without_model)

    @property
    def steps(self) -> int:
        return self.plant.steps

    @property
    def inputs(self) -> int:
        return self.plant.inputs

    @property
    def is_linear_quadratic(self) -> bool:
        return self.plant.is_linear_quadratic and self.penalty is None


@pytree
class Bare(System):
    """A plant with nothing around it."""

    _plant: Plant

    @property
    def plant(self) -> Plant:
        return self._plant

    def with_plant(self, change: Callable[[Plant], Plant]) -> System:
        return Bare(change(self._plant))


@pytree
class Wrapper(System):
    """A system that does as another does, but for what a subclass overrides."""

    wrapped: System

    def inner(self, z: Array) -> Array:
        """Give the wrapped system's state, without any memory of this wrapper's own."""
        return z

    @property
    def plant(self) -> Plant:
        return self.wrapped.plant

    @property
    def memory(self) -> int:
        return self.wrapped.memory

    @property
    def remembers(self) -> bool:
        return self.wrapped.remembers

    @property
    def delays(self) -> tuple[int, ...]:
        return self.wrapped.delays

    @property
    def penalty(self) -> Penalty | None:
        return self.wrapped.penalty

    @property
    def equilibrium(self) -> Any:
        return self.wrapped.equilibrium

    def start(self, y: Array) -> Array:
        return self.wrapped.start(y)

    def held(self, y: Array, u: Array) -> Array:
        return self.wrapped.held(y, u)

    def memories(self, controls: Array) -> Array:
        return self.wrapped.memories(controls)

    def observe(self, z: Array) -> Array:
        return self.wrapped.observe(self.inner(z))

    def measured(self, z: Array) -> Array:
        return self.wrapped.measured(self.inner(z))

    def previous(self, z: Array) -> Array | None:
        return self.wrapped.previous(self.inner(z))

    def arriving(self, z: Array, u: Array) -> Array:
        return self.wrapped.arriving(self.inner(z), u)

    def bounds(self, z: Array) -> tuple[Array, Array]:
        return self.wrapped.bounds(self.inner(z))

    def step(
        self, k: Index, z: Array, u: Array, disturbance: Array | None = None
    ) -> tuple[Array, Array]:
        return self.wrapped.step(k, z, u, disturbance)

    def terminal(self, z: Array) -> Array:
        return self.wrapped.terminal(self.inner(z))

    def expand(self, k: Index, z: Array, u: Array, directions: Array) -> LocalModel:
        return self.wrapped.expand(k, z, u, directions)

    def residuals(self, k: Index, z: Array, u: Array, after: Array) -> Array:
        return self.wrapped.residuals(k, self.inner(z), u, self.inner(after))

    def ends_at(self, k: Index) -> Array | bool:
        return self.wrapped.ends_at(k)

    def decay(self, k: Index) -> Array:
        return self.wrapped.decay(k)

    def with_plant(self, change: Callable[[Plant], Plant]) -> System:
        return updated(self, wrapped=self.wrapped.with_plant(change))


@pytree
class TimeVarying(Wrapper):
    """A wrapper that is another system `during` each step."""

    def step(
        self, k: Index, z: Array, u: Array, disturbance: Array | None = None
    ) -> tuple[Array, Array]:
        return self.during(k).step(k, z, u, disturbance)

    def terminal(self, z: Array) -> Array:
        return self.during(self.plant.length).terminal(z)

    def residuals(self, k: Index, z: Array, u: Array, after: Array) -> Array:
        return self.during(k).residuals(k, z, u, after)

    def without_model(self) -> System:
        return self.wrapped.without_model()


def rollout(
    system: System,
    y: Array,
    act: Callable[[Array, Array], tuple[Array, Array | None]],
    scan: Callable[..., Any] | None = None,
) -> tuple[Array, Array, Array]:
    """Run from y under `act(k, z) = (u, disturbance)`. Gives each y, control and cost.

    The terminal cost is the last, and any padding follows. For reverse mode, give a `scan` of
    fixed length.
    """

    def advance(z: Array, k: Array) -> tuple[Array, tuple]:
        u, disturbance = act(k, z)
        after, cost = system.step(k, z, u, disturbance)
        return after, (system.observe(after), u, cost)

    plant, steps = system.plant, jnp.arange(system.steps)
    final, (states, controls, costs) = (scan or plant.scan)(advance, system.start(y), steps)
    is_end = np.arange(system.steps + 1) == plant.length
    costs = jnp.where(is_end, system.terminal(final), jnp.append(costs, 0))
    return jnp.concatenate([y[None], states]), controls, costs


def hamiltonian(
    system: System, k: Index, costate: Array, weight: Array | float = 1.0
) -> Callable[[Array], Array]:
    """Give step k's weighted cost plus costate · its next state, as a function of (z, u)."""

    def of_point(point: Array) -> Array:
        after, cost = system.step(k, point[: len(costate)], point[len(costate) :])
        return weight * cost + costate @ after

    return of_point


def efforts(system: System, rows: int) -> Array:
    """Give the change of the arriving control along each row of a `LocalModel`: (rows, m)."""
    return jax.vmap(system.arriving)(*jnp.split(jnp.eye(rows), [rows - system.inputs], axis=1))


def has_heavy_model(system: System, *_: Any) -> bool:
    """The test of `is_hot` for a program whose first argument is a system."""
    return is_heavy(system.plant.stepper.model)
