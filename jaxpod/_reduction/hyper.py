"""Hyper-reduction: projected functions whose work does not depend on n.

Nothing is assumed of a user's function. Each cheap form is tried, and kept if it reproduces it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._base.compiling import compiled
from .._base.tree import Array, pytree, static, updated
from .._problem.matrices import Diagonal
from .pod import host_pod
from .subspace import Subspace

_EXACT = 1e3  # in units of the last place: a form that agrees this well is the function itself
_INTERPOLATED = 1e-4  # the share of f's largest singular value below which its modes are dropped
_MOST_MODES, _POINTS_A_MODE = 256, 4

Samples = tuple[np.ndarray, ...]  # coordinates, controls and times, a row each


@pytree
class Projected:
    """tests @ function(y, u, t) at y = centre + x · modes; with no tests, the function itself."""

    function: Callable[..., Array]
    centre: Array
    modes: Array
    tests: Array | None
    inputs: int | None = static(default=None)  # m, once the function is known to be quadratic

    def __call__(self, x: Array, *rest: Any) -> Array:
        value = self.function(self.centre + x @ self.modes, *rest)
        return value if self.tests is None else self.tests @ value


@pytree
class Polynomial:
    """A quadratic: zᵀ tensor z, with z = (1, x, u)."""

    tensor: Array  # (..., 1 + size + m, 1 + size + m)

    def __call__(self, x: Array, u: Array, t: Array) -> Array:
        z = jnp.concatenate([jnp.ones(1), x, u])
        if self.tensor.ndim == 2:
            return z @ self.tensor @ z
        # The same value and first derivative, but the tensor is applied once for all directions.
        fixed = jax.lax.stop_gradient(z)
        return self.tensor @ fixed @ (2 * z - fixed)


def projected(function: Callable[..., Array], space: Subspace, tests: Array | None) -> Callable:
    """A projection of a projection is made one, so that it costs no more than its own size."""
    if isinstance(function, Polynomial):
        tensor, inputs = (
            np.asarray(function.tensor),
            function.tensor.shape[-1] - 1 - len(space.centre),
        )
        lift = scipy.linalg.block_diag(1.0, space.modes, np.eye(inputs))
        lift[0, 1 : 1 + len(space.centre)] = space.centre
        tensor = lift @ tensor @ lift.T
        return Polynomial(tensor if tests is None else np.tensordot(tests, tensor, 1))
    if not isinstance(function, Projected):
        return Projected(function, space.centre, space.modes, tests)
    centre, modes = function.centre + space.centre @ function.modes, space.modes @ function.modes
    if tests is not None:
        assert function.tests is not None
        tests = tests @ function.tests
    return _cheaper(updated(function, centre=centre, modes=modes, tests=tests))


def hyper_reduced(whole: Callable[..., Array], samples: Samples) -> Callable[..., Array]:
    """By a few entries if the function is pointwise, by its tensor if quadratic, or as it is."""
    assert isinstance(whole, Projected)
    few = tuple(each[:: -(-len(each) // 8)] for each in samples)
    if whole.tests is not None and _is_pointwise(whole, few):
        return _interpolated(whole, samples)
    return _cheaper(updated(whole, inputs=few[1].shape[1] if _is_quadratic(whole, few) else None))


def _cheaper(whole: Projected) -> Callable[..., Array]:
    """A quadratic's tensor has size³ entries, where lifting and projecting take 2 n × size."""
    size, n = whole.modes.shape
    if whole.inputs is None or (whole.tests is not None and size**2 > 2 * n):
        return whole
    return Polynomial(np.asarray(_tensor(whole, np.zeros(whole.inputs)), float))


def _agree(first: Array, second: Array) -> bool:
    tolerance = _EXACT * np.finfo(np.asarray(first).dtype).eps
    return bool(np.abs(first - second).max() <= max(tolerance, 1e-9) * np.abs(first).max())


def _at_entries(whole: Projected, entries: np.ndarray | slice, tests: Array | None) -> Projected:
    return Projected(whole.function, whole.centre[entries], whole.modes[:, entries], tests)


def _is_pointwise(whole: Projected, samples: Samples) -> bool:
    """Whether the function gives the same entries when it is given only those."""
    entries = np.random.default_rng(0).permutation(len(whole.centre))[:97]
    try:
        part = np.asarray(_values(_at_entries(whole, entries, None), *samples))
    except Exception:  # It holds arrays of the full size, and may fail in any way without them.
        return False
    full = np.asarray(_values(_at_entries(whole, slice(None), None), *samples))[:, entries]
    return part.shape == full.shape and _agree(full, part)


def _interpolated(whole: Projected, samples: Samples) -> Projected:
    """DEIM by least squares, with entries drawn by their leverage in the function's own modes."""
    size, random = len(whole.centre), np.random.default_rng(0)
    values = np.nan_to_num(np.asarray(_values(_at_entries(whole, slice(None), None), *samples)))
    basis = host_pod(values, Diagonal(np.ones(size)), min(_MOST_MODES, len(values), size))
    modes = basis.modes[
        basis.singular_values[: len(basis.modes)] >= _INTERPOLATED * basis.singular_values[0]
    ]
    count = _POINTS_A_MODE * 32 * -(-len(modes) // 32)  # Rounded, so that it is seldom a new shape.
    if count >= size:
        return whole
    leverage = np.sum(modes**2, axis=0) / len(modes) + 0.2 / size
    entries = np.searchsorted(
        np.cumsum(leverage), leverage.sum() * (np.arange(count) + random.random(count)) / count
    ).clip(max=size - 1)
    assert whole.tests is not None
    weights = leverage[entries] ** -0.5
    return _at_entries(
        whole,
        entries,
        whole.tests @ modes.T @ np.linalg.pinv((modes[:, entries] * weights).T) * weights,
    )


def _is_quadratic(whole: Projected, samples: Samples) -> bool:
    """Then its third differences vanish, and it does not depend on time."""
    x, u, t = samples
    a, b, c, d = (
        np.asarray(_values(whole, s * x, s * u, np.roll(t, i)))
        for i, s in enumerate((-1.0, 0.0, 1.0, 2.0))
    )
    return _agree(d + 3 * b, a + 3 * c)


@compiled()
def _values(function: Projected, x: Array, u: Array, t: Array) -> Array:
    return jax.lax.map(lambda row: function(*row), (x, u, t), batch_size=8)


@compiled()
def _tensor(whole: Projected, u: Array) -> Array:
    def form(z: Array) -> Array:
        return whole(z[: len(whole.modes)], z[len(whole.modes) :], jnp.zeros(()))

    origin = jnp.concatenate([jnp.zeros(len(whole.modes)), u])
    slopes = jax.jacfwd(form)
    bends = jax.lax.map(lambda row: jax.jvp(slopes, (origin,), (row,))[1], jnp.eye(len(origin)))
    edge = jnp.concatenate([form(origin)[..., None], slopes(origin) / 2], axis=-1)
    tensor = jnp.pad(jnp.moveaxis(bends, 0, -1) / 2, [(0, 0)] * (bends.ndim - 2) + [(1, 0)] * 2)
    return tensor.at[..., 0, :].set(edge).at[..., :, 0].set(edge)
