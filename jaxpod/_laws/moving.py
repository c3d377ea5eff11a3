"""Moving a law to another set-point or other parameters. A control loop pays for it at every step.

A law's place is an array of shape (1 + ahead, p): its point, then the coming points' changes.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._base import checks
from .._base.layout import Layout, flattened
from .._base.tree import Array, is_traced, numpy_for, updated
from .._reduction.subspace import Subspace
from .._systems.spline import Extent, Spline


class Mover(NamedTuple):
    """Checks what a user gives to `aim` and `at`, and puts it into a place."""

    targets: int
    like: Layout | None  # of a target
    extent: Extent | None  # unless the spline is traced

    @classmethod
    def of(cls, spline: Spline, like: Layout | None) -> "Mover":
        chart = updated(spline, values=None)
        return cls(
            spline.targets, like, None if is_traced(chart) else Extent.of(jax.device_get(chart))
        )

    def aimed(self, place: Array, target: Any) -> Array:
        window = _window("target", flattened(self.like, "target", target), len(place), self.targets)
        return self.moved(place, window, 0, "This target lies", "`targets`")

    def at(self, place: Array, parameters: Any) -> Array:
        window = _window("p", parameters, len(place), place.shape[1] - self.targets)
        return self.moved(place, window, self.targets, "These parameters lie", "`parameters`")

    def signal(self, point: Array, targets: Array | None, parameters: Array | None) -> Array:
        """Join two signals into one of points. For a missing one, the law stays at its `point`."""
        xp, given = numpy_for(point, targets, parameters), (targets, parameters)
        length, parts = max(len(each) for each in given if each is not None), []
        owns = point[: self.targets], point[self.targets :]
        for name, signal, own in zip(("targets", "parameters"), given, owns, strict=True):
            if signal is None or not len(own):
                signal = xp.tile(own, (length, 1))
            elif signal.shape[1] != len(own):
                raise ValueError(
                    f"{name} has {signal.shape[1]} columns, but the law reads {len(own)}."
                )
            parts.append(signal)
        self.warn_beyond(points := xp.hstack(parts), "This signal goes", slice(None), "samples")
        return points

    def moved(self, place: Array, window: Array, first: int, subject: str, setting: str) -> Array:
        """Put a window's values into a place, from entry `first` on."""
        xp, own = numpy_for(place, window), slice(first, first + window.shape[1])

        def placed(rows: Array, values: Array) -> Array:
            return xp.concatenate([rows[:, :first], values, rows[:, own.stop :]], axis=1)

        if self.extent is not None:  # Beside a node's other entries, so that only these are blamed.
            beside = self.extent.spline.nodes[:1].repeat(len(window), 0)
            self.warn_beyond(placed(beside, window), subject, own, setting)
        return placed(place, xp.concatenate([window[:1], window[1:] - window[:1]]))

    def warn_beyond(self, points: Any, subject: str, own: slice, setting: str) -> None:
        if self.extent is None or is_traced(points) or self.extent.holds(np.asarray(points)):
            return
        nodes = np.asarray(self.extent.spline.nodes[:, own])
        low, high = (
            np.array2string(x, precision=3, threshold=8) for x in (nodes.min(0), nodes.max(0))
        )
        checks.warn(
            f"{subject} beyond the samples that the law was solved for, or far from them all, "
            f"so the law extrapolates. They lie within about {low} to {high}. Add some to "
            f"Region's {setting}."
        )


def with_lifted_targets(
    spline: Spline, point: Array, space: Subspace, output: Array | None
) -> tuple[Spline, np.ndarray]:
    """Restate a spline and a point, whose targets are of coordinates in `space`, for the states."""
    count, axes, units = spline.targets, spline.axes, spline.units

    def lift(points: Array) -> np.ndarray:
        targets, parameters = np.split(points, [count], axis=-1)
        lifted = space.decode(targets) if output is None else targets + output @ space.centre
        return np.concatenate([lifted, parameters], axis=-1)

    if output is None:
        axes = np.hstack([axes[:, :count] @ space.duals, axes[:, count:]])
        units = np.append(np.full(len(space.centre), space.stretch * units[0]), units[count:])
    mean, nodes = lift(spline.mean), lift(spline.nodes)
    return updated(spline, mean=mean, nodes=nodes, axes=axes, units=units), lift(point)


def _window(name: str, value: Any, rows: int, count: int) -> Array:
    """Check one value or a window of them, and give the window."""
    array, shape = checks.real(name, value), (rows, count)
    if rows > 1 and (array.shape == shape or (count == 1 and array.shape == shape[:1])):
        return array.reshape(shape)
    if rows > 1 and array.size not in (1, count):
        raise ValueError(
            f"{name} has shape {array.shape}, but needs ({count},), or {shape} for the present "
            "value and the coming ones. Near a signal's end, repeat its last row."
        )
    array = array if array.shape == (count,) else checks.vector(name, array, count)
    return array[None].repeat(rows, 0)
