"""Taylor-Hood elements for the Navier-Stokes equations, assembled by scikit-fem."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._operators import matrices
from .channel import Mesh
from .elements import Convection, Elements, shapes, slopes

_DEGREE = 5  # of the quadrature, which is then exact for the convection


class Discretised(NamedTuple):
    """A flow is the streamwise velocity at every node, and then the cross-stream one."""

    basis: Any  # of one component
    mass: Any
    stiffness: Any
    divergence: Any
    lengths: np.ndarray  # (nodes,): each one's share of the boundary, and zero inside


def discretised(mesh: Mesh) -> Discretised:
    import skfem
    from skfem.models import laplace, mass, unit_load

    triangles = skfem.MeshTri(*(np.ascontiguousarray(part.T) for part in mesh))
    basis = skfem.Basis(triangles, skfem.ElementTriP2(), intorder=_DEGREE)
    pressures = basis.with_element(skfem.ElementTriP1())
    divergence = [
        skfem.BilinearForm(lambda v, q, _, j=j: v.grad[j] * q).assemble(basis, pressures)
        for j in range(2)
    ]
    lengths = np.zeros(basis.N)
    rim = basis.get_dofs().all()
    lengths[rim] = unit_load.assemble(basis.boundary())[rim]
    M, K = (_for_both(form.assemble(basis)) for form in (mass, laplace))
    return Discretised(
        basis, M, K, scipy.sparse.csr_array(scipy.sparse.hstack(divergence)), lengths
    )


def linearised_convection(basis: Any, flow: np.ndarray) -> Any:
    """The Jacobian of ∫ (v · ∇v) · φ at `flow`. Times the flow, it is twice that term."""
    import skfem

    v = [basis.interpolate(part) for part in np.split(flow, 2)]
    carrying = skfem.BilinearForm(lambda y, z, _: (v[0] * y.grad[0] + v[1] * y.grad[1]) * z)
    weighted = skfem.BilinearForm(lambda y, z, given: given["slope"] * y * z)
    shearing = [[weighted.assemble(basis, slope=slope) for slope in part.grad] for part in v]
    return _for_both(carrying.assemble(basis)) + scipy.sparse.block_array(shearing, format="csr")


def convection(basis: Any, free: np.ndarray) -> Convection:
    """For a state that holds these entries of a flow, which is zero at the others."""
    place = np.full(2 * basis.N, len(free), np.uint32)
    place[free] = np.arange(len(free))
    unknowns = place.reshape(2, -1)[:, basis.element_dofs]
    entries = np.ones(unknowns.size), (unknowns.ravel(), np.arange(unknowns.size))
    assembly = scipy.sparse.csr_array(entries, shape=(len(free) + 1, unknowns.size))[:-1]
    elements = Elements(unknowns, basis.mapping.b, basis.mapping.invA)
    rule = shapes(*basis.X), slopes(*basis.X), basis.dx.T.copy()
    return Convection(elements, *rule, matrices.sparse(assembly))


def _for_both(matrix: Any) -> Any:
    return scipy.sparse.csr_array(scipy.sparse.block_diag([matrix, matrix]))
