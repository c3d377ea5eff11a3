"""A plant whose state holds everything that the future depends on.

The optimiser, the Riccati recursion and the rounds see only this. To them, a limit on a control's
rate is a bound that depends on the state, and the cost of a move is part of the step's cost.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from .._base.tree import Array, Index, Scalar, numpy_for, pytree
from .._objective.controls import Moves, bounds, following
from .plant import Plant


@pytree
class Augmented:
    """A plant with the state z = (y, memory). In this plain kind the memory is empty."""

    plant: Plant

    @property
    def memory(self) -> int:
        """How many numbers follow y in the state."""
        return 0

    def memories(self, controls: Array) -> Array:
        """Give the memory at each time of a run under these controls: (steps + 1, memory)."""
        return np.zeros((len(controls) + 1, 0))

    def joined(self, y: Array, previous: Array) -> Array:
        """Give the state in which the control `previous` has led to y."""
        return y

    def arriving(self, z: Array, u: Array) -> Array:
        """Give the control that acts in a step for which u is decided."""
        return u

    @property
    def delay(self) -> int:
        return 0 if self.plant.moves is None else self.plant.moves.delay

    def bounds(self, z: Array) -> tuple[Array, Array]:
        """Give the least and the greatest control that are admissible in the state z."""
        return bounds(self.plant.controls)

    def step(
        self, k: Index, z: Array, u: Array, disturbance: Array | None = None
    ) -> tuple[Array, Array]:
        """Give the state after step k, and the step's cost."""
        return self.plant.step(k, z, u, disturbance)

    def terminal_cost(self, z: Array) -> Array:
        return self.plant.terminal_cost(z)

    def expansion(self, motion: Array, form: Array, discount: Scalar) -> tuple[Array, Array]:
        """Rewrite the slopes of the plant's own step, and its cost's form, for the whole state.

        They have a row for each coordinate of y and then of u, and gain rows for the memory.
        """
        return motion, form

    def run(
        self, start: Array, act: Callable[[Array, Array], tuple[Array, Array | None]]
    ) -> tuple[Array, Array, Array]:
        """As `Plant.run`, from the state y = `start` and under `act(k, z)`."""
        return self.plant.run(start, lambda k, y, previous: act(k, self.joined(y, previous)))


@pytree
class WithPreviousControls(Augmented):
    """A plant that remembers its last controls, for a rate, a move weight or a delay."""

    moves: Moves

    @property
    def memory(self) -> int:
        return self.moves.memory

    def memories(self, controls: Array) -> Array:
        xp, moves = numpy_for(self.moves, controls), self.moves
        sequence = xp.vstack([moves.held(moves.before), controls])
        lags = range(len(sequence) - len(controls))
        return xp.hstack([sequence[lag : lag + len(controls) + 1] for lag in lags])

    def joined(self, y: Array, previous: Array) -> Array:
        return jnp.append(y, previous)

    def arriving(self, z: Array, u: Array) -> Array:
        return self.moves.arriving(z[-self.memory :], u)

    def bounds(self, z: Array) -> tuple[Array, Array]:
        return bounds(following(self.plant.controls, self.moves, z[-self.memory :]))

    def step(
        self, k: Index, z: Array, u: Array, disturbance: Array | None = None
    ) -> tuple[Array, Array]:
        y, previous = jnp.split(z, [len(z) - self.memory])
        after, memory, cost = self.plant.advance(k, y, previous, u, disturbance)
        return self.joined(after, memory), cost

    def terminal_cost(self, z: Array) -> Array:
        return self.plant.terminal_cost(*jnp.split(z, [len(z) - self.memory]))

    def expansion(self, motion: Array, form: Array, discount: Scalar) -> tuple[Array, Array]:
        inputs, size = self.plant.inputs, len(form) - self.plant.inputs
        y, previous, u = np.split(
            np.eye(len(form) + self.memory), [size, size + self.memory], axis=1
        )
        own = np.hstack([y, previous[:, :inputs] if self.moves.delay else u])
        move = u - previous[:, -inputs:]
        motion = numpy_for(motion).concatenate([own @ motion, previous[:, inputs:], u], axis=1)
        return motion, own @ form @ own.T + move @ (discount * self.moves.weight) @ move.T


def augmented(plant: Plant) -> Augmented:
    """Wrap a plant with the memory that its problem needs."""
    return Augmented(plant) if plant.moves is None else WithPreviousControls(plant, plant.moves)
