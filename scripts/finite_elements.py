"""Cool a plate with a hole, on an unstructured scikit-fem mesh. Needs the fem extra."""

import jax
import numpy as np
import skfem
from scipy.spatial import Delaunay
from skfem.models.poisson import laplace, mass

import jaxpod


def plate(points: int) -> skfem.MeshTri:
    """A disc with a hole: a sunflower of points between two rings, triangulated."""
    index, ring = np.arange(points), np.exp(2j * np.pi * np.arange(60) / 60)
    inside = np.sqrt(0.3**2 + (0.95**2 - 0.3**2) * index / points) * np.exp(2.39996j * index)
    nodes = np.concatenate([inside, ring, 0.25 * ring[::3]])
    coordinates = np.stack([nodes.real, nodes.imag])
    triangles = Delaunay(coordinates.T).simplices
    solid = triangles[abs(nodes[triangles].mean(axis=1)) > 0.25]
    return skfem.MeshTri(coordinates, np.ascontiguousarray(solid.T))


def build(points: int = 600) -> jaxpod.Problem:
    basis = skfem.Basis(plate(points), skfem.ElementTriP1())
    x, y = basis.doflocs
    free = np.flatnonzero(np.hypot(x, y) < 0.99)  # The rim is held at zero; the hole is insulated.
    M, K = mass.assemble(basis), laplace.assemble(basis)

    def spot(a: float, b: float, width: float) -> np.ndarray:
        return np.exp(-((x - a) ** 2 + (y - b) ** 2) / width**2)

    B = M @ np.stack([3 * spot(0.5, 0.2, 0.25), 3 * spot(-0.1, 0.6, 0.25)], axis=1)
    model = jaxpod.linear_model(-0.05 * K[free][:, free], B[free], mass=M[free][:, free])
    initial = 2 * spot(0.35, 0.45, 0.35)[free]
    return jaxpod.Problem(model, initial, 2.0, 30, jaxpod.Interval(-1, 1), jaxpod.Quadratic(0.005))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    problem = build()
    print(jaxpod.solve(problem))
    print(f"open-loop optimum {jaxpod.open_loop(problem).cost:.5g}")
