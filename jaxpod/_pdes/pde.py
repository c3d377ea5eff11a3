"""A model that knows how its unknowns stand for a function of space."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from .._base.tree import Array, given, pytree, static
from .._models.model import Model
from .flows.flow import Flow

# Collocation matrices are dense, and their high derivatives drown in round-off beyond this.
MOST_COLLOCATED = 2048


class AxisBasis(NamedTuple):
    """The unknowns along one axis.

    Each end of a "line" is a "node" itself; or lies one step beyond the nodes, with a "zero" or
    an "unknown" value; or is a "wall", half a step beyond. "chebyshev" has zero ends.
    """

    kind: Literal["line", "ring", "fourier", "chebyshev"]
    nodes: int
    ends: tuple[str, ...] = ()


@pytree
class PDE(Model):
    """A ready-made model. A complex state is all its real parts, then all its imaginary parts."""

    _sides: Array = given(default=None)  # (axes, 2): the ends of the domain
    _bases: tuple[AxisBasis, ...] = static(default=())
    _is_complex: bool = static(default=False)

    __repr__ = Model.__repr__


def on_grid(model: Model, sides: Any, bases: Sequence[AxisBasis], is_complex: bool = False) -> PDE:
    sides = np.array(sides, float)
    return PDE(**vars(model), _sides=sides, _bases=tuple(bases), _is_complex=is_complex)


def is_planar(model: Model) -> bool:
    """Whether its state is a field in two dimensions."""
    return isinstance(model, Flow) or len(model._axes) == 2


def is_complex(model: Model) -> bool:
    return isinstance(model, PDE) and model._is_complex
