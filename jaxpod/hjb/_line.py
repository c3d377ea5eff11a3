"""The minimum over one input that moves the state along the table's last axis.

Along that axis the interpolant is piecewise linear, so on each cell the objective is a parabola
whose minimum is known. A few secant steps find the right cell, in place of a scan of candidates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.tree import Array
from .._objective.controls import Interval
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
    """Minimise 2 slope u + curvature u² + table(foot + gain u e_last) over scalar u.

    It makes `probes` probes of the table, and at least three.
    """
    rank, nodes = table.ndim, table.shape[-1]
    lower, upper = box.lower[0], box.upper[0]
    origin, speed = position(foot[rank - 1], nodes), gain * ((nodes - 1) / 2)
    # With no curvature the vertex is at infinity, and so at an end.
    curvature = jnp.maximum(curvature, jnp.finfo(table.dtype).tiny)
    reach = 1 / jnp.where(speed == 0, 1, speed)

    def cell_of(u: Array) -> Array:
        """Two flat cells, numbered 0 and `nodes`, stand for everything beyond the table's ends."""
        return jnp.floor(clip(origin + 1 + speed * u, 0, nodes))

    def probe(u: Array, nearest: bool = False) -> _Probe:
        cell = cell_of(u)
        ends = (clip(cell + side, 0, nodes - 1) for side in (-1, 0))
        return _Probe(u, *(interpolate(table, foot[: rank - 1], end, nearest) for end in ends))

    def half_slope(at: _Probe) -> Array:
        return slope + curvature * at.u + (at.high - at.low) * (speed / 2)

    def least_on_cell(at: _Probe) -> tuple[Array, Array]:
        cell = cell_of(at.u)
        vertex = clip(at.u - half_slope(at) * (1 / curvature), lower, upper)
        share = origin + 1 - cell + speed * vertex
        inside = clip(share, jnp.where(cell > 0, 0, share), jnp.where(cell < nodes, 1, share))
        u = vertex + (inside - share) * reach
        return at.low + inside * (at.high - at.low) + u * (2 * slope + curvature * u), u

    def secant(at: _Probe, before: _Probe) -> Array:
        is_secant = cell_of(at.u) != cell_of(before.u)
        bend = (half_slope(at) - half_slope(before)) / jnp.where(is_secant, at.u - before.u, 1)
        bend = jnp.where(is_secant & (bend > curvature / 2), bend, curvature)
        return clip(at.u - half_slope(at) / bend, lower, upper)

    def refine(_: Array, state: tuple) -> tuple:
        before, at, best = state
        after = probe(secant(at, before))
        return at, after, better(best, least_on_cell(after))

    # The first probe only points the way, and the nearest line of nodes does for that.
    first = probe(clip(-slope * (1 / curvature), lower, upper), nearest=True)
    second = probe(clip(first.u - half_slope(first) * (1 / curvature), lower, upper))
    third = probe(secant(second, first))
    value, u = better(least_on_cell(second), least_on_cell(third))
    if probes > 3:
        value, u = jax.lax.fori_loop(3, probes, refine, (second, third, (value, u)))[2]
    return value, clip(u, lower, upper)[None]
