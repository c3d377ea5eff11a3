"""What every feedback law can do."""

import abc
from typing import Any

from .._base.layout import Layout
from .._base.tree import Array, Scalar
from .._objective.costs import Cost, Tracking
from .._reduction.subspace import Subspace


class Law(abc.ABC):
    """A feedback law in reduced coordinates. It is a pytree, and its methods are pure."""

    dt: Array
    like: Layout | None  # of the states that users give

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of unknowns, n."""

    @property
    @abc.abstractmethod
    def inputs(self) -> int:
        """The number of inputs that it decides: m, or the coefficients of a field."""

    @property
    def actuators(self) -> int:
        """The number of the model's inputs, m."""
        return self.inputs

    @property
    @abc.abstractmethod
    def modes(self) -> int:
        """The number of reduced coordinates."""

    @property
    def remembers(self) -> bool:
        """Whether each control is tied to the one before, by a rate, a move weight or a delay."""
        return False

    @property
    def delay(self) -> int:
        """The steps before a control arrives."""
        return 0

    @abc.abstractmethod
    def __call__(self, y: Array, t: Array, previous: Array | None = None) -> Array:
        """Give the control. Only a law that `remembers` needs the previous one."""

    @abc.abstractmethod
    def value(self, y: Array, t: Scalar) -> Array:
        """The cost to go, discounted to time zero."""

    @abc.abstractmethod
    def is_outside(self, y: Array, t: Array) -> Array:
        """Whether the law extrapolates there."""

    @abc.abstractmethod
    def decode(self, x: Array, t: Scalar) -> Array:
        """The state at reduced coordinates x, scaled so that the law covers about [−1, 1]."""

    @abc.abstractmethod
    def lifted(self, space: Subspace, cost: Tracking | Cost) -> "Law":
        """This law of the coordinates in `space`, as one for the states y and `cost`."""

    @abc.abstractmethod
    def describe(self) -> str:
        """Its sizes, in a few words."""

    def restricted(self, space: Subspace) -> "Law | None":
        """Undo `lifted` for another space, if a design there can carry on from this law."""
        return None

    def following(self, targets: Array | None, parameters: Array | None) -> "Law":
        """Give the law that reads these signals as time goes on, as far as it can."""
        return self

    def aimed(self, target: Any) -> "Law":
        raise ValueError(
            "This controller has one target. Solve with Region(starts, targets=...) to aim it."
        )

    def at(self, parameters: Any) -> "Law":
        raise ValueError(
            "This controller has no parameters. Use solve(make_problem, Region(starts, "
            "parameters=samples))."
        )
