"""Set-points and parameters, as a system that is interpolated between a spline's nodes."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._base.tree import Array, is_traced, numpy_for, pytree
from .._stepping.plant import Plant
from .spline import blended
from .system import System, Wrapper


@pytree
class Scheduled(Wrapper):
    """It wraps the first node's system. A run's `args` are the nodes' weights."""

    varied: list[Array | None]  # each leaf stacked by node, or None if all nodes share it

    @classmethod
    def of(cls, nodes: list[System]) -> "Scheduled":
        xp, leaves = numpy_for(nodes), zip(*map(jax.tree.leaves, nodes), strict=True)
        return cls(nodes[0], [None if _are_equal(each) else xp.stack(each) for each in leaves])

    @property
    def nodes(self) -> list[System]:
        count = max((len(each) for each in self.varied if each is not None), default=1)
        return [self._picked(lambda stack, i=i: stack[i]) for i in range(count)]

    def at(self, args: Array) -> System:
        return self._picked(lambda stack: blended(args, stack))

    def with_plant(self, change: Callable[[Plant], Plant]) -> "Scheduled":
        return self.of([each.with_plant(change) for each in self.nodes])

    def without_model(self) -> System:
        return self.wrapped.without_model()

    def _picked(self, pick: Callable[..., Any]) -> System:
        shared, structure = jax.tree.flatten(self.wrapped)
        pairs = zip(shared, self.varied, strict=True)
        return jax.tree.unflatten(structure, [a if b is None else pick(b) for a, b in pairs])


def _are_equal(leaves: tuple[Array, ...]) -> bool:
    if is_traced(leaves):
        return all(each is leaves[0] for each in leaves)
    return all(np.array_equal(each, leaves[0]) for each in leaves)
