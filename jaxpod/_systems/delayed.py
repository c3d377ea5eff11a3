"""Controls that are remembered, and that act some steps after they were decided."""

import jax.numpy as jnp
import numpy as np

from .._base.tree import Array, Index, numpy_for, pytree
from .._objective.controls import idle
from .._objective.queue import Queue
from .system import LocalModel, System, Wrapper


@pytree
class Delayed(Wrapper):
    """The state ends with the latest controls, oldest first. Even with no delay it keeps one."""

    queue: Queue

    @property
    def memory(self) -> int:
        return self.wrapped.memory + self.queue.memory

    @property
    def remembers(self) -> bool:
        return True

    @property
    def delays(self) -> tuple[int, ...]:
        return tuple(np.add(self.wrapped.delays, self.queue.delays).tolist())

    def start(self, y: Array) -> Array:
        return _joined(self.wrapped.start(y), self.queue.held(self.queue.before))

    def held(self, y: Array, u: Array) -> Array:
        return _joined(self.wrapped.held(y, u), self.queue.held(u))

    def memories(self, controls: Array) -> Array:
        inner = self.wrapped.memories(self.queue.arrived(controls))
        return numpy_for(self, controls).hstack([inner, self.queue.memories(controls)])

    def inner(self, z: Array) -> Array:
        return z[: -self.queue.memory]

    def previous(self, z: Array) -> Array:
        return z[-self.queue.memory :].reshape((-1, self.inputs) if self.queue.delay else -1)

    def arriving(self, z: Array, u: Array) -> Array:
        return self.wrapped.arriving(*self._passed_on(z, u))

    def step(
        self, k: Index, z: Array, u: Array, disturbance: Array | None = None
    ) -> tuple[Array, Array]:
        after, cost = self.wrapped.step(k, *self._passed_on(z, u), disturbance)
        return _joined(after, self._pushed(z, u)), cost

    def expand(self, k: Index, z: Array, u: Array, directions: Array) -> LocalModel:
        after, slopes, form = self.wrapped.expand(k, *self._passed_on(z, u), directions)
        # The queue only moves entries about, so the numbers of the rows can go through it.
        rows = np.split(np.arange(len(form) + self.queue.memory), [-len(u)])
        passed, pushed = np.concatenate(self._passed_on(*rows)), self._pushed(*rows)
        places = np.full(len(form) + self.queue.memory, len(form))  # of a row of zeros
        places[passed] = np.arange(len(form))
        slopes = jnp.pad(slopes, ((0, 1), (0, 0)))[places]
        slopes = jnp.hstack([slopes, np.c_[: len(places)] == pushed[None]])
        form = jnp.pad(form, (0, 1))[places][:, places]
        return LocalModel(_joined(after, self._pushed(z, u)), slopes, form)

    def residuals(self, k: Index, z: Array, u: Array, after: Array) -> Array:
        return self.wrapped.residuals(k, *self._passed_on(z, u), self.inner(after))

    def _passed_on(self, z: Array, u: Array) -> tuple[Array, Array]:
        """Give the wrapped system's state and control."""
        return self.inner(z), self.queue.arriving(z[-self.queue.memory :], u)

    def _pushed(self, z: Array, u: Array) -> Array:
        return self.queue.after(z[-self.queue.memory :], u)


def remembering(system: System) -> System:
    """Let a system keep its last control, as a user's law may ask for it, unless it does."""
    return system if system.remembers else Delayed(system, Queue(idle(system.plant.controls)))


def _joined(z: Array, previous: Array) -> Array:
    return numpy_for(z, previous).append(z, previous)
