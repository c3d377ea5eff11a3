"""A few coordinates for a simulator's states, from the snapshots of its runs.

A POD keeps what is large. A second one, in the metric of the observability Gramian of a linear fit,
keeps of that what the cost, the limits and the sensors come to see.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._operators import matrices
from .._reduction.pod import by_snapshots
from .._reduction.subspace import Subspace
from .episode import Episode


class FitTruncation(NamedTuple):
    first: int = 320  # the most modes of the first POD
    few: int = 128  # unknowns, which may well have units of their own
    unlike: float = 30.0  # of more: the ratio of two neighbours' sizes that shows another unit
    snapshots: int = 1200  # the most that it is taken from
    sizes: tuple[int, ...] = (8, 12, 16, 24, 32, 48, 64, 96)  # so that a renewal seldom compiles
    nonlinear: int = 64  # the most, unless the step is linear and so is cheap
    shown: float = 3.0  # the weight of what the sensors and the limits show, beside the cost's
    lost: float = 2e-5  # of the energy
    rows: int = 8  # the fewest steps to fit from, for each mode
    plain: float = 0.02  # the weight of the first POD's own norm, for what a linear fit cannot see


TRUNCATION = FitTruncation()


def first_space(
    runs: Sequence[Episode], centre: np.ndarray, weight: matrices.Matrix | None
) -> Subspace:
    """Take the POD in a definite `weight`; with none, each unknown or field gets its own unit."""
    stride = 1 + sum(len(each.states) for each in runs) // TRUNCATION.snapshots
    rows = np.vstack(
        [each.states[:1] for each in runs[: TRUNCATION.snapshots // 4]]
        + [each.states[1 + i % stride :: stride] for i, each in enumerate(runs)]
    )
    rows = rows - centre
    inner = matrices.Diagonal(np.ones(len(centre))) if weight is None else weight
    if weight is None:
        squares = np.mean(rows**2, axis=0)
        squares = squares if len(centre) <= TRUNCATION.few else _pooled(squares)
        is_varied = squares > (1e-7 * centre) ** 2
        inner = matrices.Diagonal(np.divide(1, squares, np.zeros(len(centre)), where=is_varied))
    duals = matrices.apply(inner, rows)
    if not any(np.ptp(each.states, axis=0).any() for each in runs):
        raise ValueError(
            "The state never changed, whatever the control. Check that step applies u, and "
            "returns the new state."
        )
    mixtures = by_snapshots(rows, duals, 3e-7)[1][: TRUNCATION.first]
    return Subspace(centre, mixtures @ rows, mixtures @ duals)


def _pooled(squares: np.ndarray) -> np.ndarray:
    """Give each stretch of neighbours of like size, such as a field's nodes, their mean square."""
    sizes = np.log(squares + 1e-300)
    stretches = np.cumsum(abs(np.diff(sizes, prepend=sizes[0])) > 2 * np.log(TRUNCATION.unlike))
    return (np.bincount(stretches, squares) / np.bincount(stretches))[stretches]


def units_of(rows: np.ndarray) -> np.ndarray:
    """Give each column's spread; or infinity if it is constant, so that it counts for nothing."""
    spreads = rows.std(axis=0)
    return np.where(spreads > 1e-7 * abs(rows).max(axis=0), spreads, np.inf)


def with_history(
    now: np.ndarray, controls: np.ndarray, states: int, inputs: int, before: Any = 0.0
) -> np.ndarray:
    """Follow each row of a run by so many earlier rows, and by so many of the last controls.

    Before the run, the state is taken to have stood still, under the control `before`.
    """
    times, padded = np.arange(len(now)), np.vstack([np.full(controls.shape[1], before), controls])
    earlier = [now[np.maximum(times - lag, 0)] for lag in range(states + 1)]
    return np.hstack(earlier + [padded[np.maximum(times - lag, 0)] for lag in range(inputs)])


def balanced(
    runs: list[np.ndarray],
    controls: list[np.ndarray],
    forms: list[np.ndarray],
    least: int,
    most: int,
) -> Subspace:
    """Choose directions in these runs' rows, by quadratic forms of which the first is the cost's.

    They count by how much of the cost they come to cause, and by how much of each form they show.
    """
    rows = np.vstack(runs)
    moments, size = rows.T @ rows / len(rows), rows.shape[1]

    def share(form: np.ndarray) -> np.ndarray:
        form = np.pad(form, (0, size - len(form)))
        return form / (np.sum(form * moments) or 1)

    gramian, step = share(forms[0]), _linear_step(runs, controls)
    for _ in range((max(map(len, runs)) // 4).bit_length()):
        gramian, step = gramian + step.T @ gramian @ step, step @ step
    metric = share(gramian) + TRUNCATION.plain * share(np.eye(size))
    squares, axes = np.linalg.eigh(metric + TRUNCATION.shown * sum(map(share, forms[1:])))
    root = axes * np.sqrt(squares)
    energies, turns = (each[..., ::-1] for each in np.linalg.eigh(root.T @ moments @ root))
    needed = np.sum(np.cumsum(energies[::-1]) > TRUNCATION.lost * energies.sum())
    most = max(min(most, len(rows) // TRUNCATION.rows), TRUNCATION.sizes[0])
    affordable = [each for each in TRUNCATION.sizes if each <= most]
    count = next((each for each in affordable if each >= max(needed, least)), affordable[-1])
    turns = turns[:, : min(count, np.sum(energies > 1e-14 * energies[0]))]
    return Subspace(np.zeros(size), np.linalg.solve(root.T, turns).T, (root @ turns).T)


def _linear_step(runs: list[np.ndarray], controls: list[np.ndarray]) -> np.ndarray:
    """Fit x⁺ = A x + B u + c by ridge regression, and give A, scaled so that nothing grows."""
    before, after = np.vstack([each[:-1] for each in runs]), np.vstack([each[1:] for each in runs])
    inputs = np.vstack(controls)
    inputs = np.c_[inputs / units_of(inputs), np.ones(len(inputs))]
    before, after = (each - inputs @ np.linalg.lstsq(inputs, each)[0] for each in (before, after))
    gram = before.T @ before
    ridge = (TRUNCATION.lost * np.trace(gram) or 1) * np.eye(len(gram))
    step = np.linalg.solve(gram + ridge, before.T @ after).T
    return step / max(abs(np.linalg.eigvals(step)).max(), 1)
