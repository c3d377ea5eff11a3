"""Gymnasium's actions and observations as flat vectors. Gymnasium itself is never imported."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._objective.controls import Controls, Finite, Interval

_MOST_LISTED = 1024  # discrete actions. Of more, the nearest to a continuous control is taken.


def is_kind(thing: Any, *names: str) -> bool:
    """Tell whether its class, or one that this derives from, has one of these names."""
    return any(kind.__name__ in names for kind in type(thing).__mro__)


class Actions(NamedTuple):
    """An action space. A discrete action is an input whose values are its whole numbers."""

    lower: np.ndarray  # (m,)
    upper: np.ndarray
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, space: Any) -> "Actions":
        if is_kind(space, "Box"):
            lower, upper = space.low, space.high
        elif is_kind(space, "Discrete", "MultiDiscrete"):
            lower = getattr(space, "start", 0)
            upper = lower + (space.n if is_kind(space, "Discrete") else space.nvec) - 1
        elif is_kind(space, "MultiBinary"):
            lower, upper = 0, 1
        else:
            raise ValueError(
                "env must be a gymnasium environment whose actions are MultiDiscrete, a Box or "
                f"Discrete, but they are {space}. For any other plant, write a Simulator(reset, "
                "step, inputs, dt)."
            )
        sides = (
            np.broadcast_to(side, space.shape).astype(float).ravel() for side in (lower, upper)
        )
        return cls(next(sides), next(sides), tuple(space.shape), np.dtype(space.dtype))

    @property
    def is_discrete(self) -> bool:
        return self.dtype.kind != "f"

    @property
    def middle(self) -> np.ndarray:
        """Of each input's range, or its value nearest zero if that is unbounded."""
        box = self.nearest(0.0) + np.outer([-1, 1], self.reach)
        return np.where(np.isfinite(self.upper - self.lower), [self.lower, self.upper], box).mean(0)

    @property
    def reach(self) -> np.ndarray:
        """Half of each input's range; or one if it has none, as is usual for such actions."""
        half = (self.upper - self.lower) / 2
        return np.where((half > 0) & (half < np.inf), half, 1.0)

    @property
    def controls(self) -> Controls:
        if not self.is_discrete or np.prod(self.upper - self.lower + 1) > _MOST_LISTED:
            return Interval(self.lower, self.upper)
        return Finite(
            np.array(list(itertools.product(*map(np.arange, self.lower, self.upper + 1))))
        )

    def nearest(self, controls: Any) -> np.ndarray:
        """Bring controls, shape (count, m), into the space."""
        controls = np.clip(controls, self.lower, self.upper)
        return np.rint(controls) if self.is_discrete else controls

    def shaped(self, controls: Any) -> np.ndarray:
        """Give the actions for those controls, as the environment takes them."""
        return self.nearest(controls).astype(self.dtype).reshape(-1, *self.shape)


def arrays_of(observation: Any, space: Any) -> list[tuple[np.ndarray, Any]]:
    """List an observation's arrays with their spaces. Keys go in the space's order, if known."""
    spaces = getattr(space, "spaces", None)
    if isinstance(observation, Mapping):
        spaces = spaces if isinstance(spaces, Mapping) else dict.fromkeys(observation)
        if observation.keys() != spaces.keys():
            raise ValueError(f"An observation has the keys {[*observation]}, not {[*spaces]}.")
        return [part for key in spaces for part in arrays_of(observation[key], spaces[key])]
    if isinstance(observation, tuple) or isinstance(spaces, tuple):
        pairs = zip(observation, spaces or [None] * len(observation), strict=True)
        return [part for pair in pairs for part in arrays_of(*pair)]
    return [(np.asarray(observation), space)]


def rows_of(observation: Any, space: Any, count: int) -> np.ndarray:
    """Flatten so many observations, which are stacked as a vector environment stacks them."""
    return np.hstack([array.reshape(count, -1) for array, _ in arrays_of(observation, space)])


def size_of(space: Any) -> int:
    """Count the numbers in an observation."""
    if (spaces := getattr(space, "spaces", None)) is not None:
        return sum(map(size_of, spaces.values() if isinstance(spaces, Mapping) else spaces))
    if getattr(space, "shape", None) is None:
        raise ValueError(
            f"The observation_space must hold arrays of fixed shapes, but has {space}. Wrap the "
            "environment to give a Box."
        )
    return int(np.prod(space.shape))


def shaped(row: np.ndarray, space: Any) -> Any:
    """Undo `rows_of` for one observation."""
    entries = iter(row)

    def taken(space: Any) -> Any:
        if isinstance(spaces := getattr(space, "spaces", None), Mapping):
            return {key: taken(each) for key, each in spaces.items()}
        if spaces is not None:
            return tuple(map(taken, spaces))
        return (
            np.fromiter(entries, float, size_of(space)).astype(space.dtype).reshape(space.shape)[()]
        )

    return taken(space)


def batch_size(observation: Any, space: Any) -> int | None:
    """Count the observations in a stack of them. For a single one, give None."""
    array, own = arrays_of(observation, space)[0]
    shape = tuple(own.shape)
    if shape not in (array.shape, array.shape[1:]):
        raise ValueError(
            f"The observation has shape {array.shape}, but the environment's have {shape}. Give "
            "one of those, or a stack of them."
        )
    return None if array.shape == shape else len(array)
