"""The slopes of a step whose solver adapts, taken where it has some work to do.

At an equilibrium such a solver sees no error, and takes one long step or no iteration at all. Its
derivative there is that of the shortcut, and not of the plant.
"""

from collections.abc import Callable

import numpy as np
from jax.tree_util import Partial

from .._base.staged import one_mode_parts
from .._base.tree import Array, updated
from .plant import Plant

# Far above a solver's tolerance, and so small that the bias, which is its square, does not show.
_OF_THE_START, _OF_THE_STATE = 1e-2, 1e-3


def about(y: Array) -> Callable[[Plant], Plant]:
    """Give the change that makes a plant fit to be linearised at the state y."""

    def changed(plant: Plant) -> Plant:
        model = plant.stepper.model
        if model._f is None or not any(one_mode_parts(model._f)):
            return plant
        aside = _OF_THE_START * (np.asarray(plant.initial) - y) + _OF_THE_STATE * np.asarray(y)
        model = updated(model, _f=Partial(_on_both_sides, model._f, aside))
        return updated(plant, stepper=updated(plant.stepper, model=model))

    return changed


def _on_both_sides(f: Callable[..., Array], aside: Array, y: Array, u: Array, t: Array) -> Array:
    return (f(y + aside, u, t) + f(y - aside, u, t)) / 2
