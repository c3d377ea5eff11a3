"""The steady state at which a problem with an infinite horizon should settle."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._base.tree import Array
from .._objective.controls import bounds, widths
from .._objective.costs import Tracking
from .._operators import matrices
from .._stepping.plant import Plant
from .cheapest import cheapest, expanded
from .search import LOST, SteadySearch
from .tangent import NULL, Equations, Tangent, reciprocal, round_off, split


class Steady(NamedTuple):
    state: np.ndarray
    control: np.ndarray  # within the bounds
    sizes: np.ndarray  # (n + m,): of each unknown, against which its error is to be judged


def steady_state(plant: Plant) -> Steady:
    """The steady state nearest the target, with the least effort; or the best by a `Cost`."""
    model, cost = plant.stepper.model, plant.cost
    start = np.append(np.asarray(plant.initial, float), np.zeros(model.inputs))
    equations = Equations(model, float(plant.dt) * plant.steps)
    lower, upper = (np.asarray(each, float) for each in bounds(plant.controls))
    search = SteadySearch(equations, lower, upper, _input_units(plant, start))
    with np.errstate(all="ignore"):
        if isinstance(cost, Tracking):
            found = _holding(search, cost, start, plant.is_linear)
        else:
            found = cheapest(search, cost, start, float(plant.discount))
    if found is None:
        raise ValueError(
            "No steady state was found near the target or the initial state. Give a target that "
            "the inputs can hold, an initial state near a steady one, or a finite horizon."
        )
    (z, tangent), inside = found, search.clipped(found[0])
    if not search.admits(z):
        raise ValueError(
            f"Holding the target takes the control {z[model.size :]}, which is beyond the bounds. "
            "Widen them, or choose a nearer target."
        )
    return Steady(inside[: model.size], inside[model.size :], tangent.units * tangent.length(z))


def _input_units(plant: Plant, start: np.ndarray) -> np.ndarray:
    """The amount of each input that costs as much as the state zero; if it is free, its range."""
    cost, inputs = plant.cost, plant.inputs
    if isinstance(cost, Tracking):
        target = np.asarray(cost.targets[0], float)
        level, prices = target @ matrices.apply(cost.weight, target), np.diag(cost.control_weight)
    else:
        rows = np.eye(inputs, len(start), len(start) - inputs)
        level, _, bend = expanded(plant.stepper.model, cost, 0 * start, rows)
        prices = np.diag(bend)
    with np.errstate(all="ignore"):
        priced, ranges = np.sqrt((abs(level) or 1.0) / abs(prices)), widths(plant.controls)
    ranges = np.where(np.isfinite(ranges) & (ranges > 0), ranges, 1.0)
    return np.where(np.isfinite(priced) & (priced > 0), priced, ranges)


def _holding(
    search: SteadySearch, cost: Tracking, start: np.ndarray, is_linear: bool
) -> tuple[np.ndarray, Tangent] | None:
    """Search from no control, and then from across the bounds, since several may hold a target."""
    tried = []
    for guess in [start] if is_linear else [start, *search.across_bounds(start)]:
        tried.append(found := _nearest(cost, _near_target(search, cost, guess)))
        if found and _holds(cost, *found) and search.admits(found[0]):
            return found
    return tried[0]


def _holds(cost: Tracking, z: np.ndarray, tangent: Tangent) -> bool:
    y, u = np.split(z, [len(z) - len(cost.hold)])
    return holds_target(cost, Steady(y, u, tangent.units * tangent.length(z)))


def _nearest(
    cost: Tracking, candidates: Iterator[tuple[np.ndarray, Tangent]]
) -> tuple[np.ndarray, Tangent] | None:
    """Try more guesses while the target is missed, since a search may have stopped on a kink."""
    best, least = None, np.inf
    for z, tangent in candidates:
        if _holds(cost, z, tangent):
            return z, tangent
        miss = cost.observe(*np.split(z, [len(z) - len(cost.hold)])) - np.asarray(cost.targets[0])
        if (square := abs(miss @ matrices.apply(cost.weight, miss))) < least:
            best, least = (z, tangent), square * (1 - round_off() ** 0.5)
    return best


def _near_target(
    search: SteadySearch, cost: Tracking, start: np.ndarray
) -> Iterator[tuple[np.ndarray, Tangent]]:
    """By Gauss-Newton, from the target; or from the start, as where the model is singular."""
    size, target = search.equations.size, np.asarray(cost.targets[0], float)

    def move(z: np.ndarray, tangent: Tangent) -> np.ndarray:
        spans = _spans(cost, tangent.units)
        seen = cost.observe(tangent.along[:, :size], tangent.along[:, size:])
        error = cost.observe(z[:size], z[size:]) - target
        step, _, free = _least_squares(tangent.along, seen, error, cost.weight, spans)
        # The effort settles what the target leaves free.
        efforts, u = free[:, size:], (z + step)[size:]
        weight, spans = np.asarray(cost.control_weight, float), tangent.units[size:]
        less, rows, unpriced = _least_squares(free, efforts, u, weight, spans)
        # An input that costs nothing gives way before any other.
        cheap = unpriced * max(map(tangent.length, rows), default=1.0) / round_off() ** 0.5
        rows = np.vstack([rows, cheap])
        rows *= abs(rows) > NULL * np.outer([*map(tangent.length, rows)], tangent.units)
        return search.bounded(z, step + less, rows)

    for guess in _guesses(cost, start[:size]):
        try:
            z, tangent = search.newton(np.append(guess, start[size:]), move)
        except LOST:
            continue
        if tangent.is_steady:
            yield z, tangent


def _guesses(cost: Tracking, start: np.ndarray) -> Iterator[np.ndarray]:
    target = np.asarray(cost.targets[0], float)
    if cost.output is None:
        yield from (target, start)
        return
    # An output that reads one unknown says what that is. For a mixture it depends on the units.
    C = np.asarray(cost.output, float)
    is_single = np.count_nonzero(C, axis=1) == 1
    rows, columns = np.nonzero(C * is_single[:, None])
    guess = np.zeros(len(start))
    guess[columns] = target[rows] / C[rows, columns]
    yield from (guess, start, np.linalg.lstsq(C, target)[0])


def _spans(cost: Tracking, sizes: np.ndarray) -> np.ndarray:
    """How large each output can be, if the unknowns have these sizes."""
    y, u = np.split(sizes, [len(sizes) - len(cost.hold)])
    spans = y if cost.output is None else abs(np.asarray(cost.output)) @ y
    return spans if cost.feedthrough is None else spans + abs(np.asarray(cost.feedthrough)) @ u


def holds_target(cost: Tracking, steady: Steady) -> bool:
    """Whether each output that the cost weighs is at its target, judged by its own size."""
    target, weight = np.asarray(cost.targets[0], float), matrices.to_host(cost.weight)
    miss = cost.observe(steady.state, steady.control) - target
    slack = round_off() * (100 * abs(target) + _spans(cost, steady.sizes))
    return bool((abs(weight @ miss) <= abs(weight) @ slack).all())


def _least_squares(
    rows: np.ndarray, seen: Array, error: Array, weight: matrices.Matrix, spans: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The step along `rows` that minimises the weighted error, where each row adds its `seen`.

    Also the combinations of rows that change that norm by one, and those that leave it as it is.
    Which are which is judged against the `spans` of the errors, so that no weight hides another.
    """
    W = matrices.to_host(weight)
    roots = np.sqrt(abs(W.diagonal()))
    shares = np.asarray(seen) * reciprocal(spans) * (roots > 0)
    shares[abs(shares) < NULL] = 0
    moving, still = split(shares.T)
    if not len(moving):
        return np.zeros(rows.shape[1]), rows[:0], rows
    changes = moving @ shares * spans * roots
    # With the largest errors first, Householder's QR is accurate in the smallest too.
    order = np.argsort(-abs(changes).max(axis=0))
    Q, R, pivots = scipy.linalg.qr(changes.T[order], mode="economic", pivoting=True)
    basis = Q[np.argsort(order)] * reciprocal(roots)[:, None]
    moving = scipy.linalg.solve_triangular(R, moving[pivots], trans="T")
    values, vectors = np.linalg.eigh(basis.T @ (W @ basis))
    is_felt = values > NULL  # A weight that is only semidefinite may still miss some.
    scaled = vectors[:, is_felt] / np.sqrt(values[is_felt])
    felt, missed = scaled.T @ moving @ rows, np.linalg.qr(moving.T @ vectors[:, ~is_felt])[0].T
    return -(W @ error) @ basis @ scaled @ felt, felt, np.vstack([still, missed]) @ rows
