"""A model of a flow past a body, which knows its mesh, its steady state and its forces."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._base.compiling import compiled
from ..._base.tree import Array, Numbers, given, pytree
from ..._models.model import Model
from .elements import Convection, slopes

_NODES = np.array([[0, 1, 0, 0.5, 0.5, 0], [0, 0, 1, 0, 0.5, 0.5]])  # of the reference triangle
_QUARTERS = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]])


@pytree
class Flow(Model):
    """What `cylinder_wake` returns: a `Model` of the departure from the steady flow.

    The state is the streamwise velocity at some nodes, and then the cross-stream one at the same.

    Attributes:
        steady: The steady flow at those nodes, shape (n,). The whole velocity is `steady + y`.
    """

    steady: Float[Array, " n"] = given(default=None)
    _convection: Convection = given(default=None)
    _points: Array = given(default=None)  # (2, nodes): the free ones first
    _cells: Array = given(default=None)  # (6, triangles): their nodes
    _base: Array = given(default=None)  # (2, 6, triangles): the steady flow, with its inflow
    _tests: Array = given(default=None)  # (2, 2, 6, triangles): the fields that weigh drag and lift
    _friction: Array = given(default=None)  # the same shape: the viscous forces that they weigh

    __repr__ = Model.__repr__

    @property
    def nodes(self) -> Float[Array, "2 n"]:
        """Where each unknown is."""
        return np.tile(self._points[:, : self.size // 2], 2)

    def drag(self, states: Float[Array, "*batch n"] | Numbers) -> Float[Array, " *batch"]:
        """The drag coefficient of each state: shape (..., n) to (...). Zero is the steady flow."""
        return _coefficients(self, self._states(states))[..., 0]

    def lift(self, states: Float[Array, "*batch n"] | Numbers) -> Float[Array, " *batch"]:
        """The lift coefficient of each state: shape (..., n) to (...)."""
        return _coefficients(self, self._states(states))[..., 1]


@compiled()
def _coefficients(flow: Flow, states: Array) -> Array:
    def of_state(y: Array) -> Array:
        nodal = flow._base + flow._convection.elements.gathered(y)
        forces = flow._tests * flow._convection.on_triangles(nodal)[None]
        return 2 * jnp.sum(forces + flow._friction * nodal[None], axis=(1, 2, 3))

    rows = states.reshape(-1, flow.size)
    return jax.lax.map(of_state, rows).reshape(*states.shape[:-1], 2)


def vorticity(flow: Flow, states: np.ndarray) -> np.ndarray:
    """The whole flow's curl at every node, averaged over its triangles: shape (count, nodes)."""
    elements, cells = flow._convection.elements, np.ravel(flow._cells)

    def of_state(y: np.ndarray) -> np.ndarray:
        gradients = elements.gradients(flow._base + elements.gathered(y), slopes(*_NODES))
        return np.bincount(cells, np.ravel(gradients[0, 1] - gradients[1, 0])) / np.bincount(cells)

    return np.array([of_state(y) for y in states])


def triangulation(flow: Flow) -> tuple[Array, Array, Array]:
    """The nodes' two coordinates, and the triangles through all of them, as Matplotlib takes."""
    return flow._points[0], flow._points[1], flow._cells.T[:, _QUARTERS].reshape(-1, 3)
