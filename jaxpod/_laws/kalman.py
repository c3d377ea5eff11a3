"""The extended Kalman filter in square-root form, on a reduced step that needs no model.

Equations are numbered as in docs/method.md.
"""

import jax
import jax.numpy as jnp

from .._base.tree import Array, Index, numpy_for, pytree, updated
from .._policies.guarded import Predictor

RANGE = 1.1  # of θ, whose samples span about ±1
OVERLOAD = 1e5  # times the readings to expect: a meter gives 9.9e37 when it is out of range
FURTHEST = 2  # The cap on κ in (13). Without it, doubt and process noise would inflate each other.


@pytree
class Belief:
    """A Gaussian with the covariance rootᵀ root, which no round-off can make indefinite."""

    mean: Array  # (size,)
    root: Array  # (size, size)


@pytree
class Fading:
    """The model's own share of the process noise, which vanishes at equilibrium: (13)."""

    shares: Array  # (size,): of the variance of each row of the noise
    departure: Array  # (1 + modes, modes): from (1, x) to a vector whose usual length is one

    def factors(self, belief: Belief) -> Array:
        """Give the factor of each row of the noise, for a state that is believed to be there."""
        modes = self.departure.shape[1]
        rows = jnp.concatenate([belief.mean[None], belief.root])[:, :modes] @ self.departure[1:]
        square = jnp.sum(rows.at[0].add(self.departure[0]) ** 2)
        distance = jnp.minimum(_root(square), FURTHEST)
        return _root(1 + self.shares * (distance**3 - 1))


@pytree
class Filter:
    """It estimates the reduced state x, then any parameters θ, then any constant disturbances d."""

    predictor: Predictor
    process: Array  # (size, size): a root of the covariance that a step adds
    output: Array  # (p, 1 + size): the readings to expect, from (1, x, θ, d)
    unmodelled: Array  # (p,): the variance that the modes leave in each
    prior: Belief
    residual: Array | None  # (rows, n): a root of the covariance of the state off the modes
    offsets: Array  # (m, len(d)): what the disturbances add to the inputs
    is_told: Array  # (len(θ),): which parameters are given, and not estimated
    fading: Fading | None
    displacement: Array  # (len(x), len(d)): how far the plant lies from x, to give its readings
    exposure: Array  # (excesses, len(x)): how far that takes it past each of a guard's limits

    def displaced(self, state: Array) -> Array:
        """Give the plant's departure from an estimate's x, which the model alone can hold."""
        return self.displacement @ state[len(state) - self.displacement.shape[1] :]

    def with_displacement(self, noise: Array) -> "Filter":
        """Explain the sensors' biases by the likeliest change of the state."""
        xp, (size, count) = numpy_for(self, noise), self.displacement.shape
        if not count:
            return self
        root, biases = self.prior.root[:size, :size], self.output[:, -count:]
        seen = self.output[:, 1 : 1 + size] @ root.T
        units = xp.sqrt(xp.sum(seen**2, axis=1) + noise**2 + 1e-30)[:, None]
        return updated(self, displacement=root.T @ xp.linalg.pinv(seen / units) @ (biases / units))

    def parts(self, state: Array) -> tuple[Array, Array, Array]:
        """Split an estimate into x, θ, and what d adds to the inputs."""
        size = self.predictor.linear.shape[-2]
        x, parameters, d = jnp.split(state, [size, size + len(self.is_told)])
        return x, parameters, self.offsets @ d

    def moved(self, k: Index, state: Array, u: Array) -> Array:
        x, parameters, offset = self.parts(state)
        return jnp.concatenate([self.predictor(k, x, u + offset, parameters), state[len(x) :]])

    def constrained(self, belief: Belief, told: Array) -> Belief:
        """Keep the parameters within their range, and set those that are given to `told`."""
        if not len(told):
            return belief
        own = slice(size := self.predictor.linear.shape[-2], size + len(told))
        parameters = jnp.where(self.is_told, told, jnp.clip(belief.mean[own], -RANGE, RANGE))
        return Belief(
            jnp.asarray(belief.mean).at[own].set(parameters),
            jnp.asarray(belief.root).at[:, own].multiply(~self.is_told[None]),
        )

    def overloads(self, noise: Array) -> Array:
        """Give for each sensor the size of a reading that is no measurement, but a fault."""
        xp, rows = numpy_for(self, noise), self.output[:, 1:]
        level = self.output[:, 0] + rows @ self.prior.mean
        spread = xp.vstack([self.prior.root, self.process]) @ rows.T
        return OVERLOAD * (abs(level) + abs(spread).sum(axis=0) + abs(noise))

    def corrected(self, belief: Belief, reading: Array, noise: Array) -> Belief:
        """Take in one sensor after another by Potter's update (11), but for missing readings."""

        reading = jnp.where(jnp.abs(reading) < self.overloads(noise), reading, jnp.nan)

        def correct(belief: Belief, sensor: tuple[Array, Array, Array]) -> tuple[Belief, None]:
            output, reading, variance = sensor
            seen = belief.root @ output[1:]
            total = seen @ seen + variance
            is_used = jnp.isfinite(reading) & (total > 0)
            total = jnp.where(is_used, total, 1)
            gain = is_used * (seen / total) @ belief.root
            surprise = jnp.where(is_used, reading, 0) - output[0] - output[1:] @ belief.mean
            root = belief.root - jnp.outer(seen, gain) / (1 + _root(variance / total))
            return Belief(belief.mean + gain * surprise, root), None

        return jax.lax.scan(correct, belief, (self.output, reading, noise**2 + self.unmodelled))[0]

    def advanced(self, belief: Belief, k: Array, u: Array) -> Belief:
        """Carry the belief over step k by (12)."""
        mean, change = jax.linearize(lambda state: self.moved(k, state, u), belief.mean)
        process = self.process
        if self.fading is not None:
            process = self.fading.factors(belief)[:, None] * process
        return Belief(mean, _triangle(jnp.concatenate([jax.vmap(change)(belief.root), process])))

    @property
    def steady_process_root(self) -> Array:
        """The root of the covariance that a step adds, once the state is known to be steady."""
        shares = 0 if self.fading is None else self.fading.shares[:, None]
        return (1 - shares) ** 0.5 * self.process


def _triangle(rows: Array) -> Array:
    """Return the R of a QR factorisation, by modified Gram-Schmidt.

    JAX's own has no derivative where the belief is certain in some direction.
    """

    def eliminate(columns: jax.Array, index: Array) -> tuple[jax.Array, Array]:
        length = _root(columns[index] @ columns[index])
        unit = columns[index] / jnp.where(length > 0, length, 1)
        row = jnp.where(jnp.arange(len(columns)) >= index, columns @ unit, 0)
        return columns - jnp.outer(row, unit), row

    return jax.lax.scan(eliminate, jnp.transpose(rows), jnp.arange(rows.shape[1]))[1]


def _root(square: Array) -> Array:
    """Take a square root whose derivative at zero is zero, and not NaN."""
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)
