"""Triangular meshes of a channel with a cylinder of unit diameter at the origin."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..._base import checks

LOWER, UPPER = np.array([-2.0, -2.0]), np.array([20.0, 2.1])
RADIUS, JET = 0.5, np.radians(10)
_SMOOTHINGS = 40
_ROBERTS = 1.2207440846  # the root of x⁴ = x + 1, whose powers scatter points evenly in a cube
_ON_IT = 1e-4  # in diameters: how far from a wall or the circle a mesh's boundary node may lie


class Mesh(NamedTuple):
    points: np.ndarray  # (count, 2)
    triangles: np.ndarray  # (count, 3)


def own_mesh(resolution: float) -> Mesh:
    """Schäfer and Turek's channel, by Persson and Strang's method: edges repel like springs."""
    boundary = _boundary(resolution)
    points = np.vstack([boundary, _scattered(resolution)])
    for _ in range(_SMOOTHINGS):
        corners = _triangulated(points)
        pairs = np.unique(np.sort(corners[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1), axis=0)
        edges = points[pairs[:, 0]] - points[pairs[:, 1]]
        lengths, wanted = np.linalg.norm(edges, axis=1), _spacing(points[pairs].mean(axis=1))
        wanted *= 1.2 * np.sqrt(np.mean((lengths / wanted) ** 2))
        pushes, moves = np.maximum(wanted / lengths - 1, 0)[:, None] * edges, np.zeros_like(points)
        np.add.at(moves, pairs, np.stack([pushes, -pushes], axis=1))
        moved = points + 0.2 * moves
        is_free = _is_inside(moved, resolution) & (np.arange(len(points)) >= len(boundary))
        points = np.where(is_free[:, None], moved, points)
    return Mesh(points, _triangulated(points))


def users_mesh(mesh: Any) -> Mesh:
    """Moved and scaled so that its one round hole is the cylinder."""
    if isinstance(mesh, str | os.PathLike):
        mesh = _read(Path(mesh))
    elif hasattr(mesh, "p") and hasattr(mesh, "t"):
        mesh = mesh.p.T, mesh.t.T
    if not isinstance(mesh, tuple | list) or len(mesh) != 2:
        raise ValueError("mesh must be a file, a MeshTri of scikit-fem, or (points, triangles).")
    points, triangles = np.asarray(checks.real("The mesh's points", mesh[0])), np.asarray(mesh[1])
    is_shaped = points.shape[1:] in [(2,), (3,)] and triangles.shape[1:] == (3,)
    if not is_shaped or not triangles.size or not np.isin(triangles, range(len(points))).all():
        raise ValueError(
            f"The mesh has points of shape {points.shape} and triangles of shape "
            f"{triangles.shape}. It needs (count, 2), and (count, 3) with indices from zero."
        )
    # A file lists a triangle once for each physical group that it is in.
    triangles = triangles[np.sort(np.unique(np.sort(triangles), axis=0, return_index=True)[1])]
    used, triangles = np.unique(triangles.astype(int), return_inverse=True)
    points, triangles = points[used, :2], triangles.reshape(-1, 3)
    edges = np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    edges, counts = np.unique(edges, axis=0, return_counts=True)
    rim, lower, upper = points[np.unique(edges[counts == 1])], points.min(0), points.max(0)
    hole = rim[np.minimum(rim - lower, upper - rim).min(axis=1) > 1e-6 * np.max(upper - lower)]
    if len(hole) > 3:
        fit = np.linalg.lstsq(np.c_[2 * hole, np.ones(len(hole))], np.sum(hole**2, axis=1))[0]
        radii = np.linalg.norm(hole - fit[:2], axis=1)
        if np.ptp(radii) <= 2 * _ON_IT * radii.mean():
            return Mesh((points - fit[:2]) * RADIUS / radii.mean(), triangles)
    raise ValueError("The mesh must be a rectangle along the axes, with one round hole in it.")


def _read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    import meshio

    if not path.is_file():
        raise ValueError(f"There is no mesh file {path}.")
    try:
        # Left to choose, meshio tries ANSYS's format first, and prints its failure.
        mesh = meshio.gmsh.read(path) if path.suffix == ".msh" else meshio.read(path)
    except (Exception, SystemExit) as error:
        raise ValueError(
            f"meshio finds no three-node triangles in {path} ({error!r}). Export it again, without "
            "Gmsh's SaveAll if it has physical groups, or give (points, triangles)."
        ) from None
    cells = [_as_triangles(path, mesh.points, each) for each in mesh.cells if each.dim > 1]
    if not cells:
        raise ValueError(f"meshio finds no three-node triangles in {path}. Mesh its surface too.")
    return mesh.points, np.vstack(cells)


def _as_triangles(path: Path, points: np.ndarray, cells: Any) -> np.ndarray:
    """Split each quadrilateral along the diagonal that leaves the larger least triangle."""
    if cells.type not in ("triangle", "quad"):
        raise ValueError(
            f"{path} has cells of the kind {cells.type}. Export first-order triangles or "
            "quadrilaterals in the plane."
        )
    if cells.type == "triangle":
        return cells.data
    splits = cells.data[:, [[[0, 1, 2], [2, 3, 0]], [[1, 2, 3], [3, 0, 1]]]]
    corners = points[splits, :2]
    areas = np.linalg.det(corners[..., 1:, :] - corners[..., :1, :])
    areas *= np.sign(areas.sum(axis=2, keepdims=True))  # A concave one has one good split.
    return splits[np.arange(len(splits)), areas.min(axis=2).argmax(axis=1)].reshape(-1, 3)


def _spacing(points: np.ndarray) -> np.ndarray:
    """The length of an edge at unit resolution: short at the cylinder, and in the near wake."""
    x, y = points.T
    wake = 0.2 + 0.014 * np.maximum(x - 3, 0) + 0.12 * (np.maximum(abs(y) - 1, 0) - x.clip(max=0))
    return np.minimum(RADIUS * JET / 2 + 0.25 * (np.hypot(x, y) - RADIUS), wake)


def _boundary(resolution: float) -> np.ndarray:
    """Nodes round the channel and the cylinder, with one at each end of each jet."""
    corners = np.array([LOWER, [UPPER[0], LOWER[1]], UPPER, [LOWER[0], UPPER[1]], LOWER])
    pieces = [np.linspace(corners[k], corners[k + 1], 500) for k in range(4)]
    ends = np.pi / 2 + np.array([-JET, JET, 2 * np.pi - JET, 2 * np.pi + JET, 4 * np.pi - JET]) / 2
    arcs = (np.linspace(ends[k], ends[k + 1], 500) for k in range(4))
    turns = [_divided(arc, RADIUS * np.c_[np.cos(arc), np.sin(arc)], resolution) for arc in arcs]
    turn = np.concatenate(turns)
    sides = [np.c_[*(_divided(x, piece, resolution) for x in piece.T)] for piece in pieces]
    return np.vstack([*sides, RADIUS * np.c_[np.cos(turn), np.sin(turn)]])


def _divided(values: np.ndarray, curve: np.ndarray, resolution: float) -> np.ndarray:
    """The values at nodes that are spaced as wanted along a curve, without its far end."""
    steps = np.linalg.norm(np.diff(curve, axis=0), axis=1) * resolution / _spacing(curve[1:])
    edges = np.append(0, np.cumsum(steps))
    nodes = np.linspace(0, edges[-1], max(round(edges[-1]), 1), endpoint=False)
    return np.interp(nodes, edges, values)


def _scattered(resolution: float) -> np.ndarray:
    """Interior points of the right density, thinned from a sequence that has no clumps."""
    densest = 2 / 3**0.5 * (resolution / (RADIUS * JET / 2)) ** 2
    draws = np.arange(densest * np.prod(UPPER - LOWER))[:, None] * _ROBERTS ** -np.arange(1, 4) % 1
    points = LOWER + draws[:, :2] * (UPPER - LOWER)
    is_kept = draws[:, 2] * _spacing(points) ** 2 < (RADIUS * JET / 2) ** 2
    return points[is_kept & _is_inside(points, resolution)]


def _is_inside(points: np.ndarray, resolution: float) -> np.ndarray:
    """Whether each point is half an edge clear of the boundary."""
    walls = np.minimum(points - LOWER, UPPER - points).min(axis=1)
    clearance = np.minimum(walls, np.linalg.norm(points, axis=1) - RADIUS)
    return clearance > abs(_spacing(points)) / (2 * resolution)


def _triangulated(points: np.ndarray) -> np.ndarray:
    triangles = scipy.spatial.Delaunay(points).simplices
    is_on_cylinder = np.linalg.norm(points, axis=1) < RADIUS + _ON_IT
    return triangles[~is_on_cylinder[triangles].all(axis=1)]
