"""A plant and its law, linearised at their equilibrium, and cut open at the inputs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from jax.flatten_util import ravel_pytree

from .._base.compiling import compiled
from .._base.tree import Array, Index, mapped, pytree
from .._laws.kalman import Belief
from .._laws.loop import Loop
from .._laws.memory import Memory
from .._problem import Problem, system_of
from .._simulation.feedback import as_argument
from .._simulation.simulate import control_at
from .._steady.tangent import round_off
from .._stepping.adaptive import about
from .._stepping.expansion import slopes
from .._systems.delayed import remembering
from .._systems.system import Bare, System, Wrapper
from .realising import Opened, pulse_responses, realised


class Linearising(NamedTuple):
    """How much work to spend."""

    newton: int = 20  # steps towards the equilibrium
    settling: int = 5000  # steps of a filter's covariance
    whole: int = 1024  # states: a larger loop is known by its responses to pulses
    responses: int = 2400  # steps of those, shared among the inputs


class _State(NamedTuple):
    """All that a step of the closed loop reads, but for a filter's covariance."""

    z: Array  # the system's
    sensed: tuple[Array, ...]  # a `Loop`'s estimate and controls, and the readings on their way


@pytree
class _Perturbed(Wrapper):
    """A plant to whose inputs something is added."""

    added: Array

    def step(
        self, k: Index, z: Array, u: Array, disturbance: Array | None = None
    ) -> tuple[Array, Array]:
        return self.wrapped.step(k, z, u + self.added, disturbance)


def opened(problem: Problem, controller: Any) -> list[Opened]:
    """Give the loop. For a large one, a rougher fit follows, by which to judge the first."""
    equilibrium, system, limits = (
        problem._equilibrium,
        remembering(system_of(problem)),
        Linearising(),
    )
    assert equilibrium is not None
    system = system.with_plant(about(equilibrium.state))
    law = as_argument(controller, problem)
    state, root = _State(system.held(equilibrium.state, equilibrium.control), ()), None
    if isinstance(controller, Loop):
        law = controller
        state, root = (
            state._replace(sensed=_sensed(law, equilibrium.state, equilibrium.control)),
            law._filter.prior.root,
        )
    state = jax.tree.map(lambda part: jnp.asarray(part, float), state)
    flat, unravel = ravel_pytree(state)
    z, size, inputs = np.asarray(flat, float), len(flat), system.inputs
    away = np.pad(np.abs(problem.initial - equilibrium.state), (0, size - len(equilibrium.state)))
    for _ in range(limits.newton):
        state = unravel(jnp.asarray(z, float))
        root = root if root is None else _settled(system, law, state, root, limits.settling)
        along = functools.partial(_slopes, system, law, state, root)
        drift, pushes = (np.asarray(x, float) for x in along(np.eye(inputs, size + inputs, size)))
        if not np.isfinite(drift.sum() + pushes.sum()):
            break

        def step(rows: np.ndarray, along: Callable = along) -> np.ndarray:
            return np.asarray(along(np.pad(rows, ((0, 0), (0, inputs))))[1], float)

        # Each unknown is judged by its own size, and by how far the others move it.
        sizes = abs(z) + away
        if size <= limits.whole:
            closed, C = np.split(step(np.eye(size)).T, [size])
            change, sizes = _newton_step(closed, drift), sizes + abs(closed) @ sizes
        else:
            change, sizes = _krylov_step(step, drift), sizes + sizes.max()
        if not (np.maximum(abs(change), abs(drift)) <= round_off() ** 0.5 * sizes).all():
            z = z + change
        elif size <= limits.whole:
            return [Opened.of_closed(closed, pushes[:, :size].T, C)]
        else:
            responses = pulse_responses(step, pushes[:, :size], limits.responses // (inputs + 1))
            return [realised(responses), realised(responses[: len(responses) // 2])]
    raise ValueError(
        "The loop has no equilibrium near the problem's target. Aim the law at it, and check "
        "that its bounds can hold it on this plant."
    )


def _newton_step(closed: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """It leaves alone any mode that neither grows nor decays."""
    balanced, (units, _) = scipy.linalg.matrix_balance(closed, permute=False, separate=True)
    return (
        units * np.linalg.lstsq(np.eye(len(closed)) - balanced, drift / units, round_off() / 10)[0]
    )


def _krylov_step(step: Callable[[np.ndarray], np.ndarray], drift: np.ndarray) -> np.ndarray:
    size = len(drift)
    operator = scipy.sparse.linalg.LinearOperator(
        (size, size), lambda row: row - step(row[None])[0, :size], dtype=float
    )
    return scipy.sparse.linalg.gmres(operator, drift, rtol=1e-2, restart=100, maxiter=1)[0]


def _sensed(loop: Loop, y: Array, u: Array) -> tuple[Array, ...]:
    """Guess a loop's memory at an equilibrium."""
    start, delay = loop.start(), loop.sensors.delay
    mean = np.append(loop._space.encode(np.asarray(y)), start.belief.mean[loop._law.modes :])
    queues = np.tile(u, (delay, 1)), np.resize(u, start.previous.shape)
    return mean, *queues, np.tile(loop.sensors.C @ y, (delay, 1))


def _step(system: System, law: Any, state: _State, root: Any, added: Array) -> tuple:
    """Step the closed loop, with a change `added` at the plant's inputs."""
    z, sensed = state
    if isinstance(law, Loop):
        mean, controls, own, waiting = sensed
        waiting = jnp.concatenate([waiting, (law.sensors.C @ system.measured(z))[None]])
        count = jnp.asarray(1.0 + law.sensors.delay)
        memory, u = law.step(Memory(count, Belief(mean, root), controls, mean, own), waiting[0])
        sensed = memory.belief.mean, memory.controls, memory.previous, waiting[1:]
        root = memory.belief.root
    else:
        u = control_at(law, system, jnp.zeros((), int), z)
    perturbed = mapped(system, Bare, lambda bare: _Perturbed(bare, added))
    return _State(perturbed.step(0, z, u)[0], sensed), system.arriving(z, u), root


@compiled()
def _settled(system: System, loop: Loop, state: _State, root: Array, most: int) -> Array:
    """Let the filter's covariance converge, while everything else is held where it is."""

    def variances(root: Array) -> Array:
        return jnp.sum(root**2, axis=0)

    def iterate(carry: tuple) -> tuple:
        root = _step(system, loop, state, carry[0], jnp.zeros(system.inputs))[2]
        return root, variances(carry[0]), carry[2] + 1

    def goes_on(carry: tuple) -> Array:
        root, before, count = carry
        return (abs(variances(root) - before) > round_off() / 10 * before).any() & (count < most)

    root = jnp.asarray(root, float)
    return jax.lax.while_loop(goes_on, iterate, (root, 0 * variances(root), 0))[0]


@compiled()
def _slopes(system: System, law: Any, state: _State, root: Any, rows: Array) -> tuple[Array, Array]:
    """Give a step's drift, and the change of the state and the input along rows in (z, v)."""
    z, unravel = ravel_pytree(state)

    def step(both: jax.Array) -> Array:
        after, u, _ = _step(system, law, unravel(both[: len(z)]), root, both[len(z) :])
        return jnp.append(ravel_pytree(after)[0], u)

    after, changes = slopes(step, jnp.pad(z, (0, system.inputs)), rows)
    return after[: len(z)] - z, changes
