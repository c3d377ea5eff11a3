"""The forms that `field=` takes: a control at every node of a part of the domain, or of an edge."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from .._base import checks
from .._base.tree import Array
from .._models.field import Field
from .._models.model import node_coordinates
from .actuators import at_nodes
from .axes import Axis, along, quadrature

Where: TypeAlias = bool | str | Array | Callable[..., Any] | None
_EDGES = {"left": (0, 0), "right": (0, 1), "bottom": (1, 0), "top": (1, 1)}  # the axis and its end


def field_on(
    where: Where, axes: list[Axis], stencils: list[list]
) -> tuple[Field, list[str | None]]:
    """Give B, and for each axis the end that the field drives, if it drives one."""
    if isinstance(where, str):
        return _along_an_edge(where, axes, stencils)
    if isinstance(where, list | tuple) and any(isinstance(each, str) for each in where):
        raise ValueError("A field takes one edge. For several, give your own B to linear_model.")
    nodes = np.atleast_2d(node_coordinates(tuple(axis.nodes for axis in axes)))
    mask = at_nodes(where, nodes, "field")
    checks.concrete("Choosing a field's nodes", mask)
    if mask.shape[1] > 1 or not np.isin(mask, [0, 1]).all() or not mask.any():
        raise ValueError(
            "field must be True at some nodes, and False at the rest. For inputs that have "
            "shapes, use actuator."
        )
    chosen = np.flatnonzero(mask)
    B = scipy.sparse.eye_array(len(mask), format="csc")[:, chosen]
    return Field.of(B, quadrature(axes)[chosen], nodes[:, chosen]), [None] * len(axes)


def _along_an_edge(edge: str, axes: list[Axis], stencils: list[list]) -> tuple[Field, list]:
    checks.option("field", edge, _EDGES)
    index, end = _EDGES[edge]
    if len(axes) != 2 or "periodic" in axes[index].ends:
        raise ValueError(
            "A field along an edge needs a rectangle with Dirichlet or Neumann edges. On an "
            "interval, use boundary_control."
        )
    # Only the nodes next to the edge feel its data, and all by one factor.
    row, column, beside = -end, end - 2, axes[1 - index]
    factor = sum(c * stencil.tocsr()[row, column] for c, stencil in stencils[index])
    nearest = scipy.sparse.eye_array(len(axes[index].nodes), format="csc")[:, [row]]
    places = [beside.nodes] * 2
    places[index] = np.full(len(beside.nodes), axes[index].side[end])
    driven: list[str | None] = [None, None]
    driven[index] = ("left", "right")[end]
    return Field.of(along(axes, index, nearest), beside.weights, np.array(places), factor), driven
