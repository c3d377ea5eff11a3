"""The steady states near a point z = (y, u), to first order, whatever the units.

Each unknown is measured against how far the inputs move it, and each equation against its own
terms. A change of units changes neither ratio, so what counts as round-off does not depend on them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._base.compiling import compiled
from .._base.tree import Array
from .._models.linear_part import is_split
from .._models.model import Model
from .._operators import matrices
from .._stepping.expansion import slopes

NULL = 1e-11  # in these units, a singular value or an entry below this is round-off
_PATIENCE = 100  # horizons, over which an input's effect is summed: an integrator's has no limit
_KRYLOV_BLOCKS = 24


class Tangent(NamedTuple):
    """Every direction is a row in z."""

    units: np.ndarray  # (n + m,): zero for an unknown that nothing moves
    frame: np.ndarray  # the directions that were considered, each of length one in those units
    onto: np.ndarray  # the shortest step to a steady state
    along: np.ndarray  # the directions that keep it steady
    tests: np.ndarray  # those along which the best one is stationary, under a discount
    multipliers: np.ndarray  # from a cost's slopes along `frame` to f's weights in the Lagrangian
    rate: np.ndarray  # E y' at z
    noise: np.ndarray  # the round-off in that

    @property
    def is_steady(self) -> bool:
        return bool((abs(self.rate) <= self.noise).all())

    def length(self, z: np.ndarray) -> float:
        return float(abs(z * reciprocal(self.units)).max())


class Equations:
    """A model's rate E y' on the host. A sampled model's rate is its change over a step."""

    def __init__(self, model: Model, horizon: float) -> None:
        self.model, self.size, self.mass = model, model.size, matrices.to_host(model._mass)
        self.per = 1.0 if model.dt is None else float(model.dt)
        A = matrices.to_host(model._A)
        self.A = A if model.dt is None else (A - self.mass) / self.per
        self.B = np.asarray(model._B, float) / self.per
        self.drift = 0.0 if model._drift is None else np.asarray(model._drift, float) / self.per
        self.shift = 1 / (_PATIENCE * horizon)
        shifted = self.A - self.shift * self.mass
        self.factors: Any = matrices.lu(shifted) if model._is_sparse else None

    def tangent(self, z: np.ndarray, input_units: np.ndarray, discount: float = 0.0) -> Tangent:
        """Raises `FloatingPointError` where f or its derivative is not finite."""
        size, force = self.size, self._forces(z, np.zeros((0, len(z))))[0]
        rate = self.A @ z[:size] + self.B @ z[size:] + self.drift + force
        framed = self._dense_frame if self.factors is None else self._sparse_frame
        units, frame, slopes, balance = framed(z, rate, np.maximum(input_units, abs(z[size:])))
        inverse, along = adjoint, tests = _solved(slopes.T, balance)
        if discount:
            adjoint, tests = _solved(slopes.T - discount * self.mass @ frame[:, :size].T, balance)
        sizes = units * abs(z * reciprocal(units)).max()
        exact = abs(self.A) @ sizes[:size] + abs(self.B) @ sizes[size:]
        # f may be a difference of large terms, which its slopes reveal.
        bends = slopes - self._linear_slopes(frame)
        shares = abs(frame * reciprocal(units) @ (z * reciprocal(units)))
        rough = abs(force) + shares @ abs(bends) + abs(self.B) @ abs(z[size:]) + abs(self.drift)
        rough += is_split(self.model._f) * (abs(self.A) @ abs(z[:size]))
        noise = NULL * (exact + abs(bends).sum(axis=0) * shares.max()) + round_off() * rough
        onto, multipliers = -inverse @ rate @ frame, -adjoint.T / self.per
        return Tangent(units, frame, onto, along @ frame, tests @ frame, multipliers, rate, noise)

    def _dense_frame(self, z: np.ndarray, rate: np.ndarray, input_units: np.ndarray) -> tuple:
        size, slopes = self.size, self._slopes(z, np.eye(len(z)))
        # The shift is complex, so that it meets no real eigenvalue.
        gains = abs(np.linalg.inv(slopes[:size].T - self.shift * np.exp(1j) * self.mass))
        held = self.shift * abs(self.mass) @ abs(z[:size])
        pushes = input_units @ abs(slopes[size:]) + abs(rate) + held
        units = np.append(abs(z[:size]) + gains @ pushes, input_units)
        slopes = units[:, None] * slopes
        return units, np.diag(units), slopes, np.diag(reciprocal(abs(slopes).max(axis=0)))

    def _sparse_frame(self, z: np.ndarray, rate: np.ndarray, input_units: np.ndarray) -> tuple:
        """The inputs, and a Krylov space of what they and the rate do to the state."""
        size, solve = self.size, self.factors.solve
        inputs = np.pad(np.diag(input_units), ((0, 0), (size, 0)))
        slopes = [self._slopes(z, inputs)]
        block = solve(np.vstack([slopes[0], rate]).T).T
        reach = abs(z[:size]) + abs(block).sum(axis=0)
        # Where a response passes through zero, its neighbours say how large it is.
        reach = (abs(self.A) @ reach) * reciprocal(abs(self.A.diagonal())) + reach
        units = np.append(np.maximum(reach, NULL**0.5 * np.median(reach)), input_units)
        basis, scale = np.zeros((0, size)), reciprocal(units[:size])
        for _ in range(_KRYLOV_BLOCKS):
            block = block * scale
            block *= reciprocal(np.linalg.norm(block, axis=1))[:, None]
            for _ in range(2):
                block -= block @ basis.T @ basis
            _, values, block = np.linalg.svd(block, full_matrices=False)
            if not len(block := block[values > round_off()]):
                break
            basis = np.vstack([basis, block])
            slopes.append(self._slopes(z, np.pad(block * units[:size], ((0, 0), (0, len(inputs))))))
            block = solve(slopes[-1].T).T
        frame = np.vstack([inputs, np.pad(basis * units[:size], ((0, 0), (0, len(inputs))))])
        return units, frame, np.vstack(slopes), solve((basis * scale).T, "T").T

    def _slopes(self, z: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The rate's change along each row."""
        return self._linear_slopes(rows) + self._forces(z, rows)[1:]

    def _linear_slopes(self, rows: np.ndarray) -> np.ndarray:
        return (self.A @ rows[:, : self.size].T).T + rows[:, self.size :] @ self.B.T

    def _forces(self, z: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """f, and then its change along each row."""
        if self.model._f is None:
            return np.zeros((1 + len(rows), self.size))
        # One shape for each model, so that this compiles once.
        count = len(z) if self.factors is None else self.model.inputs + 1
        padded = np.pad(rows, ((0, count - len(rows)), (0, 0)))
        forces = np.asarray(_forces(self.model, z, padded), float)[: 1 + len(rows)]
        if not np.isfinite(forces).all():
            raise FloatingPointError("f or its derivative is not finite.")
        return forces / self.per


def round_off() -> float:
    """The relative error that is allowed in what JAX computes."""
    return max(100 * float(jnp.finfo(jnp.result_type(float)).eps), 1e-8)


def reciprocal(values: np.ndarray) -> np.ndarray:
    """One over each positive value, and zero for the rest."""
    return np.divide(1.0, values, np.zeros(values.shape), where=values > np.finfo(float).tiny)


def split(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As orthonormal rows: what a matrix with entries of order one sees, and what it does not."""
    *_, right, rank = _svd(np.asarray(np.linalg.qr(matrix, mode="r")))
    return right[:rank], _flushed(right[rank:])


def _solved(matrix: np.ndarray, balance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A pseudo-inverse, and the null space as rows, of equations that `balance` makes alike."""
    left, values, right, rank = _svd(balance @ matrix)
    return (right[:rank].T / values[:rank]) @ left[:, :rank].T @ balance, _flushed(right[rank:])


def _svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    left, values, right = np.linalg.svd(matrix)
    return left, values, right, int(np.sum(values > NULL))


def _flushed(rows: np.ndarray) -> np.ndarray:
    """Without the noise of an SVD, which a large weight would make count."""
    return np.where(abs(rows) > 100 * np.finfo(float).eps, rows, 0)


@compiled()
def _forces(model: Model, z: Array, rows: Array) -> Array:
    def force(z: Array) -> Array:
        assert model._f is not None
        return model._f(z[: model.size], z[model.size :], jnp.zeros(()))

    return jnp.vstack(slopes(force, z, rows))
