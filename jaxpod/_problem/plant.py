"""A problem in discrete time: the full model's step and what it costs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.tree import Array, pytree, static
from .controls import Controls
from .costs import Cost, Tracking
from .matrices import Matrix
from .problem import Problem
from .stepping import Stepper, make_stepper


@pytree
class Plant:
    stepper: Stepper
    cost: Tracking | Cost
    controls: Controls
    inner: Matrix
    initial: Array
    dt: Array
    discount: Array
    rule: Array  # (substeps + 1,): quadrature weights on the unit interval
    steps: int = static()
    inputs: int = static()
    is_linear: bool = static()

    @property
    def is_linear_quadratic(self) -> bool:
        return self.is_linear and isinstance(self.cost, Tracking)

    def path(self, y: Array, u: Array, disturbance: Array | None = None) -> Array:
        """The states through one step, shape (substeps + 1, n)."""
        load = self.stepper.load(u, disturbance)
        _, states = jax.lax.scan(
            lambda y, _: (self.stepper.substep(y, load),) * 2, y, length=len(self.rule) - 1
        )
        return jnp.concatenate([y[None], states])

    def quadrature(self, k: Array) -> tuple[Array, Array]:
        """The times of step k's path, and their discounted weights."""
        times = self.dt * (jnp.asarray(k, float) + jnp.linspace(0, 1, len(self.rule)))
        return times, self.dt * self.rule * jnp.exp(-self.discount * times)

    def step(
        self, k: Array, y: Array, u: Array, disturbance: Array | None = None
    ) -> tuple[Array, Array]:
        """The state after step k, and the step's cost."""
        path = self.path(y, u, disturbance)
        times, weights = self.quadrature(k)
        return path[-1], weights @ jax.vmap(self.cost.running, (0, None, 0))(path, u, times)

    def terminal_cost(self, y: Array) -> Array:
        assert self.cost.terminal is not None
        return self.cost.terminal(y)

    def run(
        self,
        initial: Array,
        act: Callable[[Array, Array], tuple[Array, Array | None]],
        scan: Callable[..., Any] = jax.lax.scan,
    ) -> tuple[Array, Array, Array]:
        """States (steps + 1, n), controls (steps, m) and cost, under `act(k, y) = (u, d)`."""

        def advance(y: Array, k: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            u, disturbance = act(k, y)
            after, cost = self.step(k, y, u, disturbance)
            return after, (after, u, cost)

        final, (states, controls, costs) = scan(advance, initial, np.arange(self.steps))
        cost = jnp.sum(costs) + self.terminal_cost(final)
        return jnp.concatenate([initial[None], states]), controls, cost


def discretise(problem: Problem, stride: int = 1) -> Plant:
    """Each step spans `stride` of the problem's. Euler then takes longer strides, unchecked."""
    scheme, steps, substeps = problem.scheme, problem.steps // stride, problem._substeps
    if scheme == "euler":
        rule = np.append(np.ones(substeps), 0)
    else:
        substeps *= stride
        rule = np.array([1, *[4, 2] * (substeps // 2 - 1), 4, 1])
    model, dt = problem.model, problem.horizon / steps
    return Plant(
        stepper=make_stepper(model, dt / substeps, scheme),
        cost=problem._cost,
        controls=problem._controls,
        inner=model._inner,
        initial=problem.initial,
        dt=dt,
        discount=problem.discount,
        rule=rule / rule.sum(),
        steps=steps,
        inputs=model.inputs,
        is_linear=model._f is None,
    )


def step_at(t: Array, dt: Array, steps: int) -> Array:
    """The step that holds time t. A time that rounds to just short of a step counts as in it."""
    position = t / dt
    slack = 1e-6 + 8 * jnp.finfo(jnp.float32).eps * position
    return jnp.clip(jnp.floor(position + slack), 0, steps - 1).astype(jnp.int32)
