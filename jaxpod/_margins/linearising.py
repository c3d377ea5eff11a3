"""A plant and its law, linearised where they rest together, and cut open at the inputs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.flatten_util import ravel_pytree

from .._base.compiling import compiled
from .._base.tree import Array
from .._laws.kalman import Belief
from .._laws.loop import Loop, Memory
from .._problem import Problem, discretise
from .._simulation.feedback import as_argument
from .._simulation.simulate import control_at
from .._steady.tangent import round_off
from .._stepping.plant import Plant


class Linearising(NamedTuple):
    """How much work to spend."""

    newton: int = 20  # steps towards the rest
    settling: int = 5000  # steps of a filter's covariance
    whole: int = 1024  # states: a larger loop is projected on a Krylov space
    vectors: int = 384  # of that space


class Opened(NamedTuple):
    """x⁺ = A x + B v, where v acts on the plant, and the law asks for v = C x."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray

    @property
    def closed(self) -> np.ndarray:
        return self.A + self.B @ self.C

    def leading(self, count: int) -> "Opened":
        return Opened(self.A[:count, :count], self.B[:count], self.C[:, :count])


class _State(NamedTuple):
    """All that a step of the closed loop reads, but for a filter's covariance."""

    y: Array
    previous: Array
    sensed: tuple[Array, ...]  # a `Loop`'s estimate and controls, and the readings on their way


def opened(problem: Problem, controller: Any) -> tuple[Opened, bool]:
    """Also tells whether the loop was projected. Its coordinates are then in Krylov's order."""
    rest, plant, limits = problem._rest, discretise(problem), Linearising()
    assert rest is not None
    law = as_argument(controller, problem)
    previous = rest.control if plant.moves is None else plant.moves.held(rest.control)
    state, root = _State(rest.state, previous, ()), None
    if isinstance(controller, Loop):
        law = controller
        state, root = (
            state._replace(sensed=_sensed(law, rest.state, rest.control)),
            law._filter.prior.root,
        )
    state = jax.tree.map(lambda part: jnp.asarray(part, float), state)
    z, unravel = ravel_pytree(state)
    z, away = np.asarray(z, float), np.zeros(len(z))
    away[: len(rest.state)] = problem.initial - rest.state
    for _ in range(limits.newton):
        state = unravel(z)
        root = root if root is None else _settled(plant, law, state, root, limits.settling)
        found, basis, drift = _linearised(plant, law, state, root, limits)
        if not np.isfinite(found.closed.sum() + drift.sum()):
            break
        # Each unknown is judged by its own size, or by how far the others move it.
        sizes = abs(z) + abs(away)
        sizes = sizes + abs(found.closed) @ sizes if basis is None else sizes + sizes.max()
        step = _newton_step(found.closed, drift if basis is None else basis @ drift)
        step = step if basis is None else step @ basis
        if (np.maximum(abs(step), abs(drift)) <= round_off() ** 0.5 * sizes).all():
            return found, basis is not None
        z = z + step
    raise ValueError(
        "The loop has no rest near the problem's target. Aim the law at that target, and check "
        "that its bounds can hold it on this plant."
    )


def _newton_step(closed: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """It leaves alone any mode that neither grows nor decays."""
    balanced, (units, _) = scipy.linalg.matrix_balance(closed, permute=False, separate=True)
    slopes = np.eye(len(closed)) - balanced
    return units * np.linalg.lstsq(slopes, drift / units, round_off() / 10)[0]


def _sensed(loop: Loop, y: Array, u: Array) -> tuple[Array, ...]:
    """Guess a loop's memory at a rest."""
    start, delay = loop.start(), loop.sensors.delay
    mean = np.append(loop._space.encode(np.asarray(y)), start.belief.mean[loop._law.modes :])
    queues = np.tile(u, (delay, 1)), np.resize(u, start.previous.shape)
    return mean, *queues, np.tile(loop.sensors.C @ y, (delay, 1))


def _step(plant: Plant, law: Any, state: _State, root: Any, added: Array) -> tuple:
    """Step the closed loop, with a change `added` at the plant's inputs."""
    y, previous, sensed = state
    if isinstance(law, Loop):
        mean, controls, own, waiting = sensed
        waiting = jnp.concatenate([waiting, (law.sensors.C @ y)[None]])
        count = jnp.asarray(1.0 + law.sensors.delay)
        memory, u = law.step(Memory(count, Belief(mean, root), controls, mean, own), waiting[0])
        sensed = memory.belief.mean, memory.controls, memory.previous, waiting[1:]
        root = memory.belief.root
    else:
        u = control_at(law, plant.dt, jnp.zeros((), int), y, previous)
    if (moves := plant.moves) is not None:
        u, previous = moves.arriving(previous, u), moves.after(previous, u)
    else:
        previous = u
    return _State(plant.path(0, y, u + added)[-1], previous, sensed), u, root


@compiled()
def _settled(plant: Plant, loop: Loop, state: _State, root: Array, most: int) -> Array:
    """Let the filter's covariance converge, while everything else is held where it is."""

    def variances(root: Array) -> Array:
        return jnp.sum(root**2, axis=0)

    def iterate(carry: tuple) -> tuple:
        root = _step(plant, loop, state, carry[0], jnp.zeros(plant.inputs))[2]
        return root, variances(carry[0]), carry[2] + 1

    def goes_on(carry: tuple) -> Array:
        root, before, count = carry
        return (abs(variances(root) - before) > round_off() / 10 * before).any() & (count < most)

    root = jnp.asarray(root, float)
    return jax.lax.while_loop(goes_on, iterate, (root, 0 * variances(root), 0))[0]


@compiled()
def _slopes(plant: Plant, law: Any, state: _State, root: Any, rows: Array) -> tuple[Array, Array]:
    """Give a step's drift, and the change of the state and the input along rows in (z, v)."""
    z, unravel = ravel_pytree(state)

    def step(both: Array) -> Array:
        after, u, _ = _step(plant, law, unravel(both[: len(z)]), root, both[len(z) :])
        return jnp.append(ravel_pytree(after)[0], u)

    point = jnp.pad(z, (0, plant.inputs))
    after, slopes = jax.vmap(lambda row: jax.jvp(step, (point,), (row,)), out_axes=(None, 0))(rows)
    return after[: len(z)] - z, slopes


def _linearised(
    plant: Plant, law: Any, state: _State, root: Any, limits: Linearising
) -> tuple[Opened, np.ndarray | None, np.ndarray]:
    """Also gives the rows of any Krylov space, and the drift in a step."""
    size, inputs = sum(each.size for each in jax.tree.leaves(state)), plant.inputs

    def slopes(rows: np.ndarray) -> list[np.ndarray]:
        return [np.asarray(each, float) for each in _slopes(plant, law, state, root, rows)]

    if size <= limits.whole:
        drift, found = slopes(np.eye(size + inputs))
        closed, B, C = found[:size, :size].T, found[size:, :size].T, found[:size, size:].T
        return Opened(closed - B @ C, B, C), None, drift
    drift, pushed = slopes(np.eye(inputs + 1, size + inputs, size))
    # The drift is for Newton's step. Noise reaches any unstable mode that the inputs do not.
    noise = np.random.default_rng(0).standard_normal(size) * (np.linalg.norm(drift) or 1) / size
    block = np.vstack([pushed[:inputs, :size], drift + noise])
    basis, images = np.zeros((0, size)), np.zeros((0, size + inputs))
    while len(basis) < limits.vectors and np.isfinite(block).all():
        for _ in range(2):
            block = np.linalg.qr((block - block @ basis.T @ basis).T)[0].T
        image = slopes(np.pad(block, ((0, 0), (0, inputs))))[1]
        basis, images, block = (
            np.vstack([basis, block]),
            np.vstack([images, image]),
            image[:, :size],
        )
    B, C = basis @ pushed[:inputs, :size].T, images[:, size:].T
    return Opened(basis @ images[:, :size].T - B @ C, B, C), basis, drift
