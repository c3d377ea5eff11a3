"""Uniform grids, and the differences along their axes."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._base import checks
from .._base.memory import fits_on_host
from .._base.tree import is_traced
from .._models.model import MOST_UNKNOWNS


class Axis(NamedTuple):
    """Differences along one axis. Two extra columns carry the left and right boundary data."""

    nodes: np.ndarray
    weights: np.ndarray  # (n,): the trapezoid rule
    backward: Any  # (n, n + 2)
    forward: Any  # (n, n + 2)
    dx: float
    side: tuple[float, float]
    ends: tuple[str, ...]


def interval(name: str, domain: Any) -> tuple[float, float]:
    """The ends of the domain of the one-dimensional model `name`."""
    if is_traced(domain):
        raise ValueError("domain fixes the model's nodes, so it cannot be traced.")
    ends = checks.real("domain", domain)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise ValueError(f"{name} is one-dimensional. Give domain=(a, b), a < b, not {domain}.")
    return float(ends[0]), float(ends[1])


def uniform_axes(domain: Any, dx: Any, boundary: Any) -> list[Axis]:
    if is_traced(domain, dx):
        raise ValueError("domain and dx fix the model's size, so they cannot be traced.")
    sides = np.atleast_2d(checks.real("domain", domain))
    if sides.shape not in [(1, 2), (2, 2)] or (sides[:, 0] >= sides[:, 1]).any():
        raise ValueError(f"domain must be (a, b) or ((a, b), (c, d)), ends rising, not {domain}.")
    ends = tuple(boundary) if isinstance(boundary, list | tuple) else (boundary, boundary)
    for end in ends:
        checks.option("boundary", end, ["dirichlet", "neumann", "periodic"])
    if len(ends) != 2 or ends.count("periodic") == 1:
        raise ValueError("boundary must be one kind or a pair, and periodic at both ends or none.")
    steps = checks.vector("dx", dx, len(sides))
    unknowns = float(
        np.prod((sides[:, 1] - sides[:, 0]) / [checks.positive("dx", s) for s in steps])
    )
    if unknowns > MOST_UNKNOWNS:
        raise ValueError(f"dx makes {unknowns:.3g} unknowns, over {MOST_UNKNOWNS:,}. Coarsen it.")
    fits_on_host(f"Assembling {unknowns:.0f} unknowns", 200 * unknowns, "Coarsen dx.")
    return [_axis(a, b, step, ends) for (a, b), step in zip(sides, steps, strict=True)]


def _axis(start: float, stop: float, dx: float, ends: tuple[str, ...]) -> Axis:
    ratio = (stop - start) / dx
    cells = max(round(float(ratio)), 2)
    if abs(ratio - cells) > 1e-6 * cells:
        raise ValueError(
            f"dx = {dx:g} does not divide [{start:g}, {stop:g}] into two or more equal cells. "
            f"The nearest that does is {(stop - start) / cells:.9g}."
        )
    dx = (stop - start) / cells
    kept = slice(1 if ends[0] == "dirichlet" else 0, None if ends[1] == "neumann" else -1)
    nodes = np.linspace(start, stop, cells + 1)[kept]
    size = nodes.size
    weights = np.full(size, dx)
    # The values one node beyond each end, in terms of the unknowns and the boundary data.
    ghosts = np.zeros((2, size + 2))
    for side, (kind, edge, inward) in enumerate(zip(ends, (0, size - 1), (1, -1), strict=True)):
        if kind == "periodic":
            ghosts[side, size - 1 - edge] = 1
        elif kind == "dirichlet":
            ghosts[side, size + side] = 1
        else:
            ghosts[side, [edge + inward, size + side]] = 1, 2 * dx
            weights[edge] /= 2
    left, right = (scipy.sparse.csr_array(ghost[None]) for ghost in ghosts)
    padded = scipy.sparse.vstack([left, scipy.sparse.eye_array(size, size + 2), right]).tocsr()
    slopes = (padded[1:] - padded[:-1]) / dx
    return Axis(nodes, weights, slopes[:-1], slopes[1:], dx, (start, stop), ends)


def along(axes: list[Axis], index: int, operator: Any) -> Any:
    """Let an operator on one axis act on the whole grid."""
    factors = [scipy.sparse.eye_array(axis.nodes.size) for axis in axes]
    factors[index] = operator
    return functools.reduce(functools.partial(scipy.sparse.kron, format="csr"), factors)


def quadrature(axes: list[Axis]) -> np.ndarray:
    return functools.reduce(np.kron, [axis.weights for axis in axes])
