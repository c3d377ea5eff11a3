"""The margins of a stable loop, from its complementary sensitivity T on the unit circle.

If the inputs are multiplied by k, a pole lies at z where T(z) has the eigenvalue 1 / (1 − k). T is
smooth however unstable the plant is, which the loop gain is not. Angles are radians a step.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._steady.tangent import round_off
from .realising import Opened

_POINTS = 100  # of the grid, in each decade


class Sensitivity(NamedTuple):
    """T(z) = C (z − A)⁻¹ B, where A is triangular."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray

    @classmethod
    def of(cls, loop: Opened, slack: float) -> tuple["Sensitivity", int]:
        """Split off the poles that are within `slack` of the unit circle, and count them."""
        A, (units, _) = scipy.linalg.matrix_balance(loop.closed, permute=False, separate=True)
        A, Z, count = scipy.linalg.schur(A, "complex", sort=lambda z: abs(abs(z) - 1) < slack)
        B, C = Z.conj().T @ (loop.B / units[:, None]), -loop.C * units @ Z
        if 0 < count < len(A):
            parts = A[:count, :count], -A[count:, count:], -A[:count, count:]
            C[:, count:] += C[:, :count] @ scipy.linalg.solve_sylvester(*parts)
        return cls(A[count:, count:], B[count:], C[:, count:]), count

    @property
    def poles(self) -> np.ndarray:
        return self.A.diagonal()

    def __call__(self, angle: float) -> np.ndarray:
        shifted = -self.A
        np.fill_diagonal(shifted, np.exp(1j * angle) - self.poles)
        return self.C @ scipy.linalg.solve_triangular(shifted, self.B, check_finite=False)

    def grid(self) -> np.ndarray:
        """From zero to π, logarithmically, and finely around each lightly damped pole."""
        angles, widths = abs(np.angle(self.poles)), 1 - abs(self.poles)
        slowest = np.hypot(angles, widths).min(initial=1) / 100
        spread = np.geomspace(slowest, np.pi, int(_POINTS * np.log10(np.pi / slowest)))
        is_sharp = widths < 20 * angles / _POINTS
        near = angles[is_sharp, None] + widths[is_sharp, None] * np.sinh(np.linspace(-3, 3, 25))
        return np.unique(np.clip(np.r_[0, spread, near.ravel()], 0, np.pi))


class Response(NamedTuple):
    """T for some of the inputs, with the loops of the rest closed."""

    at: Callable[[float], np.ndarray]
    angles: np.ndarray
    values: np.ndarray  # (angles, m, m)

    @classmethod
    def of(cls, T: Sensitivity) -> "Response":
        return cls(T.__call__, angles := T.grid(), np.array([T(each) for each in angles]))

    def of_input(self, index: int) -> "Response":
        own = np.s_[..., index : index + 1, index : index + 1]
        return Response(lambda angle: self.at(angle)[own], self.angles, self.values[own])

    def gain(self) -> tuple[float, float]:
        """Give the nearest factors below and above one at which a pole reaches the circle."""
        ends = np.linalg.eigvals(self.values[[0, -1]].real).ravel()
        inner = self._replace(angles=self.angles[1:-1], values=self.values[1:-1])
        found = np.append(
            ends[abs(ends.imag) <= round_off() ** 0.5 * abs(ends)], inner._where(np.imag)[1]
        ).real
        factors = 1 - 1 / found[abs(found) > round_off()]
        return float(factors[factors < 1].max(initial=0)), float(
            factors[factors > 1].min(initial=np.inf)
        )

    def phase_and_delay(self) -> tuple[float, float]:
        """Give the least turn, in degrees, and the least delay, in steps, that do."""
        angles, found = self._where(lambda values: values.real - 0.5)
        turns, is_moving = np.angle(1 - 1 / found), angles > 0
        delays = (-turns % (2 * np.pi))[is_moving] / angles[is_moving]
        return float(np.degrees(abs(turns).min(initial=np.inf))), float(delays.min(initial=np.inf))

    def disk(self) -> float:
        """Give one over the peak of an upper bound on the structured singular value of ½ − T."""
        M, peak = np.eye(self.values.shape[1]) / 2 - self.values, 0.0
        logs = np.zeros(M.shape[:2])
        for _ in range(20):  # Osborne's balancing is nearly the best scaling.
            squares = abs(_scaled(M, logs)) ** 2 + 1e-300
            logs += np.log(squares.sum(axis=1) / squares.sum(axis=2)) / 4
        bounds = np.linalg.norm(_scaled(M, logs), 2, axis=(1, 2))
        for index in np.argsort(-bounds):
            if bounds[index] <= peak:
                break
            best = scipy.optimize.minimize(_largest, logs[index], M[index], "L-BFGS-B")
            peak = max(peak, min(best.fun, bounds[index]))
        return float(1 / peak)

    def _where(self, test: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Find the angles at which an eigenvalue makes `test` zero, and those eigenvalues."""

        def ranked(angle: float, rank: int) -> complex:
            values = np.linalg.eigvals(self.at(angle))
            return values[np.argsort(test(values))[rank]]

        # Sorted, the tests are continuous, however the eigenvalues cross.
        values = np.linalg.eigvals(self.values)
        signs = np.sign(np.sort(test(np.where(abs(values) > round_off(), values, 0)), axis=1))
        angles, found = [], []
        for index, rank in np.argwhere(signs[1:] * signs[:-1] < 0):
            angle = scipy.optimize.brentq(
                lambda angle, rank=rank: test(np.array(ranked(angle, rank))),
                *self.angles[index : index + 2],
            )
            angles.append(angle)
            found.append(ranked(angle, rank))
        return np.array(angles), np.array(found, complex)


def _scaled(M: np.ndarray, logs: np.ndarray) -> np.ndarray:
    return M * np.exp(logs[..., :, None] - logs[..., None, :])


def _largest(logs: np.ndarray, M: np.ndarray) -> float:
    return float(np.linalg.norm(_scaled(M, logs), 2))
