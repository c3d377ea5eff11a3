"""CasADi's lookup tables, linear or smooth, as B-splines in any number of dimensions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.tree import Array
from .scalar import Flat, untranslatable


class LookupTable(NamedTuple):
    knots: list[np.ndarray]  # along each axis
    degrees: list[int]
    coefficients: np.ndarray  # with the outputs' axis last
    extrapolates: bool  # Otherwise it is zero beyond the knots.

    def at(self, point: Array) -> Array:
        found: Array = jnp.asarray(self.coefficients)
        for x, knots, degree in zip(point, self.knots, self.degrees, strict=True):
            first = jnp.sum(x >= knots[degree + 1 : -degree - 1])
            near = jax.lax.dynamic_slice_in_dim(jnp.asarray(knots), first + 1, 2 * degree)
            found = _de_boor(x, near, jax.lax.dynamic_slice_in_dim(found, first, degree + 1))
            found = jnp.where(self.extrapolates | (knots[0] <= x) & (x <= knots[-1]), found, 0)
        return found


def linear_table(function: Any) -> Flat:
    offsets, grid, values = (
        _vectors(function, f"Interpolant::{name}")[0] for name in ("offset", "grid", "values")
    )
    knots = [np.pad(each, 1, "edge") for each in np.split(grid, offsets[1:-1])]
    return _table(function, knots, [1] * len(knots), values, True)


def spline_table(function: Any) -> Flat:
    """Read a function that is one B-spline. Its derivatives lie between its knots and values."""
    offsets, knots, degrees = (
        _vectors(function, f"BSplineCommon::{name}")[0] for name in ("offset", "knots", "degree")
    )
    values = _vectors(function, "BSpline::coeffs")[-1]
    return _table(function, np.split(knots, offsets[1:-1]), degrees.tolist(), values, False)


def _table(function: Any, knots: list, degrees: list, values: Any, extrapolates: bool) -> Flat:
    """Compare it with the function, in case another release of CasADi orders its numbers anew."""
    shape = [len(each) - degree - 1 for each, degree in zip(knots, degrees, strict=True)]
    coefficients = np.moveaxis(values.reshape(-1, *shape, order="F"), 0, -1)
    table = LookupTable(knots, degrees, coefficients, extrapolates).at
    point = np.array([0.618 * each[0] + 0.382 * each[-1] for each in knots])
    with jax.core.eval_context(), jax.enable_x64(True):
        if not np.allclose(table(point), function(point).nonzeros(), 0, 1e-6 * abs(values).max()):
            raise _unreadable(function)
    return table


def _de_boor(x: Array, knots: Array, rows: Array) -> Array:
    degree = len(rows) - 1
    for level in range(degree):
        left, right = knots[level:degree], knots[degree : 2 * degree - level]
        shares = ((x - left) / (right - left)).reshape(-1, *[1] * (rows.ndim - 1))
        rows = rows[:-1] + shares * (rows[1:] - rows[:-1])
    return rows[0]


def _vectors(function: Any, label: str) -> list[np.ndarray]:
    """Read the vectors of this label from a serialisation, since CasADi shows them nowhere else.

    Each byte is two letters. A label is followed by "VJ", the length, and then tagged numbers.
    """
    if function.n_in() > 1:
        raise untranslatable(f"parametric table {function.name()}", "Give it fixed numbers")
    letters = np.frombuffer(function.serialize({"debug": True}).encode(), np.uint8) - ord("a")
    _, *found = (letters[::2] + 16 * letters[1::2]).tobytes().split(f"{label}VJ".encode())
    if not found:
        raise _unreadable(function)

    def vector(rest: bytes) -> np.ndarray:
        entry = [("tag", "S1"), ("value", "<f8" if rest[8:9] == b"d" else "<i8")]
        return np.frombuffer(rest, entry, int.from_bytes(rest[:8], "little"), 8)["value"].copy()

    return list(map(vector, found))


def _unreadable(function: Any) -> ValueError:
    return untranslatable(f"table {function.name()}, as this release of CasADi keeps it")
