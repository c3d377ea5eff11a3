"""The Fokker-Planck equation with a controlled potential, by finite volumes."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial
from jaxtyping import Float

from .._base import checks
from .._base.memory import fits_in_memory
from .._base.tree import Array, Numbers, Scalar, given, is_traced, numpy_for, pytree, updated
from .._models.constructors import general_model
from .._models.model import Model, timeless
from .actuators import Actuator, at_nodes
from .axes import interval, uniform_axes
from .pde import PDE, AxisBasis, on_grid


@pytree
class FokkerPlanck(PDE):
    """A `Model` whose state is a density less its equilibrium.

    Attributes:
        equilibrium: The density of unit mass that is steady with no control, at `nodes`.
    """

    equilibrium: Float[Array, " n"] = given(default=None)

    __repr__ = Model.__repr__


def fokker_planck(
    domain: Float[Array, "2"] | Numbers,
    dx: Scalar,
    diffusion: Scalar,
    potential: Float[Array, " n"] | Numbers | Callable[..., Any],
    *,
    actuator: Actuator | None = None,
) -> FokkerPlanck:
    """ρ_t = diffusion ρ_xx + (ρ (V + b u)_x)_x, on an interval whose walls let nothing through.

    ρ is the density of particles that diffuse in the potential V(x) + b(x) u, so the control is
    bilinear, as in Breiten, Kunisch and Pfeiffer (ESAIM: COCV 24, 2018). The fluxes are centred.

    The state is y = ρ − `model.equilibrium`, at the cells' middles, `model.nodes`. Give ρ unit
    mass, `dx * ρ.sum() == 1`, so that y has none. No control can change the mass, which would
    leave an infinite horizon with no Riccati solution. So any mass in y is made to decay, at the
    rate diffusion / dx². That changes nothing for a state without mass.

    Args:
        domain: `(a, b)`.
        dx: The width of a cell, which must divide the domain.
        diffusion: Positive. It may be traced, as may the potential and the actuator.
        potential: V, as a function of x or as its values at the nodes. Its slope is found to
            fourth order from a function, and to second order from values.
        actuator: b, the shape that each input adds to the potential, in any form that
            `advection_diffusion` takes. By default b = x, which tilts it.

    Returns:
        A `Model` that also has `.equilibrium`, shape (n,).

    Raises:
        ValueError: Unless |V_x| dx < 2 diffusion, which keeps the density positive.
    """
    start, stop = interval("fokker_planck", domain)
    (axis,) = uniform_axes(domain, dx, "dirichlet")
    faces, dx, size = axis.nodes, axis.dx, axis.nodes.size + 1
    fits_in_memory(f"A dense model of {size} unknowns", 8.0 * size**2, "Coarsen dx.")
    x = start + dx * (np.arange(size) + 0.5)
    diffusion = checks.positive("diffusion", diffusion)
    if potential is None or (slopes := _slopes("potential", potential, x, faces)).shape[1] != 1:
        raise ValueError("potential must be one function of x, or one value for each node.")
    tilts = _slopes("actuator", x if actuator is None else actuator, x, faces) / dx
    peclet = slopes[:, 0] * dx / (2 * diffusion)
    if not is_traced(peclet) and np.abs(peclet).max() >= 1:
        raise ValueError(
            "The potential is too steep for this grid, so the density would turn negative. Take "
            f"dx below {dx / np.abs(peclet).max():.3g}, or narrow the domain."
        )

    xp, rate = numpy_for(peclet), diffusion / dx**2
    left, right = np.eye(size - 1, size), np.eye(size - 1, size, 1)
    leftward = rate * ((1 + peclet)[:, None] * right - (1 - peclet)[:, None] * left)
    equilibrium = _without_flux(peclet) / dx
    # The columns of the transport sum to zero, so this moves only the eigenvalue of the mass.
    A = _net_inflow(leftward, xp) - rate * dx * equilibrium[:, None]
    at_faces = (equilibrium[1:] + equilibrium[:-1]) / 2
    B = _net_inflow(tilts * at_faces[:, None], numpy_for(tilts, peclet))
    f = Partial(timeless, Partial(_drift, tilts))
    model = general_model(A, f, B.shape[1], weight=dx * scipy.sparse.eye_array(size))
    model = updated(model, _B=B, _axes=(x,), _name="Fokker-Planck")
    pde = on_grid(model, [(start, stop)], [AxisBasis("line", size, ("wall", "wall"))])
    return FokkerPlanck(**vars(pde), equilibrium=equilibrium)


def _drift(tilts: Array, y: Array, u: Array) -> Array:
    return _net_inflow((tilts @ u) * (y[1:] + y[:-1]) / 2, jnp)


def _net_inflow(leftward: Array, xp: Any) -> Array:
    """Into each cell, from the flows through the inner faces, which lie along the first axis."""
    wall = xp.zeros_like(leftward[:1])
    return xp.diff(xp.concatenate([wall, leftward, wall]), axis=0)


def _without_flux(peclet: Array) -> Array:
    """Each cell's share of the mass when steady. Logarithms keep a deep well from overflowing."""
    xp = numpy_for(peclet)
    logarithms = xp.cumsum(xp.concatenate([xp.zeros(1), -2 * xp.arctanh(peclet)]))
    shares = xp.exp(logarithms - logarithms.max())
    return shares / shares.sum()


def _slopes(name: str, shapes: Any, x: np.ndarray, faces: np.ndarray) -> Array:
    """The derivative at the inner faces, with a column for each shape."""
    if isinstance(shapes, list | tuple) and any(map(callable, shapes)):
        columns = [_slopes(name, each, x, faces) for each in shapes]
        return numpy_for(columns).concatenate(columns, axis=1)
    dx, values = x[1] - x[0], at_nodes(shapes, x[None], name)
    wide = (values[1:] - values[:-1]) / dx
    if not callable(shapes):
        return wide
    before, after = (at_nodes(shapes, faces[None] + side * dx / 4, name) for side in (-1, 1))
    return (4 * (after - before) / (dx / 2) - wide) / 3  # Richardson's extrapolation
