"""The Riccati law of a large model at its steady state, from a reduction of its linear part alone.

That reduction holds both what the inputs reach and the adjoint responses, which are what the cost
comes to see. In a model that is far from normal the two lie apart, and the gain needs both.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.compiling import compiled
from .._base.tree import Array, updated
from .._models.model import Model
from .._operators import matrices
from .._problem import Problem, system_of
from .._steady.equilibrium import Equilibrium, riccati_at
from .._steady.riccati import RiccatiSolution, linearised, neutral_modes
from .galerkin import galerkin, projection, restricted
from .intermediate import Host, extended, on_host, origin
from .stiffness import without_stiff_modes
from .subspace import Subspace, with_memory

# Vectors of the responses to one input, and of the adjoint ones; more for each further input.
_EACH, _MORE, _MOST = 64, 24, 192


class ReducedRegulator(NamedTuple):
    """The optimum near the steady state, in the coordinates of `space`."""

    space: Subspace
    optimum: RiccatiSolution
    step: np.ndarray  # x⁺ = step (x, u), in departures. Any previous control is the end of x.
    control: Array  # at the steady state
    neutral: np.ndarray  # as in `Equilibrium`

    @property
    def gain(self) -> np.ndarray:
        """The gain on those coordinates alone."""
        return np.asarray(self.optimum.gain)[:, 1 : 1 + self.space.size]

    @property
    def value(self) -> np.ndarray:
        """The cost to go, as a form in those coordinates alone."""
        size = self.space.size
        return np.asarray(self.optimum.value)[1 : 1 + size, 1 : 1 + size]

    def responses(self, steps: int) -> np.ndarray:
        """Follow a pulse of each input through the closed loop, shape (m, steps, size)."""
        A, B = np.split(self.step, [len(self.step)], axis=1)
        closed, states = A - B @ np.asarray(self.optimum.gain)[:, 1:], [B.T]
        for _ in range(steps - 1):
            states.append(states[-1] @ closed.T)
        return np.stack(states, axis=1)[..., : self.space.size]

    def equilibrium_in(self, space: Subspace) -> Equilibrium:
        """Restrict the optimum to another space with the same centre."""
        memory, optimum = len(self.step) - self.space.size, self.optimum
        modes = with_memory(space.modes @ self.space.duals.T, memory)
        optimum = RiccatiSolution(
            *restricted(optimum.gain, optimum.value, modes), optimum.curvature
        )
        neutral = self.neutral @ with_memory(self.space.modes @ space.duals.T, memory)
        return Equilibrium(
            np.zeros(space.size), self.control, optimum, neutral if len(neutral) else None
        )


def regulator(host: Host, seeds: np.ndarray) -> ReducedRegulator:
    """Solve the Riccati equation in a space that holds the `seeds` too."""
    problem, equilibrium = host.problem, host.problem._equilibrium
    assert equilibrium is not None
    space = extended(host, _two_sided(host, seeds), seeds)
    small = _linear_part(problem, space)
    system, x = system_of(small), np.zeros(space.size)
    step = linearised(system, 0, x, equilibrium.control)
    optimum = riccati_at(system, x, equilibrium.control)
    neutral = neutral_modes(step, optimum, np.exp(-float(small.discount * system.plant.dt)))
    return ReducedRegulator(space, optimum, step.dynamics[1:, 1:], equilibrium.control, neutral)


def gain_on_states(problem: Problem) -> np.ndarray:
    """Give the gain on (1, y, any previous control), in departures from the steady state."""
    assert problem._equilibrium is not None
    found = regulator(
        on_host(problem), np.asarray(problem.initial - problem._equilibrium.state)[None]
    )
    duals = with_memory(found.space.duals, len(found.step) - found.space.size)
    return np.pad(np.asarray(found.optimum.gain)[:, 1:] @ duals, ((0, 0), (1, 0)))


def _two_sided(host: Host, seeds: np.ndarray) -> Subspace:
    """Join the Krylov spaces of a semi-implicit step from the inputs, and of its adjoint."""
    model, equilibrium = host.problem.model, host.problem._equilibrium
    assert equilibrium is not None
    y, u, into_states = (
        np.asarray(equilibrium.state, float),
        equilibrium.control,
        matrices.lu(host.inner).solve,
    )
    linear, tau = (host.A, 1.0) if host.inverse is None else (host.mass, host.shift)

    def forwards(rows: np.ndarray) -> np.ndarray:
        forces = _slopes(model, y, u, rows, np.zeros((len(rows), model.inputs)))
        return host.solved((linear @ rows.T).T + tau * np.asarray(forces))

    def backwards(rows: np.ndarray) -> np.ndarray:
        duals = host.inner @ rows.T
        duals = duals if host.inverse is None else host.inverse.T @ duals
        forces = np.asarray(_adjoint_slopes(model, y, u, duals.T))
        return into_states(linear.T @ duals + tau * forces.T).T

    def krylov(step: Callable[..., np.ndarray], first: np.ndarray) -> Subspace:
        space, latest = origin(y), first
        while (size := space.size) < min(_EACH + _MORE * (len(first) - 1), _MOST) and len(latest):
            space = extended(host, space, latest)
            latest = step(space.modes[size:]) if space.size > size else latest[:0]
        return space

    inputs = np.eye(model.inputs)
    pushes = np.asarray(model._B).T + _slopes(model, y, u, np.zeros((len(inputs), len(y))), inputs)
    reached = krylov(forwards, host.solved(np.asarray(pushes, float)))
    # Any mixture of the states that matter comes to show the slow adjoint modes.
    mixture = np.vstack([reached.modes, seeds]).sum(axis=0, keepdims=True)
    return extended(host, reached, krylov(backwards, backwards(mixture)).modes)


def _linear_part(problem: Problem, space: Subspace) -> Problem:
    """Project the problem with f linearised at the steady state, which is the space's centre."""
    model, equilibrium = problem.model, problem._equilibrium
    assert equilibrium is not None
    small = galerkin(updated(problem, model=updated(model, _f=None), _equilibrium=None), space)
    onto, size = projection(model, space), space.size
    rows = np.pad(onto.modes, ((0, model.inputs), (0, 0))), np.eye(size + model.inputs)[:, size:]
    slopes = (
        onto.tests
        @ np.asarray(_slopes(model, equilibrium.state, equilibrium.control, *rows), float).T
    )
    A, B = np.asarray(small.model._A) + slopes[:, :size], small.model._B + slopes[:, size:]
    linear = updated(small.model, _A=A, _B=B, _drift=-B @ equilibrium.control)
    return without_stiff_modes(updated(small, model=linear))


def _force(model: Model, y: Array, u: Array) -> Array:
    return jnp.zeros_like(y) if model._f is None else model._f(y, u, jnp.zeros(()))


@compiled()
def _slopes(model: Model, y: Array, u: Array, changes: Array, pushes: Array) -> Array:
    def along(row: tuple[Array, Array]) -> Array:
        return jax.jvp(lambda y, u: _force(model, y, u), (y, u), row)[1]

    return jax.lax.map(along, (changes, pushes))


@compiled()
def _adjoint_slopes(model: Model, y: Array, u: Array, rows: Array) -> Array:
    pull_back = jax.vjp(lambda y: _force(model, y, u), y)[1]
    return jax.lax.map(lambda row: pull_back(row)[0], rows)
