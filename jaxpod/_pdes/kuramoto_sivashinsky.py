"""The Kuramoto-Sivashinsky equation, by Fourier collocation on a ring."""

import numpy as np
import scipy.linalg
import scipy.sparse
from jax.tree_util import Partial
from jaxtyping import Float

from .._base import checks
from .._base.tree import Array, Numbers, Scalar, is_traced
from .._models.constructors import assemble
from .._models.model import Model
from .actuators import Actuator, at_nodes
from .axes import interval
from .pde import MOST_COLLOCATED, AxisBasis, on_grid


def kuramoto_sivashinsky(
    domain: Float[Array, "2"] | Numbers,
    nodes: int,
    *,
    viscosity: Scalar = 1.0,
    actuator: Actuator | None = None,
    mean_square: bool = False,
) -> Model:
    """y_t = −y_xx − viscosity y_xxxx − ½ (y²)_x + b(x) u, with periodic ends.

    This is Kuramoto's and Sivashinsky's model of a flame front. With unit viscosity it is chaotic
    on a ring of length 22, for which 48 nodes suffice. The square is not dealiased.

    Args:
        domain: `(a, b)`, whose ends are joined.
        nodes: How many. They are equally spaced from a, and leave out b. There must be enough
            to hold a wave that the viscosity damps.
        viscosity: Positive. It may be traced.
        actuator: b, as in `advection_diffusion`. A function is sampled as it is, so wrap it
            round the ring yourself. The default, b = 1, moves only the mean of y.
        mean_square: Divide ‖y‖² = ∫ y² dx by the ring's length.

    Returns:
        A model of `nodes` unknowns, the values of y at `model.nodes`.

    Raises:
        ValueError: If the nodes are too few to hold any damped wave.
    """
    start, stop = interval("kuramoto_sivashinsky", domain)
    size = checks.count("nodes", nodes, 4, MOST_COLLOCATED)
    viscosity = checks.positive("viscosity", viscosity)
    checks.option("mean_square", mean_square, [False, True])
    x, dx = np.linspace(start, stop, size, endpoint=False, retstep=True)
    waves = 2 * np.pi * np.fft.fftfreq(size, float(dx))
    if not is_traced(viscosity) and viscosity * abs(waves).max() ** 2 <= 1:
        raise ValueError(
            f"The viscosity damps no wave that {size} nodes can hold, so every run would blow up. "
            f"Use about {2 * (stop - start) / np.sqrt(viscosity):.0f} nodes."
        )

    def derivative(order: int) -> np.ndarray:
        return scipy.linalg.circulant(np.fft.ifft((1j * waves) ** order).real)

    terms = [(-1.0, derivative(2)), (-viscosity, derivative(4))]
    f = Partial(_steepening, -derivative(1) / 2)
    weight = scipy.sparse.eye_array(size) * (1 / size if mean_square else dx)
    B = at_nodes(actuator, x[None])
    model = assemble(terms, B, f, None, weight, "Kuramoto-Sivashinsky", (x,))
    return on_grid(model, [(start, stop)], [AxisBasis("fourier", size)])


def _steepening(matrix: Array, y: Array) -> Array:
    return matrix @ y**2
