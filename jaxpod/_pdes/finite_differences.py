"""Ready-made PDEs, by finite differences on a uniform grid, in the L² norm."""

from collections.abc import Callable
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial
from jaxtyping import Float

from .._base import checks
from .._base.tree import Array, Numbers, Scalar, is_traced
from .._models.constructors import assemble
from .._models.model import Model, node_coordinates
from .._operators.matrices import Sparse, on_pattern
from .actuators import Actuator, at_nodes
from .axes import Axis, along, quadrature, uniform_axes
from .fields import Where, field_on
from .pde import AxisBasis, on_grid


def advection_diffusion(
    domain: Float[Array, "*axes 2"] | Numbers,
    dx: Float[Array, " #axes"] | Numbers,
    diffusion: Scalar,
    velocity: Float[Array, " #axes"] | Numbers = 0.0,
    *,
    actuator: Actuator | None = None,
    boundary: Any = "dirichlet",
    boundary_control: str | None = None,
    field: Where = None,
) -> Model:
    """y_t = diffusion Δy − velocity · ∇y + b(x) u, on an interval or a rectangle.

    Diffusion is centred and advection is first-order upwind. The unknowns are at `model.nodes`:
    the interior, each Neumann end, and the left end of a periodic axis.

    Args:
        domain: `(a, b)`, or `((a, b), (c, d))` for a rectangle.
        dx: The grid step, which must divide the domain. One number, or one for each axis.
        diffusion: Zero or more.
        velocity: Of either sign. One number, or one for each axis. A cost has a kink where one
            changes sign.
        actuator: b, as its values at the nodes, shape (n,) or (n, m); as a function of the node
            coordinates, `b(x)` or `b(x1, x2)`; or as a list of functions, one for each input.
            By default b = 1, or no such input if there is a `boundary_control`.
        boundary: "dirichlet", "neumann" or "periodic", or a pair for the lower and upper ends.
            It holds on every axis, with zero data.
        boundary_control: In 1-D, "left", "right" or "both". An input then sets the value at that
            end (Dirichlet) or the outward derivative (Neumann). These inputs come last.
        field: In place of those two, an input at every node of some part: True for the whole
            domain; a mask, or a function of the coordinates that gives one; or on a rectangle
            the edge "left", "right", "bottom" or "top", where it sets the boundary's data.
            `model.input_nodes` has their places, and a `control_weight` multiplies ∫ u² there.
    """
    axes = uniform_axes(domain, dx, boundary)
    inputs = actuator, boundary_control, field
    return _pde("advection-diffusion", axes, diffusion, velocity, None, *inputs)


def allen_cahn(
    domain: Float[Array, "*axes 2"] | Numbers,
    dx: Float[Array, " #axes"] | Numbers,
    diffusion: Scalar,
    *,
    reaction: Scalar = 1.0,
    actuator: Actuator | None = None,
    boundary: Any = "neumann",
    boundary_control: str | None = None,
    field: Where = None,
) -> Model:
    """y_t = diffusion Δy + reaction (y − y³) + b(x) u. See `advection_diffusion`."""
    f = Partial(_bistable, checks.scalar("reaction", reaction))
    axes = uniform_axes(domain, dx, boundary)
    return _pde("Allen-Cahn", axes, diffusion, 0.0, f, actuator, boundary_control, field)


def burgers(
    domain: Float[Array, "*axes 2"] | Numbers,
    dx: Float[Array, " #axes"] | Numbers,
    diffusion: Scalar,
    *,
    actuator: Actuator | None = None,
    boundary: Any = "dirichlet",
    field: Where = None,
) -> Model:
    """y_t = diffusion y_xx − y y_x + b(x) u, on an interval. See `advection_diffusion`.

    The transport term is centred, in the split form that conserves energy. It is free of wiggles
    while |y| dx < 2 diffusion.
    """
    axes = uniform_axes(domain, dx, boundary)
    if len(axes) > 1:
        raise ValueError("burgers is one-dimensional. Give domain=(a, b).")
    centred = scipy.sparse.csr_array((axes[0].forward + axes[0].backward)[:, :-2] / 2)
    f = Partial(_transport, on_pattern([(1.0, centred)], centred))
    return _pde("Burgers", axes, diffusion, 0.0, f, actuator, None, field)


def _bistable(reaction: Array, y: Array) -> Array:
    return reaction * (y - y**3)


def _transport(derivative: Sparse, y: Array) -> Array:
    return -(y * (derivative @ y) + derivative @ y**2) / 3


def _pde(
    name: str,
    axes: list[Axis],
    diffusion: Any,
    velocity: Any,
    f: Callable[[Array], Array] | None,
    actuator: Any,
    boundary_control: str | None,
    field: Where,
) -> Model:
    diffusion = checks.non_negative("diffusion", diffusion)
    velocity = checks.vector("velocity", velocity, len(axes))
    stencils = [_stencils(axis, diffusion, velocity[i]) for i, axis in enumerate(axes)]
    terms = [(c, along(axes, i, D[:, :-2])) for i, own in enumerate(stencils) for c, D in own]
    coordinates, B = tuple(axis.nodes for axis in axes), cast(Any, None)
    driven = [boundary_control] * len(axes)
    if field is not None and field is not False:
        if actuator is not None or boundary_control is not None:
            raise ValueError(
                "A field is the only control. Leave out actuator and boundary_control."
            )
        B, driven = field_on(field, axes, stencils)
    else:
        inputs = []
        if actuator is not None or boundary_control is None:
            inputs.append(at_nodes(actuator, np.atleast_2d(node_coordinates(coordinates))))
        if boundary_control is not None:
            inputs.append(_boundary_inputs(boundary_control, axes, stencils[0]))
        B = (jnp if is_traced(inputs) else np).concatenate(inputs, axis=1)
    weight = scipy.sparse.diags_array(quadrature(axes))
    model = assemble(terms, B, f, None, weight, name, coordinates)
    return on_grid(model, [axis.side for axis in axes], list(map(_basis, axes, driven)))


def _stencils(axis: Axis, diffusion: Array, speed: Any) -> list[tuple[Array, Any]]:
    """Both one-sided differences are always present, so the speed's sign may be traced."""
    return [
        (diffusion, (axis.forward - axis.backward) / axis.dx),
        (-(speed + abs(speed)) / 2, axis.backward),
        (-(speed - abs(speed)) / 2, axis.forward),
    ]


def _basis(axis: Axis, boundary_control: str | None) -> AxisBasis:
    if "periodic" in axis.ends:
        return AxisBasis("ring", axis.nodes.size)
    # The value at a driven Dirichlet end is an input, which the state does not hold.
    left, right = (
        "node" if end == "neumann" else "unknown" if boundary_control in (side, "both") else "zero"
        for end, side in zip(axis.ends, ("left", "right"), strict=True)
    )
    return AxisBasis("line", axis.nodes.size, (left, right))


def _boundary_inputs(ends: str, axes: list[Axis], stencils: list[tuple[Array, Any]]) -> Array:
    columns = {"left": [-2], "right": [-1], "both": [-2, -1]}
    checks.option("boundary_control", ends, columns)
    if len(axes) > 1 or not axes[0].backward[:, -2:].count_nonzero():
        raise ValueError("boundary_control needs a 1-D domain with Dirichlet or Neumann ends.")
    return cast(Array, sum(c * stencil[:, columns[ends]].toarray() for c, stencil in stencils))
