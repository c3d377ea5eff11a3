"""Crossing a step in a traced number of panels, so that one program serves every partition.

Such a loop has no reverse mode, so it is for runs that are not differentiated.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.padding import by_step, with_rows
from .._base.tree import Array, Index, pytree, updated
from .._models.model import settled
from .._objective.costs import Cost, Tracking
from .partition import Partition
from .plant import Plant
from .stability import SMALL
from .steppers import Stepper, inside

_RUNGS = 8  # that a small model's operators are padded to, which few steps exceed


@by_step(steps=0)
@pytree
class Panelwise(Plant):
    """A plant whose partition is traced."""

    panels: Index
    levels: Index

    @classmethod
    def of(cls, plant: Plant) -> "Panelwise":
        stepper, (panels, levels) = plant.stepper, map(np.int32, plant.partition)
        if stepper.model.size <= SMALL and len(stepper.rule) > 2:
            count, parts = max(len(stepper.sizes), _RUNGS), (stepper.sizes, stepper.operators)
            sizes, operators = jax.tree.map(lambda each: with_rows(each, count), parts)
            stepper = updated(stepper, sizes=sizes, operators=operators)
        fields: dict[str, Any] = vars(plant) | {"stepper": stepper, "partition": Partition(1)}
        return cls(**fields, panels=panels, levels=levels)

    def integrated(
        self, k: Index, y: Array, u: Array, disturbance: Array | None
    ) -> tuple[Array, Array]:
        start, stop = self.dt * (jnp.asarray(k, float) + np.arange(2))
        stepper, load = self.stepper, self.stepper.load(u, disturbance)

        def advance(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            # A piece after the first is as long as all that went before it.
            rung = jnp.maximum(index // self.panels - 1, 0)
            t = start + stepper.sizes[rung] * (index - rung * self.panels).astype(float)
            y, cost = crossed(stepper, self.cost, self.discount, rung, t, stop, state[0], u, load)
            return y, state[1] + cost

        y = settled(stepper.model, y, u, inside(start, stop), load)
        y, cost = jax.lax.fori_loop(0, self.panels * (self.levels + 1), advance, (y, jnp.zeros(())))
        return y, cost * self.discounted(jnp.zeros(()))


def crossed(
    stepper: Stepper,
    cost: Tracking | Cost,
    discount: Array,
    rung: Index,
    t: Array,
    stop: Array,
    y: Array,
    u: Array,
    load: Array,
) -> tuple[Array, Array]:
    """Give the state after the panel that begins at t, and its cost. Its step ends at `stop`."""
    h = stepper.sizes[rung]
    times = t + h * np.linspace(0, 1, len(stepper.rule))
    path = jnp.concatenate([y[None], stepper.panel(rung, t, y, u, load)])
    rates = jax.vmap(cost.running, (0, None, 0))(path, u, inside(times, stop))
    return path[-1], h * jnp.sum(np.array(stepper.rule) * jnp.exp(-discount * times) * rates)
