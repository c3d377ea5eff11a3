"""The slowest poles of a closed loop that is too large for a dense eigenvalue solver."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._base.tree import Array
from ...._laws.region import RegionLaw
from ...._problem import Problem
from .stability import at_equilibrium, slowest_of


class Arnoldi(NamedTuple):
    """Arnoldi's method. Unlike ARPACK, it ends in a fixed time, however clustered the poles are."""

    vectors: int = 100  # each of which takes a step of the full model
    residual: float = 3e-3  # Far from normal, a pole with a larger one can be far out.

    def poles(self, step: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> np.ndarray:
        """Find the outer eigenvalues, or failing those the best estimate of one."""
        basis, H = (
            np.zeros((self.vectors + 1, len(start))),
            np.zeros((self.vectors + 1, self.vectors)),
        )
        basis[0] = _unit(start)
        for k in range(self.vectors):
            vector = step(basis[k])
            for _ in range(2):
                H[:, k] += (shares := basis @ vector)
                vector = vector - shares @ basis
            H[k + 1, k], basis[k + 1] = np.linalg.norm(vector), _unit(vector)
        poles, vectors = np.linalg.eig(H[:-1])
        residuals = H[-1, -1] * abs(vectors[-1])
        return poles[residuals <= max(self.residual, residuals.min())]


def large_slowest_rate(problem: Problem, law: RegionLaw, ends: Array) -> float:
    """Find the slowest poles of the closed loop, beginning from where its runs have ended."""
    assert problem._equilibrium is not None
    of_rows, size = at_equilibrium(problem, law)

    def step(z: np.ndarray) -> np.ndarray:
        return of_rows(z[None])[0]

    # A random part, smoothed by a step, reaches the modes that those runs left alone.
    noise = step(np.random.default_rng(0).standard_normal(size))
    left = np.nan_to_num(np.sum(ends - problem._equilibrium.state, 0), False, 0, 0, 0)
    left = np.pad(left, (0, size - len(left)))
    return slowest_of(Arnoldi().poles(step, _unit(left) + _unit(noise) / 100), problem)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / (np.linalg.norm(vector) or 1)
