"""The minimum over one input that moves the state along the table's last axis.

Along that axis the interpolant is piecewise linear, so on each cell the objective is a parabola
whose minimum is known. A few secant steps find the right cell, in place of a scan of candidates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.tree import Array
from .._problem.controls import Interval
from ._grid import Point, clip, interpolate, position
from ._search import better


class _Probe(NamedTuple):
    u: Array
    low: Array  # the table at the two ends of the cell that u leads to
    high: Array


def on_line(
    table: Array,
    foot: Point,
    gain: Array,
    slope: Array,
    curvature: Array,
    box: Interval,
    probes: int,
) -> tuple[Array, Array]:
    """Minimise 2 slope u + curvature u² + table(foot + gain u e_last) over scalar u."""
    rank, nodes = table.ndim, table.shape[-1]
    lower, upper = box.lower[0], box.upper[0]
    origin, speed = position(foot[rank - 1], nodes), gain * ((nodes - 1) / 2)
    # With no curvature the vertex is at infinity, and so at an end.
    curvature = jnp.maximum(curvature, jnp.finfo(table.dtype).tiny)
    reach = 1 / jnp.where(speed == 0, 1, speed)

    def cell_of(u: Array) -> Array:
        """Two flat cells, numbered 0 and `nodes`, stand for everything beyond the table's ends."""
        return jnp.floor(clip(origin + 1 + speed * u, 0, nodes))

    def probe(u: Array) -> _Probe:
        cell = cell_of(u)
        ends = (clip(cell + side, 0, nodes - 1) for side in (-1, 0))
        return _Probe(u, *(interpolate(table, foot[: rank - 1], end) for end in ends))

    def half_slope(at: _Probe) -> Array:
        return slope + curvature * at.u + (at.high - at.low) * (speed / 2)

    def least_on_cell(at: _Probe) -> tuple[Array, Array]:
        cell = cell_of(at.u)
        vertex = clip(at.u - half_slope(at) * (1 / curvature), lower, upper)
        share = origin + 1 - cell + speed * vertex
        inside = clip(share, jnp.where(cell > 0, 0, share), jnp.where(cell < nodes, 1, share))
        u = vertex + (inside - share) * reach
        return at.low + inside * (at.high - at.low) + u * (2 * slope + curvature * u), u

    def secant_step(count: Array, state: tuple) -> tuple:
        at, u_before, half_before, best = state
        half, moved = half_slope(at), at.u - u_before
        is_secant = (count > 1) & (cell_of(at.u) != cell_of(u_before))
        bend = (half - half_before) / jnp.where(is_secant, moved, 1)
        bend = jnp.where(is_secant & (bend > curvature / 2), bend, curvature)
        value, u = least_on_cell(at)
        best = better(best, (jnp.where(count > 0, value, jnp.inf), u))
        return probe(clip(at.u - half / bend, lower, upper)), at.u, half, best

    # A blank probe sends the first step to the minimum of the quadratic alone. It is made from
    # `slope` so that XLA has too little to start at once to wake a thread for a single state.
    zero = 0 * slope
    start = _Probe(zero, zero, zero), zero, zero, (zero + jnp.inf, zero)
    last, _, _, best = jax.lax.fori_loop(0, probes, secant_step, start)
    value, u = better(best, least_on_cell(last))
    return value, clip(u, lower, upper)[None]
