"""Reading a ready-made PDE's state between its nodes."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.tree import Array, Numbers, is_traced, numpy_for
from .._models.model import Model
from .chebyshev import to_coefficients
from .flows.elements import probes
from .flows.flow import Flow
from .pde import PDE, AxisBasis

_STENCIL = 5
_STEPS_TO_END = {"node": 0.0, "wall": 0.5, "zero": 1.0, "unknown": 1.0}


def point_sensors(
    model: Model, places: Float[Array, " p"] | Float[Array, "p 2"] | Numbers
) -> Float[Array, "p n"]:
    """The matrix C for which C y is the state at `places`.

    C is twice continuously differentiable in `places`, which may be traced, so a sensor can be
    placed by gradient. Fourier and Chebyshev models are read by their own interpolants, and the
    others to fifth order from the six nearest nodes along each axis. A Dirichlet end counts as a
    zero, unless an input drives it: the interior is then extrapolated.

    A flow is read by its own elements, so C is smooth within a triangle and continuous across its
    edges. A traced place outside the mesh extrapolates the nearest triangle.

    Args:
        model: A ready-made PDE, such as `allen_cahn` returns.
        places: In 1-D, one number or shape (p,). In 2-D, one point (2,) or a point in each row,
            shape (p, 2). A periodic axis wraps round. On any other, a traced place beyond an end
            reads that end.

    Returns:
        C, of shape (p, n). For a complex state it is (2 p, n): the real parts at all the places,
        then the imaginary parts. For a flow it is (2 p, n) too: the streamwise velocities, then the
        cross-stream ones, both as departures from the steady flow.

    Raises:
        ValueError: If the model has no grid, or a place that is not traced is outside the domain.
    """
    checks.instance("model", model, Model, "a Model, such as allen_cahn returns")
    if isinstance(model, Flow):
        return _velocities(model, _points(places, 2))
    if not isinstance(model, PDE):
        raise ValueError(
            "point_sensors needs a ready-made PDE, since this model does not say where its "
            "unknowns are. Build C from your own mesh."
        )
    points, xp = _points(places, len(model._bases)), numpy_for(places, model._sides)
    C = xp.ones((len(points), 1))
    for basis, (start, stop), x in zip(model._bases, model._sides, points.T, strict=True):
        share = (x - start) / (stop - start)
        if basis.kind not in ("ring", "fourier"):
            if not is_traced(share) and (outside := abs(share - 0.5) > 0.5 + 1e-6).any():
                raise ValueError(
                    f"The place {x[outside][0]:g} is outside the domain. Keep it within "
                    f"[{start:g}, {stop:g}]."
                )
            # Unlike `clip`, this keeps the whole derivative at an end.
            share = xp.where(share < 0, 0, xp.where(share > 1, 1, share))
        rows = _READERS[basis.kind](basis, xp.asarray(share), xp)
        C = (C[:, :, None] * rows[:, None]).reshape(len(points), -1)
    return xp.kron(np.eye(2), C) if model._is_complex else C


def _velocities(flow: Flow, points: Array) -> Array:
    C, beyond = probes(flow._convection.elements, points, flow.size)
    if not is_traced(beyond) and (outside := beyond > 1e-6).any():
        x, y = points[outside][0]
        raise ValueError(f"The place ({x:g}, {y:g}) is outside the fluid. Move it into the mesh.")
    return C


def _points(places: Any, axes: int) -> Array:
    points = checks.real("places", places)
    is_flat = points.ndim < 2 if axes == 1 else points.shape == (axes,)
    if points.size == 0 or not (is_flat or points.shape[1:] == (axes,)):
        needed = "(p,)" if axes == 1 else "(p, 2), a point in each row"
        raise ValueError(f"places has shape {points.shape}, but needs shape {needed}, with p ≥ 1.")
    return points.reshape(-1, axes)


def _fourier(basis: AxisBasis, share: Array, xp: Any) -> Array:
    waves = np.fft.fftfreq(basis.nodes, 1 / basis.nodes)
    return xp.fft.fft(xp.exp(2j * np.pi * xp.outer(share, waves))).real / basis.nodes


def _chebyshev(basis: AxisBasis, share: Array, xp: Any) -> Array:
    """By Tₙ₊ₖ = 2 Tₙ Tₖ − Tₙ₋ₖ. The usual formulas have no derivative at a node, or at an end."""
    degree = basis.nodes + 1
    T = xp.stack([xp.ones_like(share), 1 - 2 * share], axis=1)
    while T.shape[1] <= degree:
        T = xp.concatenate([T, 2 * T[:, -1:] * T[:, 1:] - T[:, -2::-1]], axis=1)
    with jax.default_matmul_precision("highest"):
        return T[:, : degree + 1] @ to_coefficients(degree)[:, 1:-1]


def _ring(basis: AxisBasis, share: Array, xp: Any) -> Array:
    knots, weights = _blended(share * basis.nodes, None, xp)
    return _rows(knots % basis.nodes, weights, basis.nodes)


def _line(basis: AxisBasis, share: Array, xp: Any) -> Array:
    before, after = (_STEPS_TO_END[end] for end in basis.ends)
    position = share * (basis.nodes - 1 + before + after) - before
    # A zero end is one more knot, which has no column.
    first, last = (int(end == "zero") for end in basis.ends)
    knots, weights = _blended(position + first, first + basis.nodes + last, xp)
    return _rows(knots - first, weights, basis.nodes)


def _blended(position: Array, count: int | None, xp: Any) -> tuple[Array, Array]:
    """The knots and their weights at `position`, on the knots 0 to `count` − 1, or on all integers.

    Across each cell, the polynomial centred on one end fades into that centred on the other.
    Either alone would leave a kink at every knot.
    """
    width, cell = min(_STENCIL, count or _STENCIL), xp.floor(position)
    fade = (position - cell) ** 2 * (3 - 2 * (position - cell))
    first = xp.stack([cell, cell + 1]) - width // 2
    first = first if count is None else xp.clip(first, 0, count - width)
    offsets = np.arange(width)
    centred = (position[None] - first - width // 2).reshape(-1)
    # Not `vander`, whose derivative is NaN at zero, which is at a node.
    powers = xp.stack([centred**k for k in reversed(range(width))], axis=1)
    lagrange = np.linalg.inv(np.vander(offsets - width // 2))
    weights = (powers[:, :, None] * lagrange[None]).sum(axis=1).reshape(2, -1, width)
    knots = first.astype(int)[:, :, None] + offsets[None, None]
    return knots, xp.stack([1 - fade, fade])[:, :, None] * weights


def _rows(knots: Array, weights: Array, nodes: int) -> Array:
    """From shape (2, p, width) to (p, nodes)."""
    is_there = knots[..., None] == np.arange(nodes).reshape(1, 1, 1, -1)
    return (is_there * weights[..., None]).sum(axis=(0, 2))


_READERS = {"line": _line, "ring": _ring, "fourier": _fourier, "chebyshev": _chebyshev}
