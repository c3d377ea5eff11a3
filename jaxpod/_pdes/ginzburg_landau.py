"""The complex Ginzburg-Landau equation, by Chebyshev collocation."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial
from jaxtyping import Float, Inexact

from .._base import checks
from .._base.tree import Array, Numbers, Scalar, is_traced, numpy_for
from .._models.constructors import assemble
from .._models.model import Model
from .actuators import Actuator, at_nodes
from .axes import interval
from .chebyshev import chebyshev
from .pde import MOST_COLLOCATED, AxisBasis, on_grid


def ginzburg_landau(
    domain: Float[Array, "2"] | Numbers = (-25.0, 25.0),
    nodes: int = 150,
    *,
    velocity: Scalar | complex = 2 + 0.4j,
    diffusion: Scalar | complex = 1 - 1j,
    growth: Inexact[Array, " nodes"]
    | complex
    | Sequence[complex]
    | Callable[..., Any]
    | None = None,
    cubic: Scalar | complex = 0.0,
    actuator: Actuator | None = None,
) -> Model:
    """q_t = −velocity q_x + diffusion q_xx + growth(x) q − cubic |q|² q + b(x) u, for complex q.

    It models waves that grow as a flow carries them along. q is zero at both ends. The defaults
    follow the problem of Oehler and Illingworth (J. Fluid Mech. 854, 2018). The coefficients and
    the actuator may be traced.

    The state is `np.concatenate([q.real, q.imag])`, and `model.nodes` gives the place of each
    unknown: the rising nodes, twice over. Each actuator takes a complex input, and the control is
    likewise all the real parts, then all the imaginary parts. The norm is ‖q‖² = ∫ |q|² dx, by
    the Clenshaw-Curtis weights on the diagonal of `model.matrices()["weight"]`.

    Args:
        domain: `(a, b)`.
        nodes: The number of Chebyshev nodes between the ends.
        velocity: A complex number.
        diffusion: A complex number with a positive real part.
        growth: A function of x, its values at the rising nodes, or one number. It may be complex.
            By default 0.37 − 0.005 x².
        cubic: A complex number, whose real part saturates the growth. Zero gives a linear model.
        actuator: A real b, as in `advection_diffusion`, with values given at the rising nodes
            once. By default exp(−(x + 1.1206)² / 0.32).

    Returns:
        A model of 2 × `nodes` unknowns, with two inputs for each actuator.
    """
    start, stop = interval("ginzburg_landau", domain)
    size, radius = checks.count("nodes", nodes, 2, MOST_COLLOCATED), (stop - start) / 2
    grid = chebyshev(size + 1)
    # Mirrored, so that the nodes rise like those of the other models.
    x, slope = start + radius * (1 - grid.nodes[1:-1]), -grid.derivative / radius
    velocity, diffusion = _number("velocity", velocity), _number("diffusion", diffusion)
    checks.positive("The real part of diffusion", diffusion.real)
    rates = _growth(0.37 - 0.005 * x**2 if growth is None else growth, x)
    b = at_nodes(np.exp(-((x + 1.1206) ** 2) / 0.32) if actuator is None else actuator, x[None])

    xp = numpy_for(velocity, diffusion, rates)
    operator = (diffusion * (slope @ slope) - velocity * slope)[1:-1, 1:-1] + xp.diag(rates)
    A = xp.block([[operator.real, -operator.imag], [operator.imag, operator.real]])
    cubic = _number("cubic", cubic)
    is_linear = not is_traced(cubic) and cubic == 0
    f = None if is_linear else Partial(_saturation, cubic.real, cubic.imag)
    weight = scipy.sparse.diags_array(np.tile(radius * grid.weights[1:-1], 2))
    B = numpy_for(b).kron(np.eye(2), b)
    model = assemble([(1.0, A)], B, f, None, weight, "Ginzburg-Landau", (np.tile(x, 2),))
    return on_grid(model, [(start, stop)], [AxisBasis("chebyshev", size)], is_complex=True)


def _saturation(damping: Array, detuning: Array, y: Array) -> Array:
    real, imaginary = y.reshape(2, -1)
    turned = [damping * real - detuning * imaginary, damping * imaginary + detuning * real]
    return -jnp.concatenate([(real**2 + imaginary**2) * part for part in turned])


def _growth(growth: Any, x: np.ndarray) -> Array:
    try:
        values = growth(x) if callable(growth) else growth
    except checks.NOT_TRACEABLE as error:
        raise ValueError("JAX cannot trace the growth. Write it with jax.numpy.") from error
    real, imaginary = (checks.vector("growth", part, len(x)) for part in _parts(values))
    return real + 1j * imaginary


def _number(name: str, value: Any) -> Array:
    real, imaginary = (checks.scalar(name, part) for part in _parts(checks.unmasked(name, value)))
    return real + 1j * imaginary


def _parts(value: Any) -> tuple[Any, Any]:
    array = numpy_for(value).asarray(value)
    return (array.real, array.imag) if array.dtype.kind == "c" else (value, 0.0)
