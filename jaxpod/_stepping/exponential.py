"""A dense model's exact responses to a constant, a ramp and a parabola, over doubling times."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.compiling import precisely
from .._base.tree import Array, Scalar, cached_arrays, is_traced
from .._models.inverses import ordinary
from .._models.model import Model

GAMMA = 1 - 0.5**0.5  # of the L-stable scheme of second order
_DOUBLINGS = 14  # from that scheme's tiny step, they leave an error below float32's
_KEPT = 4  # models and steps: a solve asks for the same two or three a dozen times


def flows_of(model: Model, h: Scalar, count: int) -> Array:
    """s φₖ(s E⁻¹A) E⁻¹ for s = h, 2h, 4h and so on, shape (count, 1 or 3, n, n)."""
    orders = 1 if model._f is None else 3
    mass, A, S = ordinary(model)
    if is_traced(A, mass, h):
        flows = _flows(A, mass, h, count, orders, jnp)
    else:
        keys = (np.asarray(each, float).tobytes() for each in (A, mass))
        flows = _remembered(*keys, model.size, float(h), count, orders)
    return flows if S is None else flows @ S[None, None]


@cached_arrays(_KEPT)
def _remembered(A: bytes, mass: bytes, size: int, h: float, count: int, orders: int) -> Array:
    square = (np.frombuffer(each).reshape(size, size) for each in (A, mass))
    with np.errstate(all="ignore"):  # An overflow is reported as a blow-up, by the run.
        return _flows(next(square), next(square), h, count, orders, np)


@precisely
def _flows(A: Any, mass: Any, h: Scalar, count: int, orders: int, xp: Any) -> Array:
    """Doubled up from a tiny L-stable step. Unlike `expm`, no stiffness defeats that."""
    A, tiny = xp.asarray(A, float), h / 2**_DOUBLINGS
    inverse = _flushed(tiny * xp.linalg.inv(xp.asarray(mass, float) - GAMMA * tiny * A))
    constant = _flushed(inverse + GAMMA * (1 - GAMMA) * inverse @ A @ inverse)
    shares = np.array([1, 1 / 2, 1 / 4])[:orders, None, None]
    carried = np.array([[2, 0, 0], [1, 2, 0], [1 / 2, 1, 2]])[:orders, :orders]

    def double(state: tuple[Array, Array], _: None = None) -> tuple[tuple[Array, Array], Array]:
        change, flow = state  # The change is exp(s E⁻¹A) − I.
        flow = _flushed(shares * (xp.tensordot(carried, flow, 1) + change[None] @ flow))
        return (_flushed(2 * change + change @ change), flow), flow

    state = constant @ A, xp.stack([constant, constant / 2, constant / 6][:orders])
    if xp is jnp:
        return jax.lax.scan(double, state, length=_DOUBLINGS + count - 1)[1][-count:]
    flows: list[Array] = []
    for _ in range(_DOUBLINGS + count - 1):
        state, flow = double(state)
        flows = [*flows, flow][-count:]
    return np.stack(flows)


def _flushed(matrix: Array) -> Array:
    """Without entries whose products are subnormal, which slow NumPy tenfold. XLA flushes them."""
    if isinstance(matrix, np.ndarray):
        matrix[abs(matrix) < np.finfo(float).tiny ** 0.4] = 0
    return matrix
