"""Crossing a step in a traced number of panels, so that one program serves every partition.

JAX cannot reverse such a loop. A rule here does, but only in the state and the control.
"""

import functools
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .._base.padding import by_step, with_rows
from .._base.tree import Array, Index, pytree, static, updated
from .._models.model import settled
from .._objective.costs import Cost, Tracking
from .partition import Partition
from .plant import Plant
from .stability import SMALL
from .steppers import Stepper, inside

Pair: TypeAlias = tuple[Array, Array]

_USUAL = 8  # rungs and panels that there is always room for. Few steps have more.


@by_step(steps=0)
@pytree
class Panelwise(Plant):
    """A plant whose partition is traced."""

    panels: Index
    levels: Index
    room: int = static()  # for the states at so many panels

    @classmethod
    def of(cls, plant: Plant) -> "Panelwise":
        stepper, (panels, levels) = plant.stepper, map(np.int32, plant.partition)
        if stepper.model.size <= SMALL and len(stepper.rule) > 2:
            count, parts = max(len(stepper.sizes), _USUAL), (stepper.sizes, stepper.operators)
            sizes, operators = jax.tree.map(lambda each: with_rows(each, count), parts)
            stepper = updated(stepper, sizes=sizes, operators=operators)
        fields: dict[str, Any] = vars(plant) | {"stepper": stepper, "partition": Partition(1)}
        room = max(2 ** (len(plant.partition.rungs) - 1).bit_length(), _USUAL)
        return cls(**fields, panels=panels, levels=levels, room=room)

    @property
    def count(self) -> Index:
        return self.panels * (self.levels + 1)

    def step(
        self, k: Index, y: Array, u: Array, disturbance: Array | None = None
    ) -> tuple[Array, Array]:
        start, stop = self.dt * (jnp.asarray(k, float) + np.arange(2))
        load = self.stepper.load(u, disturbance)
        y = settled(self.stepper.model, y, u, inside(start, stop), load)
        y, cost = _all_panels(self, (start, stop), y, (u, load))
        return y, cost * self.discounted(jnp.zeros(()))

    def path(self, k: Index, y: Array, u: Array, disturbance: Array | None = None) -> Array:
        raise TypeError("A path has a row for each panel, so it needs a fixed partition.")

    def panel(self, index: Index, step: Pair, y: Array, inputs: Pair) -> Pair:
        """Cross one panel of the step between two times, under a control and its load."""
        # A piece after the first is as long as all that went before it.
        rung = jnp.maximum(index // self.panels - 1, 0)
        t = step[0] + self.stepper.sizes[rung] * (index - rung * self.panels).astype(float)
        return crossed(self.stepper, self.cost, self.discount, rung, t, step[1], y, *inputs)


def panelwise(plant: Plant) -> Plant:
    """Trace the partition, unless the step is a sampled one and so has none to vary."""
    return plant if plant.stepper.model.dt is not None else Panelwise.of(plant)


@jax.custom_vjp
def _all_panels(plant: Panelwise, step: Pair, y: Array, inputs: Pair) -> Pair:
    def advance(index: Array, state: Pair) -> Pair:
        y, cost = plant.panel(index, step, state[0], inputs)
        return y, state[1] + cost

    return jax.lax.fori_loop(0, plant.count, advance, (y, jnp.zeros(())))


def _all_panels_reversed(given: tuple[Panelwise, Pair, Array, Pair], slopes: Pair) -> tuple:
    """Find again where each panel began, and carry the costate back through them."""
    plant, step, y, inputs = given

    def advance(index: Array, starts: jax.Array) -> jax.Array:
        return starts.at[index + 1].set(plant.panel(index, step, starts[index], inputs)[0])

    def retreat(turn: Array, state: tuple[Array, Pair]) -> tuple[Array, Pair]:
        index = plant.count - 1 - turn
        pull_back = jax.vjp(functools.partial(plant.panel, index, step), starts[index], inputs)[1]
        costate, by_inputs = pull_back((state[0], slopes[1]))
        return costate, jax.tree.map(jnp.add, state[1], by_inputs)

    starts = jax.lax.fori_loop(0, plant.count - 1, advance, jnp.tile(y[None], (plant.room, 1)))
    last = slopes[0], jax.tree.map(jnp.zeros_like, inputs)
    return None, None, *jax.lax.fori_loop(0, plant.count, retreat, last)


_all_panels.defvjp(lambda *given: (_all_panels(*given), given), _all_panels_reversed)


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
