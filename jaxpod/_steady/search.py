"""Newton's method on the steady states, within the bounds on the inputs."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from .tangent import NULL, Equations, Tangent, round_off

ITERATIONS, HALVINGS = 50, 20
LOST = FloatingPointError, np.linalg.LinAlgError  # A search has left the model's domain.


class SteadySearch(NamedTuple):
    """The steady equations, the bounds, and a typical size of each input."""

    equations: Equations
    lower: np.ndarray
    upper: np.ndarray
    input_units: np.ndarray

    def tangent(self, z: np.ndarray, discount: float = 0.0) -> Tangent:
        if not np.isfinite(z).all():
            raise FloatingPointError("The search has diverged.")
        return self.equations.tangent(z, self.input_units, discount)

    def clipped(self, z: np.ndarray) -> np.ndarray:
        y, u = np.split(z, [self.equations.size])
        return np.append(y, np.clip(u, self.lower, self.upper))

    def centred(self, z: np.ndarray) -> np.ndarray:
        """Put each input in the middle of its bounds, or a typical amount inside its only one."""
        y, u = np.split(z, [self.equations.size])
        middle, inset = (self.lower + self.upper) / 2, self.input_units
        inside = np.clip(u, self.lower + inset, self.upper - inset)
        return np.append(y, np.where(np.isfinite(middle), middle, inside))

    def across_bounds(self, z: np.ndarray) -> list[np.ndarray]:
        """Give z with its inputs `centred`, and then most of the way to either bound."""
        middle, widths = self.centred(z), self.upper - self.lower
        reach = np.where(np.isfinite(widths), widths / 2, self.input_units)
        shift = 0.8 * np.pad(reach, (self.equations.size, 0))
        return [middle, middle + shift, middle - shift]

    def admits(self, z: np.ndarray) -> bool:
        """Tell whether a steady state's inputs are within the bounds, but for round-off."""
        inside = self.clipped(z)
        return bool((inside == z).all() or self.tangent(inside).is_steady)

    def newton(
        self, z: np.ndarray, move: Callable[[np.ndarray, Tangent], np.ndarray], discount: float = 0
    ) -> tuple[np.ndarray, Tangent]:
        """Until only round-off is left. `move` goes on from the nearest steady state."""
        last, tangent = np.inf, self.tangent(z, discount)
        for _ in range(ITERATIONS):
            step = tangent.onto + move(z + tangent.onto, tangent)
            length, whole = tangent.length(step), tangent.length(z)
            is_stalled = last / 2 <= length <= round_off() * whole
            if tangent.is_steady and (is_stalled or (abs(step) <= NULL * abs(z)).all()):
                return z, tangent
            (z, tangent), last = self.within_domain(z, step, discount), length
        return z, tangent

    def within_domain(
        self, z: np.ndarray, step: np.ndarray, discount: float
    ) -> tuple[np.ndarray, Tangent]:
        """Take the step, halved until it ends where f has a value, as a square root may not."""
        for share in 0.5 ** np.arange(HALVINGS):
            after = np.where(abs(z + share * step) > NULL * abs(z), z + share * step, 0)
            with contextlib.suppress(FloatingPointError):
                return after, self.tangent(after, discount)
        raise FloatingPointError("The search has left the model's domain.")

    def bounded(self, z: np.ndarray, best: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The step `best` + c · `rows` from z with the shortest c that meets the bounds, if any.

        This is Lawson and Hanson's least-distance problem, which is one of non-negative squares.
        """
        size = self.equations.size
        u, moves = (z + best)[size:], rows[:, size:]
        needs, moves = np.append(self.lower - u, u - self.upper), np.hstack([moves, -moves])
        lengths = np.linalg.norm(moves, axis=0)
        kept = np.isfinite(needs) & (lengths > 0)
        needs, moves = needs[kept] / lengths[kept], moves[:, kept] / lengths[kept]
        if (far := needs.max(initial=0)) == 0:
            return best
        system, last = np.vstack([moves, needs / far - NULL]), np.eye(len(rows) + 1)[-1]
        left = system @ scipy.optimize.nnls(system, last)[0] - last
        return best if -left[-1] < NULL else best - far * left[:-1] / left[-1] @ rows
