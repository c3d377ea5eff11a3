"""A few directions in the state space, and how many of them are enough."""

import jax
import jax.numpy as jnp
import numpy as np

from .._base.compiling import compiled
from .._base.padding import padded
from .._base.tree import Array, numpy_for, pytree
from .._operators import matrices
from .._operators.matrices import Matrix
from .._stepping.plant import Plant
from .pod import Basis, leading_modes

# Sizes are rounded up to one of these, so that new numbers seldom compile anything.
SIZES = (16, 32, 48, 64, 80, 96, 128)
_GROWTH = 10  # the most that a response may grow, or an unstable mode would hide all others
_MOST = 32  # responses of each kind


@pytree
class Subspace:
    """y ≈ centre + x · modes, where x = duals (y − centre)."""

    centre: Array  # (n,)
    modes: Array  # (size, n), orthonormal in the model's inner product
    duals: Array  # the modes times that product's matrix

    @property
    def size(self) -> int:
        return self.modes.shape[-2]

    @property
    def stretch(self) -> float:
        """The modes' mean Euclidean length, of which a norm of the coordinates says little."""
        return np.sqrt(np.mean(np.sum(self.modes**2, axis=1)))

    def encode(self, y: Array) -> Array:
        """Along the last axis."""
        return (y - self.centre.reshape((1,) * (y.ndim - 1) + (-1,))) @ self.duals.T

    def decode(self, x: Array) -> Array:
        return self.centre.reshape((1,) * (x.ndim - 1) + (-1,)) + x @ self.modes


def with_memory(rows: Array, memory: int) -> Array:
    """Extend modes or duals, which may be stacked, by the coordinates of a plant's memory."""
    if not memory:
        return rows
    *stack, size, n = rows.shape
    corner = np.pad(np.eye(memory), ((size, 0), (n, 0))).reshape(
        *[1] * len(stack), size + memory, -1
    )
    return numpy_for(rows).pad(rows, [(0, 0)] * len(stack) + [(0, memory)] * 2) + corner


def encoded_by_step(spaces: Subspace, window: Array, runs: Array) -> Array:
    """Encode runs, shape (runs, times, n), in each time's window. Any memory stays."""
    xp = numpy_for(spaces, runs)
    states, previous = xp.split(runs, [spaces.centre.shape[1]], axis=2)
    states = xp.einsum("krn,lkn->lkr", spaces.duals[window], states - spaces.centre[None, :1])
    return xp.concatenate([states, previous], axis=2)


def spanned(centre: Array, modes: Array, inner: Matrix) -> Subspace:
    return Subspace(centre, modes, matrices.apply(inner, np.asarray(modes)))


def enough(basis: Basis, captured: float) -> int:
    """The first of `SIZES` whose modes hold that share of the singular values' sum."""
    sums, most = np.cumsum(basis.singular_values), len(basis.modes)
    sizes = [min(size, most) for size in SIZES]
    return next((size for size in sizes if sums[size - 1] >= captured * sums[-1]), sizes[-1])


def normalised(snapshots: np.ndarray, inner: Matrix) -> np.ndarray:
    """Runs, shape (members, times, n), each scaled so that its largest state has norm one."""
    snapshots = np.nan_to_num(np.asarray(snapshots, float), posinf=0, neginf=0)
    squares = np.sum(snapshots * matrices.apply(inner, snapshots), axis=2).max(axis=1)
    return snapshots / np.sqrt(np.where(squares > 0, squares, 1))[:, None, None]


def reachable(
    plant: Plant, paths: list[tuple[Array, Array]], seeds: np.ndarray | None, captured: float
) -> Subspace:
    """Where the inputs, and `seeds` as changes to the start, move the state from some paths."""
    steps, inputs, size = plant.steps, plant.inputs, len(plant.initial)
    random = np.random.default_rng(0)
    impulses = np.eye(inputs) if inputs <= _MOST else random.standard_normal((_MOST, inputs))
    pushes = np.pad(impulses[:, None], ((0, 0), (0, steps - 1), (0, 0)))
    if not plant.is_linear:  # The response then depends on when the push comes.
        pushes = np.concatenate([pushes, random.standard_normal((2, steps, inputs))])
    seeds = np.zeros((0, size)) if seeds is None else seeds[:_MOST]
    changes = np.pad(seeds, ((len(pushes), 0), (0, 0)))
    pushes = np.pad(pushes, ((0, len(seeds)), (0, 0), (0, 0)))
    snapshots = np.concatenate([_responses(plant, *path, changes, pushes) for path in paths])
    basis = leading_modes(
        normalised(snapshots, plant.inner).reshape(-1, size), plant.inner, SIZES[-1]
    )
    return spanned(np.zeros(size), basis.modes[: enough(basis, captured)], plant.inner)


def observable(plant: Plant, y: Array, u: Array, rows: np.ndarray) -> np.ndarray:
    """The directions of the state that the outputs `rows` come to show, near (y, u). One a row."""
    inner = matrices.to_host(plant.inner)
    adjoints = np.asarray(_adjoints(padded(plant, plant.steps), y, u, rows), float)
    adjoints = adjoints[:, : plant.steps].reshape(-1, len(y))
    directions = matrices.lu(inner).solve(adjoints.T).T.reshape(len(rows), -1, len(y))
    return normalised(directions, plant.inner).reshape(-1, len(y))


@compiled()
def _adjoints(plant: Plant, y: Array, u: Array, rows: Array) -> Array:
    pull_back = jax.vjp(lambda y: plant.path(0, y, u)[-1], y)[1]

    def respond(row: Array) -> Array:
        def retreat(adjoint: Array, _: None) -> tuple[Array, Array]:
            return _held_back(pull_back(adjoint)[0], _GROWTH * jnp.linalg.norm(row)), adjoint

        return jax.lax.scan(retreat, row, length=plant.steps)[1]

    return jax.vmap(respond)(rows)


def _held_back(change: Array, largest: Array) -> Array:
    size = jnp.linalg.norm(change)
    return change * jnp.where(size > largest, largest / size, 1)


@compiled()
def _responses(
    plant: Plant, states: Array, controls: Array, changes: Array, pushes: Array
) -> Array:
    """Of the model linearised along one run, held back so that an unstable one stays finite."""

    def respond(first: Array, push: Array) -> Array:
        def advance(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
            change, largest = carry
            point, direction = (states[k], controls[k]), (change, push[k])
            change = jax.jvp(lambda y, u: plant.path(k, y, u)[-1], point, direction)[1]
            largest = jnp.where(largest > 0, largest, _GROWTH * jnp.linalg.norm(change))
            change = _held_back(change, largest)
            return (change, largest), change

        start: tuple[Array, Array] = first, jnp.zeros(())
        later = jax.lax.scan(advance, start, jnp.arange(plant.steps))[1]
        return jnp.concatenate([first[None], later])

    return jax.vmap(respond)(changes, pushes)
