"""The exact minimum over one input that moves the state along the table's last axis.

Along that axis the interpolant is piecewise linear, so the objective is a parabola on each cell.
One row of the table, blended from contiguous memory, replaces all the candidates' gathers.
"""

import jax.numpy as jnp
import numpy as np

from .._base.tree import Array
from .._problem.controls import Interval
from ._grid import interpolate, position


def on_line(
    table: Array, foot: Array, gain: Array, slope: Array, curvature: Array, box: Interval
) -> tuple[Array, Array]:
    """Minimise 2 slope u + curvature u² + table(foot + gain u e_last) over scalar u."""
    rank, nodes = table.ndim, table.shape[-1]
    lower, upper = box.lower[0], box.upper[0]
    # Two flat cells stand for everything beyond the ends.
    padded = jnp.pad(table, [(0, 0)] * (rank - 1) + [(1, 1)], mode="edge")
    heights = interpolate(padded[..., :-1], foot[: rank - 1])
    rises = interpolate(jnp.diff(padded), foot[: rank - 1])
    starts = np.arange(-1.0, nodes)
    far = 1e15
    edges = np.array([-far, *range(nodes), far])

    origin = position(foot[rank - 1], nodes)
    speed = gain * ((nodes - 1) / 2)
    # A control that moves the state by a millionth of a cell may as well move it by that much.
    least = 1e-6 / jnp.where(upper > lower, upper - lower, 1)
    speed = jnp.where(jnp.abs(speed) > least, speed, least)
    entry, leave = jnp.where(speed > 0, edges[:-1], edges[1:]), jnp.where(speed > 0, edges[1:], edges[:-1])
    left = jnp.maximum((entry - origin) * (1 / speed), lower)
    right = jnp.minimum((leave - origin) * (1 / speed), upper)

    tilt = slope + rises * (speed / 2)
    is_convex = curvature > 0
    vertex = -tilt * (1 / jnp.where(is_convex, curvature, 1))
    end = jnp.where(2 * tilt + curvature * (left + right) > 0, left, right)
    u = jnp.clip(jnp.where(is_convex, vertex, end), left, right)
    values = heights + rises * (origin - starts) + u * (2 * tilt + curvature * u)
    values = jnp.where(left <= right, values, jnp.inf)
    return jnp.min(values), u[jnp.argmin(values)][None]
