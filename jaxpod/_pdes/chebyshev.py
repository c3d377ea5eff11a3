"""Chebyshev collocation on [−1, 1]."""

from typing import NamedTuple

import numpy as np
import scipy


class Chebyshev(NamedTuple):
    nodes: np.ndarray  # (N + 1,): cos(πj/N), falling from 1 to −1
    derivative: np.ndarray  # (N + 1, N + 1)
    weights: np.ndarray  # (N + 1,): the Clenshaw-Curtis rule


def chebyshev(N: int) -> Chebyshev:
    """The nodes, derivative and quadrature that are exact for polynomials of degree N ≥ 1."""
    j = np.arange(N + 1)
    nodes = np.sin(np.pi * (N - 2 * j) / (2 * N))  # As a sine, they are exactly symmetric.
    barycentric = (-1.0) ** j * _halved_ends(N)
    derivative = np.outer(1 / barycentric, barycentric) / (nodes[:, None] - nodes + np.eye(N + 1))
    # Rows that sum to zero lose less to round-off than the diagonal's own formula.
    derivative -= np.diag(derivative.sum(axis=1))
    integrals = np.zeros(N + 1)
    integrals[::2] = 2 / (1 - j[::2] ** 2)
    return Chebyshev(nodes, derivative, integrals @ to_coefficients(N))


def to_coefficients(N: int) -> np.ndarray:
    """The matrix from the values at the nodes to the coefficients of T₀ to T_N."""
    return _halved_ends(N)[:, None] * scipy.fft.dct(np.eye(N + 1), type=1, axis=0) / N


def _halved_ends(N: int) -> np.ndarray:
    return np.concatenate([[0.5], np.ones(N - 1), [0.5]])
