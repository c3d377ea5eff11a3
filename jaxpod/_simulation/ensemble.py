"""Many runs of one model at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.compiling import compiled
from .._base.devices import on_device, shard
from .._base.padding import by_step, padded, trimmed
from .._base.tree import Array
from .._stepping.panelwise import Panelwise
from .._systems.system import System, has_heavy_model, rollout

# (a member's own data, the system, k, its state) to (the control, any disturbance), as a pytree.
Actor = Callable[[Any, System, Array, Array], tuple[Array, Array | None]]


@by_step(states=-2, controls=-2, costs=-1, disturbance=-2)
class Ensemble(NamedTuple):
    states: Array  # (members, steps + 1, n)
    controls: Array  # (members, steps, m)
    costs: Array  # (members, steps + 1): of each step, and the terminal one
    disturbance: Array | None = None  # (members, steps, n)

    @property
    def totals(self) -> np.ndarray:
        """Each member's cost. It is infinite for one that blew up."""
        with np.errstate(all="ignore"):
            totals = np.sum(np.asarray(self.costs, float), axis=1)
            is_finite = np.isfinite(totals + np.asarray(self.states)[:, -1].sum(axis=1))
        return np.where(is_finite, totals, np.inf)

    def members(self, chosen: Any) -> "Ensemble":
        return jax.tree.map(lambda part: np.asarray(part)[chosen], self)


def runner(system: System, actor: Actor) -> Callable[..., Ensemble]:
    """Give a function that makes one run from each row of its `starts`.

    The leaves of its `own` have a row for each start.
    """
    steps = system.steps
    fixed = on_device((padded(system.with_plant(Panelwise.of), steps), actor))

    def run(starts: Array, own: Any = None) -> Ensemble:
        runs = _run_ensemble(*fixed, np.asarray(starts, float), padded(own, steps))
        return trimmed(jax.device_get(runs), steps)

    return run


@compiled(is_hot=has_heavy_model)
def _run_ensemble(system: System, actor: Actor, starts: Array, own: Any) -> Ensemble:
    def member(start: Array, own: Any) -> Ensemble:
        return Ensemble(*rollout(system, start, lambda *at: actor(own, system, *at)))

    return shard(lambda batch: jax.vmap(member)(*batch), (starts, own), 0)


def batches(count: int, size: int) -> np.ndarray:
    """Share out so many indices into rows of one size. The last row is filled up with repeats."""
    return np.resize(np.arange(count), (-(-count // size), size))
