"""Time-adaptive POD, as a system whose coordinates change from one window of time to the next."""

from collections.abc import Callable

from .._base.padding import by_step
from .._base.tree import Array, Index, pytree, stacked, take, unstacked, updated
from .._stepping.plant import Plant
from .system import System, TimeVarying


@by_step(window=-1)
@pytree
class Windowed(TimeVarying):
    """It wraps the first window's system."""

    systems: System  # stacked by window
    changes: Array  # (windows, windows, size, size): from one window's coordinates to another's
    window: Array  # (steps + 1,)

    def during(self, k: Index) -> System:
        return take(self.systems, self.window[k])

    def step(
        self, k: Index, z: Array, u: Array, disturbance: Array | None = None
    ) -> tuple[Array, Array]:
        after, cost = super().step(k, z, u, disturbance)
        return after @ self.changes[self.window[k], self.window[k + 1]], cost

    def with_plant(self, change: Callable[[Plant], Plant]) -> "Windowed":
        systems = [each.with_plant(change) for each in unstacked(self.systems)]
        return updated(self, wrapped=systems[0], systems=stacked(systems))
