"""Ready-made PDEs, by finite differences on a uniform grid, in the L² norm."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial

from .._base import checks
from .._base.memory import fits_in_memory
from .._base.tree import Array, is_traced
from .matrices import Sparse, on_pattern
from .model import MOST_UNKNOWNS, Model, assemble, node_coordinates


class _Axis(NamedTuple):
    """Differences along one axis. Two extra columns carry the left and right boundary data."""

    nodes: np.ndarray
    weights: np.ndarray  # (n,): the trapezoid rule
    backward: Any  # (n, n + 2)
    forward: Any  # (n, n + 2)
    dx: float


def advection_diffusion(
    domain: Any,
    dx: Any,
    diffusion: Any,
    velocity: Any = 0.0,
    *,
    actuator: Any = None,
    boundary: Any = "dirichlet",
    boundary_control: str | None = None,
) -> Model:
    """y_t = diffusion Δy − velocity · ∇y + b(x) u, on an interval or a rectangle.

    Diffusion is centred and advection is first-order upwind. The unknowns are at `model.nodes`:
    the interior, each Neumann end, and the left end of a periodic axis.

    Args:
        domain: `(a, b)`, or `((a, b), (c, d))` for a rectangle.
        dx: The grid step, which must divide the domain. One number, or one for each axis.
        diffusion: Zero or more.
        velocity: Of either sign. One number, or one for each axis.
        actuator: b, as its values at the nodes, shape (n,) or (n, m); as a function of the node
            coordinates, `b(x)` or `b(x1, x2)`; or as a list of functions, one for each input.
            By default b = 1, or no such input if there is a `boundary_control`.
        boundary: "dirichlet", "neumann" or "periodic", or a pair for the lower and upper ends.
            It holds on every axis, with zero data.
        boundary_control: In 1-D, "left", "right" or "both". An input then sets the value at that
            end (Dirichlet) or the outward derivative (Neumann). These inputs come last.
    """
    axes = _axes(domain, dx, boundary)
    return _pde("advection-diffusion", axes, diffusion, velocity, actuator, boundary_control, None)


def allen_cahn(
    domain: Any,
    dx: Any,
    diffusion: Any,
    *,
    reaction: Any = 1.0,
    actuator: Any = None,
    boundary: Any = "neumann",
    boundary_control: str | None = None,
) -> Model:
    """y_t = diffusion Δy + reaction (y − y³) + b(x) u. See `advection_diffusion`."""
    f = Partial(_bistable, checks.scalar("reaction", reaction))
    axes = _axes(domain, dx, boundary)
    return _pde("Allen-Cahn", axes, diffusion, 0.0, actuator, boundary_control, f)


def burgers(
    domain: Any, dx: Any, diffusion: Any, *, actuator: Any = None, boundary: Any = "dirichlet"
) -> Model:
    """y_t = diffusion y_xx − y y_x + b(x) u, on an interval. See `advection_diffusion`.

    The transport term is centred, in the split form that conserves energy. It is free of wiggles
    while |y| dx < 2 diffusion.
    """
    axes = _axes(domain, dx, boundary)
    if len(axes) > 1:
        raise ValueError("burgers is one-dimensional. Give domain=(a, b).")
    centred = scipy.sparse.csr_array((axes[0].forward + axes[0].backward)[:, :-2] / 2)
    f = Partial(_transport, on_pattern([(1.0, centred)], centred))
    return _pde("Burgers", axes, diffusion, 0.0, actuator, None, f)


def _bistable(reaction: Array, y: Array) -> Array:
    return reaction * (y - y**3)


def _transport(derivative: Sparse, y: Array) -> Array:
    return -(y * (derivative @ y) + derivative @ y**2) / 3


def _pde(
    name: str,
    axes: list[_Axis],
    diffusion: Any,
    velocity: Any,
    actuator: Any,
    boundary_control: str | None,
    f: Callable[[Array], Array] | None,
) -> Model:
    diffusion = checks.non_negative("diffusion", diffusion)
    velocity = checks.vector("velocity", velocity, len(axes))
    terms: list[tuple[Array, Any]] = []
    for index, axis in enumerate(axes):
        speed = velocity[index]
        # Both one-sided differences are always present, so the sign may be traced.
        stencils = [
            (diffusion, (axis.forward - axis.backward) / axis.dx),
            (-(speed + abs(speed)) / 2, axis.backward),
            (-(speed - abs(speed)) / 2, axis.forward),
        ]
        terms += [(c, _along(axes, index, stencil[:, :-2])) for c, stencil in stencils]

    coordinates = tuple(axis.nodes for axis in axes)
    inputs = []
    if actuator is not None or boundary_control is None:
        inputs.append(_actuator(actuator, np.atleast_2d(node_coordinates(coordinates))))
    if boundary_control is not None:
        inputs.append(_boundary_inputs(boundary_control, axes, stencils))
    B = (jnp if is_traced(inputs) else np).concatenate(inputs, axis=1)
    weights = functools.reduce(np.kron, [axis.weights for axis in axes])
    return assemble(terms, B, f, None, scipy.sparse.diags_array(weights), name, coordinates)


def _along(axes: list[_Axis], index: int, operator: Any) -> Any:
    factors = [scipy.sparse.eye_array(axis.nodes.size) for axis in axes]
    factors[index] = operator
    return functools.reduce(functools.partial(scipy.sparse.kron, format="csr"), factors)


def _actuator(actuator: Any, nodes: np.ndarray) -> Array:
    size = nodes.shape[1]
    if isinstance(actuator, list | tuple) and any(map(callable, actuator)):
        columns = [_actuator(each, nodes) for each in actuator]
        return (jnp if is_traced(columns) else np).concatenate(columns, axis=1)
    try:
        values = actuator(*nodes) if callable(actuator) else 1.0 if actuator is None else actuator
    except checks.NOT_TRACEABLE as error:
        raise ValueError("JAX cannot trace the actuator. Write it with jax.numpy.") from error
    values = checks.real("actuator", values)
    if values.ndim == 2 and values.shape[0] == size:
        return values
    return checks.vector("actuator", values, size)[:, None]


def _boundary_inputs(ends: str, axes: list[_Axis], stencils: list[tuple[Array, Any]]) -> Array:
    columns = {"left": [-2], "right": [-1], "both": [-2, -1]}
    checks.option("boundary_control", ends, columns)
    if len(axes) > 1 or not axes[0].backward[:, -2:].count_nonzero():
        raise ValueError("boundary_control needs a 1-D domain with Dirichlet or Neumann ends.")
    return sum(c * stencil[:, columns[ends]].toarray() for c, stencil in stencils)


def _axes(domain: Any, dx: Any, boundary: Any) -> list[_Axis]:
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
    fits_in_memory(f"Assembling {unknowns:.0f} unknowns", 200 * unknowns, "Coarsen dx.")
    return [_axis(a, b, step, ends) for (a, b), step in zip(sides, steps, strict=True)]


def _axis(start: float, stop: float, dx: float, ends: tuple[str, ...]) -> _Axis:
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
    return _Axis(nodes, weights, slopes[:-1], slopes[1:], dx)
