"""The wake of a cylinder in a channel, with two jets to control it."""

import importlib.util
from typing import Any

import numpy as np
import scipy.sparse

from ..._base import checks
from ..._base.memory import fits_on_host
from ..._base.tree import updated
from ..._models.constructors import semilinear_model
from ..._operators.inverses import bordered, host_inverse
from .channel import JET, RADIUS, own_mesh, users_mesh
from .flow import Flow
from .steady import steady_flow
from .taylor_hood import Discretised, convection, discretised, linearised_convection

_SLIP = 1e-4  # the error of a jet's velocity under a unit stress: a penalty lets u in through B
_COARSEST = 0.3


def cylinder_wake(reynolds: float = 100.0, *, resolution: float = 1.0, mesh: Any = None) -> Flow:
    """Incompressible flow past a cylinder in a channel. It needs `pip install 'jaxpod[fem]'`.

    In units of the diameter and the mean inflow, the channel is Schäfer and Turek's,
    [−2, 20] × [−2, 2.1], with a parabolic inflow and a free outflow. Two jets, 10° wide, sit at
    the poles of the cylinder. The one input is the flux out of the upper jet, which the lower one
    takes back. The state is the velocity's departure from the steady flow, in the L² norm.

    Args:
        reynolds: The Reynolds number. Vortices are shed from about 50 on.
        resolution: Of the mesh, at least 0.3. The unknowns, about 11,000, grow as its square.
        mesh: Your own, of a rectangle with a round hole, in any units: a file that meshio reads,
            scikit-fem's `MeshTri`, or `(points, triangles)`. The flow enters on the left.

    Returns:
        A model with Taylor-Hood elements, and with `steady`, `drag` and `lift`.
    """
    checks.concrete("cylinder_wake", reynolds, resolution)
    viscosity = 1 / float(checks.positive("reynolds", reynolds))
    if (resolution := float(checks.positive("resolution", resolution))) < _COARSEST:
        raise ValueError(f"resolution must be at least {_COARSEST}, not {resolution:g}.")
    if mesh is not None and resolution != 1:
        raise ValueError("resolution is that of the built-in mesh. With your own, leave it out.")
    if importlib.util.find_spec("skfem") is None:
        raise ImportError("cylinder_wake needs scikit-fem: pip install 'jaxpod[fem]'.")
    fits_on_host(f"A wake at resolution {resolution:g}", 1e7 * resolution**2, "Lower it.")
    parts = discretised(own_mesh(resolution) if mesh is None else users_mesh(mesh))

    inflow, jets, is_cylinder, is_fixed = _boundary(parts)
    steady = _steady(parts, inflow, _both(~is_fixed), viscosity)
    is_jet = jets.reshape(2, -1).any(axis=0)
    is_free = ~is_fixed | is_jet
    free, penalty = _both(is_free), np.tile(parts.lengths * is_jet, 2) / _SLIP
    A = -viscosity * parts.stiffness - linearised_convection(parts.basis, steady)
    A -= scipy.sparse.diags_array(penalty)
    f, mass, G = convection(parts.basis, free), parts.mass[free][:, free], parts.divergence[:, free]
    model = semilinear_model(A[free][:, free], (penalty * jets)[free], f, mass, constraint=G)

    cells, order = parts.basis.element_dofs, np.argsort(~is_free, kind="stable")
    tests = _force_tests(parts, is_cylinder, _both(~is_fixed))
    # A node's share is divided among its triangles, since they are summed over.
    friction = -viscosity * (tests @ parts.stiffness) / np.tile(np.bincount(cells.ravel()), 2)
    return Flow(
        **vars(updated(model, _name="cylinder wake")),
        steady=steady[free],
        _convection=f,
        _points=parts.basis.doflocs[:, order],
        _cells=np.argsort(order)[cells],
        _base=steady.reshape(2, -1)[:, cells],
        _tests=tests.reshape(2, 2, -1)[:, :, cells],
        _friction=friction.reshape(2, 2, -1)[:, :, cells],
    )


def _both(nodes: np.ndarray) -> np.ndarray:
    """The entries of a flow for both components at the nodes of this mask."""
    return np.flatnonzero(np.tile(nodes, 2))


def _boundary(parts: Discretised) -> tuple[np.ndarray, ...]:
    """The inflow, the jets at unit flux, the cylinder's nodes, and all whose velocity is given."""
    x, y = points = parts.basis.doflocs
    is_rim, height, near = parts.lengths > 0, (y - y.min()) / np.ptp(y), 1e-6 * np.ptp(x)
    is_inlet, is_outlet = x < x.min() + near, x > x.max() - near
    is_wall = (y < y.min() + near) | (y > y.max() - near)
    is_cylinder = is_rim & ~(is_inlet | is_outlet | is_wall)
    inflow = np.append(6 * height * (1 - height) * is_inlet, 0 * x)

    from_pole = np.arctan2(abs(x), abs(y)) / (JET / 2)
    profile = np.cos(np.pi / 2 * from_pole) * (is_cylinder & (from_pole < 0.999)) * points / RADIUS
    upper, lower = (np.ravel(profile * side) for side in (y > 0, y < 0))
    if not (upper.any() and lower.any()):
        raise ValueError("The mesh has no node within 5° of a pole of the cylinder. Refine it.")
    # What leaves the cylinder is what this discrete divergence lacks.
    upper, lower = (-jet / np.sum(parts.divergence @ jet) for jet in (upper, lower))
    return inflow, upper - lower, is_cylinder, is_rim & (is_wall | ~is_outlet)


def _steady(parts: Discretised, inflow: np.ndarray, free: np.ndarray, viscosity: float) -> Any:
    """The whole steady flow, with the jets shut."""
    lift = scipy.sparse.eye_array(len(inflow), format="csc")[:, free]

    def forces(velocities: np.ndarray, share: float) -> tuple[np.ndarray, Any]:
        flow = inflow + lift @ velocities
        viscous = viscosity * parts.stiffness
        carried = share * linearised_convection(parts.basis, flow)
        return lift.T @ ((viscous + carried / 2) @ flow), lift.T @ (viscous + carried) @ lift

    G = parts.divergence
    return inflow + lift @ steady_flow(forces, G[:, free], -G @ inflow)


def _force_tests(parts: Discretised, is_cylinder: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Two potential flows, in which the cylinder moves along each axis at unit speed.

    The momentum equation, weighed by one, is the force along that axis. They are free of divergence
    and orthogonal to every flow that the walls hold, so it needs neither the pressure nor y'.
    """
    tests, G = np.kron(np.eye(2), is_cylinder), parts.divergence
    inverse = host_inverse(bordered(parts.mass[free][:, free], G[:, free]))
    loads = np.vstack([(parts.mass @ tests.T)[free], G @ tests.T])
    tests[:, free] = -(inverse @ loads)[: len(free)].T
    return tests
