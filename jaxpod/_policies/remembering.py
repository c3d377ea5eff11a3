"""A policy whose controls are tied to those before, by a rate, a move weight or a delay."""

from .._base.tree import Array, pytree, updated
from .._objective.controls import Moves, within_reach
from .formulas import Schedule
from .policy import Policy, PolicyWrapper


@pytree
class Remembering(PolicyWrapper):
    """The state ends with the previous controls, and each new one is within reach of the last."""

    moves: Moves

    def taking(self, schedule: Schedule) -> Policy:
        box = schedule.box
        moves = self.moves if box is None else updated(self.moves, reach=box[2], before=box[3])
        return Remembering(self.wrapped.taking(schedule), moves)

    def bounds(self, z: Array) -> tuple[Array, Array]:
        return within_reach(self.wrapped.bounds(z), self.moves.last(z), self.moves.reach)
