"""The steady state that is best by a user's own running cost."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.compiling import compiled
from .._base.tree import Array
from .._models.model import Model
from .._objective.costs import Cost
from .search import HALVINGS, ITERATIONS, LOST, SteadySearch
from .tangent import NULL, Tangent, reciprocal, round_off

_BATCH = 8  # directions at a time, so that any number of them compiles once


def cheapest(
    search: SteadySearch, cost: Cost, start: np.ndarray, discount: float
) -> tuple[np.ndarray, Tangent] | None:
    """The lowest of the minima that lie downhill of zero and of the start.

    The model may hold a poor minimum where the cost alone has none, as at the foot of a pendulum,
    so the search first ignores it. A discount then moves the state to one that is stationary.
    """
    descent, best, least = _Descent(search, cost, start), None, np.inf
    levels = np.array([descent.level(start), descent.level(0 * start)])
    tie = round_off() * abs(levels[np.isfinite(levels)]).max(initial=0)
    # A cost may have no value at zero, nor a model a slope that leads anywhere.
    guesses = [(0 * start, True), (start, True), (start, False), (search.centred(start), False)]
    for guess, ignores_model in guesses:
        try:
            z = descent.minimum(guess, is_free=True) if ignores_model else guess
            z = descent.minimum(z, is_free=False)
            found = descent.discounted(z, discount)
            is_held = search.tangent(search.clipped(found[0])).is_steady
        except LOST:
            continue
        level = descent.level(z) if is_held else np.inf
        if found[1].is_steady and (best is None or level < least - tie):
            best, least = found, level
    return best


class _Descent(NamedTuple):
    search: SteadySearch
    cost: Cost
    start: np.ndarray

    def level(self, z: np.ndarray) -> float:
        return expanded(self.search.equations.model, self.cost, z, np.zeros((0, len(z))))[0]

    def minimum(self, z: np.ndarray, is_free: bool) -> np.ndarray:
        """Downhill from z: among all states if `is_free`, and otherwise among the steady ones."""
        z, tangent = self._placed(z, is_free)
        for _ in range(ITERATIONS):
            step = self._downhill(z, tangent, is_free)
            level, gradient, _ = expanded(self.search.equations.model, self.cost, z, step[None])
            is_inside = is_free or self.search.tangent(self.search.clipped(z)).is_steady
            for share in 0.5 ** np.arange(HALVINGS):
                if tangent.length(share * step) <= round_off() * tangent.length(z):
                    return z
                try:
                    trial = self._placed(z + share * step, is_free)
                except LOST:
                    continue
                # A step that gains much less than its slope promised may be in another valley.
                if self.level(trial[0]) < level + share * (gradient @ step) / 3 or not is_inside:
                    z, tangent = trial
                    break
            else:
                break
        return z

    def discounted(self, z: np.ndarray, discount: float) -> tuple[np.ndarray, Tangent]:
        """Follow a minimum as the discount rises. The multipliers start as its own."""
        tangent = self.search.tangent(z)
        for rate in np.unique(discount * np.array([0.1, 0.3, 0.6, 1])):
            first = self.search.tangent(z, rate)._replace(multipliers=tangent.multipliers)
            z, _ = self.search.within_domain(z, self._stationary(z, first), rate)
            z, tangent = self.search.newton(z, self._stationary, rate)
        return z, tangent

    def _stationary(self, z: np.ndarray, tangent: Tangent) -> np.ndarray:
        """Newton's step to where the cost is level along the tangent's tests, or on a bound."""
        count = len(tangent.tests)
        slope, bend = self._model(z, tangent, np.vstack([tangent.tests, tangent.along]), False)
        own, bend = bend[count:, count:], bend[:count, count:]
        step = -np.linalg.lstsq(bend, slope[:count], NULL)[0] @ tangent.along
        return self.search.bounded(z, step, _axes(own, tangent.along)[1])

    def _placed(self, z: np.ndarray, is_free: bool) -> tuple[np.ndarray, Tangent]:
        if is_free:
            return z, self.search.tangent(z)
        z, tangent = self.search.newton(z, lambda z, _: 0 * z)
        if not tangent.is_steady:
            raise FloatingPointError("No steady state is near.")
        return z, tangent

    def _model(
        self, z: np.ndarray, tangent: Tangent, rows: np.ndarray, is_free: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cost's slopes and curvature along `rows`, with that of the steady states' surface."""
        model = self.search.equations.model
        gradient = expanded(model, self.cost, z, rows[:0])[1]
        weights = None if is_free else tangent.multipliers @ (tangent.frame @ gradient)
        slope, bend = rows @ gradient, expanded(model, self.cost, z, rows, weights)[2]
        if not np.isfinite(bend).all():
            raise FloatingPointError("The cost's curvature is not finite.")
        return slope, bend

    def _downhill(self, z: np.ndarray, tangent: Tangent, is_free: bool) -> np.ndarray:
        """Newton's step with every curvature taken as positive, and a push off any ridge."""
        rows = tangent.frame if is_free else tangent.along
        slope, bend = self._model(z, tangent, rows, is_free)
        signs, axes = _axes(bend, np.eye(len(rows)))
        moves = -axes @ slope
        # No curvature says how far to go, so one unit is tried; but not with nothing to stop it.
        lengths = np.array([tangent.length(each) for each in axes @ rows])
        moves[signs == 0] = 0 if is_free else np.clip(moves * lengths, -1, 1)[signs == 0]
        moves[signs == 0] *= reciprocal(lengths)[signs == 0]
        if (signs < 0).any():
            ridge, scale = int(signs.argmin()), reciprocal(tangent.units)
            # From the very top both ways are as good, and the start's side is the nearer.
            side = (axes[ridge] @ rows * scale) @ ((self.start - z) * scale)
            push = np.sqrt(abs(self.level(z))) or 1 / lengths[ridge]
            if abs(moves[ridge]) <= round_off() ** 0.5 * push:
                moves[ridge] = np.copysign(push, side)
        step = moves @ axes @ rows
        return step if is_free else self.search.bounded(z, step, axes @ rows)


def _axes(bend: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sign of each principal curvature, and its direction, scaled to a curvature of one."""
    largest = abs(bend).max(initial=0) or 1.0
    scale = np.sqrt(np.maximum(abs(bend.diagonal()), NULL**2 * largest))
    scale[bend.diagonal() == 0] = largest**0.5
    values, vectors = np.linalg.eigh((bend + bend.T) / 2 / np.outer(scale, scale))
    signs = np.sign(values) * (abs(values) > round_off())
    return signs, (vectors / np.sqrt(np.maximum(abs(values), round_off()))).T / scale @ rows


def expanded(
    model: Model, cost: Cost, z: np.ndarray, rows: np.ndarray, weights: np.ndarray | None = None
) -> tuple[float, np.ndarray, np.ndarray]:
    """The cost at z, its gradient, and between `rows` the curvature of the cost + weights · f."""
    lengths = abs(rows).max(axis=1, initial=0)  # Their squares might overflow float32.
    padded = np.pad(rows * reciprocal(lengths)[:, None], ((0, _BATCH - len(rows) % _BATCH), (0, 0)))
    weights = np.zeros(model.size) if weights is None else weights
    parts = [
        jax.device_get(_derivatives(model, cost, z, batch, weights))
        for batch in padded.reshape(-1, _BATCH, len(z))
    ]
    bent = np.vstack([each[2] for each in parts])[: len(rows)] * lengths[:, None]
    return float(parts[0][0]), np.asarray(parts[0][1], float), rows @ bent.T


@compiled()
def _derivatives(model: Model, cost: Cost, z: Array, rows: Array, weights: Array) -> tuple:
    def running(z: Array) -> Array:
        return cost.running(z[: model.size], z[model.size :], jnp.zeros(()))

    def forced(z: Array) -> Array:
        assert model._f is not None
        return weights @ model._f(z[: model.size], z[model.size :], jnp.zeros(()))

    def bent(function: Callable[[Array], Array]) -> Array:
        return jax.vmap(lambda row: jax.jvp(jax.grad(function), (z,), (row,))[1])(rows)

    level, gradient = jax.value_and_grad(running)(z)
    curved = 0 if model._f is None else jnp.nan_to_num(bent(forced), posinf=0, neginf=0)
    return level, jnp.nan_to_num(gradient), bent(running) + curved
