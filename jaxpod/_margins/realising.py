"""A linear loop that is cut open at its inputs, and a small one that stands for a large one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._steady.tangent import round_off


class Opened(NamedTuple):
    """x⁺ = A x + B v, where v acts on the plant, and the law asks for v = C x."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray

    @classmethod
    def of_closed(cls, closed: np.ndarray, B: np.ndarray, C: np.ndarray) -> "Opened":
        return cls(closed - B @ C, B, C)

    @property
    def closed(self) -> np.ndarray:
        return self.A + self.B @ self.C


def pulse_responses(
    step: Callable[[np.ndarray], np.ndarray], pushes: np.ndarray, most: int
) -> np.ndarray:
    """Follow rows of `pushes` through the closed loop: shape (steps, m + 1, m + 1).

    `step` gives each row's next state, followed by the law's answer. A last, random input and
    output reveal any unstable mode that the true ones do not.
    """
    random, size = np.random.default_rng(0), pushes.shape[1]
    rows, watched = np.vstack([pushes, random.standard_normal(size)]), random.standard_normal(size)
    found, sizes = [], [np.linalg.norm(rows, axis=1)]
    for _ in range(most):
        seen = rows @ watched
        rows, answers = np.split(step(rows), [size], axis=1)
        found.append(np.vstack([answers.T, seen]))
        sizes.append(np.linalg.norm(rows, axis=1))
        has_decayed = (sizes[-1] <= round_off() ** 2 * np.max(sizes, axis=0)).all()
        has_grown = (round_off() * sizes[-1] > np.max(sizes[:8], axis=0)).any()
        if len(found) >= 8 and (has_decayed or has_grown):
            break
    return np.array(found)


def realised(responses: np.ndarray) -> Opened:
    """Fit a balanced loop to those responses, by the eigensystem realisation algorithm."""
    count, width = len(responses) // 2, responses.shape[1]
    outs, ins, peaks = np.ones(width), np.ones(width), abs(responses).max(axis=0)
    for _ in range(4):  # Each input and output gets a unit of its own.
        outs = np.where((found := (peaks / ins).max(axis=1)) > 0, found, 1)
        ins = np.where((found := (peaks / outs[:, None]).max(axis=0)) > 0, found, 1)
    scaled, lags = responses / np.outer(outs, ins), np.add.outer(range(count), range(count))
    now, later = (scaled[k].swapaxes(1, 2).reshape(count * width, -1) for k in (lags, lags + 1))
    left, values, right = np.linalg.svd(now)
    roots = np.sqrt(values[values > round_off() * values[0]])
    left, right = left[:, : len(roots)], right[: len(roots)]
    closed = left.T @ later @ right.T / np.outer(roots, roots)
    B, C = roots[:, None] * right[:, :width] * ins, outs[:, None] * left[:width] * roots
    return Opened.of_closed(closed, B[:, :-1], C[:-1])
