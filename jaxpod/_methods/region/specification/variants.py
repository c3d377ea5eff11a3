"""The problem at each point of a range of set-points and parameters."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ...._base import checks
from ...._base.compiling import compiled
from ...._base.tree import Array, updated
from ...._objective.controls import Finite, bounds
from ...._objective.costs import Tracking
from ...._operators import matrices
from ...._problem import Problem, check_problem, with_target
from ...._simulation.parameters import Maker
from ...._simulation.signals import Varying
from ...._systems.spline import Spline, between, blended
from .signals import Signals

_CHECKED = 64  # points between the nodes, at which interpolated bounds are compared with the true


class Variants(NamedTuple):
    """A problem, and the ways in which it may differ."""

    problem: Problem
    nodes: np.ndarray | None = None  # of the spline. The first is the problem's own point.
    make: Maker | None = None
    samples: np.ndarray = np.zeros((1, 0))  # of the parameters, which are a point's last entries
    signals: Signals | None = None  # of points

    @property
    def parameters(self) -> int:
        return self.samples.shape[1]

    def enter_limits(self) -> np.ndarray:
        """Tell which of the parameters move the limits."""
        if self.make is None or self.problem._limits is None:
            return np.zeros(self.parameters, bool)
        mean, nudges = self.samples[0], np.diag(np.ptp(self.samples, axis=0) / 100)
        own, *moved = (jax.tree.leaves(self.make(p)._limits) for p in (mean, *(mean + nudges)))
        return np.array([not all(map(np.array_equal, own, each)) for each in moved])

    def drawn(self, nodes: Array, count: int, seed: list[int]) -> Array:
        """Draw points between the nodes. Most take their parameters from near a sample instead.

        Chords alone would crowd the middle of a range in several dimensions.
        """
        uniforms = np.random.default_rng(seed).random((2, 3, count))
        points = between(nodes, uniforms[0])
        if self.parameters:
            near = between(self.samples, uniforms[1] ** np.array([[1], [1], [12]]))
            is_near = np.arange(count) % 4 < 3
            points[is_near, -self.parameters :] = near[is_near]
        return points

    def at(self, point: Array) -> Problem:
        target, parameters = np.split(np.asarray(point, float), [len(point) - self.parameters])
        problem = self.problem
        if self.make is not None:
            problem = self.make(parameters)
            _check_alike(problem, self.problem)
            model = updated(problem.model, _inner=self.problem.model._inner)
            problem = updated(problem, model=model)
        problem = with_target(problem, target) if len(target) else problem
        check_problem(problem)
        return problem

    def under(self, signal: Array) -> Problem:
        """Give the problem whose point follows a signal."""
        parts = np.split(np.asarray(signal), [signal.shape[1] - self.parameters], axis=1)
        found = Varying(self.problem, self.make).under(*(x if x.size else None for x in parts))[0]
        return updated(found, model=updated(found.model, _inner=self.problem.model._inner))

    def boxes(self, spline: Spline, problems: list[Problem]) -> np.ndarray | None:
        """Stack the bounds, a move's reach and `before` of the nodes' `problems`, if any vary.

        They are drawn in by the spline's error, so that what it interpolates keeps the true ones.
        """
        boxes = np.array(list(map(_box, problems)))
        if np.all(boxes == boxes[0]):
            return None
        points = self.drawn(spline.nodes, _CHECKED, [1])
        exact = np.array([_box(self.at(point)) for point in points])
        with np.errstate(invalid="ignore"):
            errors = abs(np.asarray(_interpolated(spline, boxes, points)) - exact)
        margins = 3 * np.nan_to_num(errors).max(axis=0) * np.any(boxes != boxes[0], axis=0)
        margins[2] += margins[3]
        return boxes + margins * np.array([[1], [-1], [-1], [0]])

    def actual(self, point: Array, problem: Problem) -> np.ndarray:
        """Give `point` with the target of `problem`, which is the nearest that can be reached."""
        first = len(point) - self.parameters
        return np.append(problem._tracking.targets[0] if first else [], point[first:])


@compiled()
def _interpolated(spline: Spline, values: Array, points: Array) -> Array:
    """Interpolate as a law does: on the device, whose round-off is part of the error."""
    return jax.vmap(blended, (0, None))(spline.weights(points), values)


def _box(problem: Problem) -> np.ndarray:
    inputs, moves = problem.model.inputs, problem._moves
    reach = np.full(inputs, np.inf) if moves is None else moves.reach
    before = np.zeros(inputs) if moves is None else moves.before
    return np.array([*bounds(problem._controls), reach, before], float)


def target_sizes(problem: Problem) -> np.ndarray | None:
    """Give the units of a target that is a state, by the model's norm. Outputs have their own."""
    is_state = isinstance(problem._cost, Tracking) and problem._cost.output is None
    return np.asarray(matrices.diagonal(problem.model._inner)) ** -0.5 if is_state else None


def checked_targets(problem: Problem, samples: Any) -> np.ndarray:
    """Stack the problem's own target on the checked samples."""
    cost = problem._cost
    if not isinstance(cost, Tracking) or len(cost.targets) > 1:
        raise ValueError("targets needs a Quadratic cost with a fixed target.")
    size, samples = cost.targets.shape[1], checks.real("targets", samples)
    if samples.ndim == 3 and samples.shape[2] != size:
        raise ValueError(f"targets has shape {samples.shape}, but needs (count, length, {size}).")
    samples = samples.reshape(-1, samples.shape[2]) if samples.ndim == 3 else samples
    if samples.ndim == 1 and len(samples) != size:  # Each is one number for every unknown.
        samples = np.tile(samples[:, None], size)
    return np.concatenate([cost.targets, checks.rows("targets", samples, size)])


def _check_alike(problem: Problem, first: Problem) -> None:
    def fixed(each: Problem) -> list[Array]:
        members = each._controls if isinstance(each._controls, Finite) else None
        sides = each._limits and np.isinf([each._limits.lower, each._limits.upper])
        return jax.tree.leaves((each.horizon, each.discount, sides, members))

    is_same = all(map(np.array_equal, fixed(problem), fixed(first)))
    if not is_same or (problem._moves is None) != (first._moves is None):
        raise ValueError(
            "Parameters may enter the model, the cost, the bounds, the rate and the limits, but "
            "not the horizon, the discount, a Finite set, or which limits are infinite. Solve for "
            "each of those apart."
        )
