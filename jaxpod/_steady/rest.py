"""Where a problem with no end comes to rest, and the Riccati value there."""

import jax.numpy as jnp
import numpy as np

from .._base.tree import Array, pytree, updated
from .._objective.controls import bounds
from .._objective.costs import Tracking
from .._operators import matrices
from .._stepping.plant import Plant
from .riccati import Optimum, linearised, stationary
from .steady import round_off, steady_state

# Beyond this many unknowns the Riccati equation is left to the reduced model.
_LARGEST_RICCATI = 512


@pytree
class Rest:
    state: Array
    control: Array
    optimum: Optimum | None  # in the departures from those two

    def __call__(self, y: Array) -> Array:
        """The cost from y on, by the Riccati value."""
        if self.optimum is None:
            return jnp.zeros(())
        z = jnp.append(1.0, y - self.state)
        return z @ self.optimum.value @ z


def come_to_rest(plant: Plant) -> tuple[Plant, Rest, str]:
    """The plant with its cost measured from the steady state, that state, and any doubt of it."""
    model, cost, doubt = plant.stepper.model, plant.cost, ""
    y, u = steady_state(model, cost, float(plant.discount), plant.initial)
    lower, upper = bounds(plant.controls)
    slack = round_off() * np.abs(u).max()
    if (u < lower - slack).any() or (u > upper + slack).any():
        raise ValueError(
            f"Holding the target takes the control {u}, which is beyond the bounds. Widen them, or "
            "choose a nearer target."
        )
    u = np.clip(u, lower, upper)
    if isinstance(cost, Tracking):
        held, target = cost.observe(y, u), np.asarray(cost.targets[0])
        miss, size = (
            np.sqrt(abs(each @ matrices.apply(cost.weight, each)))
            for each in (held - target, target)
        )
        if miss > 100 * round_off() * size:
            doubt = (
                f"The inputs cannot hold the target. The nearest steady state, {miss:.3g} away, "
                "takes its place. Choose a steady state as the target, or add inputs."
            )
        plant = updated(plant, cost=updated(cost, targets=held[None], hold=u))
    optimum = riccati_at(plant, y, u) if model.size <= _LARGEST_RICCATI else None
    return plant, Rest(y, u, optimum), doubt


def riccati_at(plant: Plant, y: Array, u: Array) -> Optimum:
    step = linearised(plant, 0, y, u)
    step.motion[1:, 0] = 0  # It is steady, whatever round-off says.
    if isinstance(plant.cost, Tracking):
        step.form[0] = step.form[:, 0] = 0
    try:
        return stationary(step, np.exp(-float(plant.discount * plant.dt)))
    except (np.linalg.LinAlgError, ValueError) as error:
        raise ValueError(
            f"The inputs cannot stabilise the model at its target: the Riccati equation has no "
            f"stabilising solution ({error}). Add or move an input, check that the cost sees every "
            "undamped mode, or use a finite horizon."
        ) from None
