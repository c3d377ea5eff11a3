"""A plant as a newcomer would state it, with its own integrator and SciPy's optimum.

Nothing here uses jaxpod.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

_FEASIBLE = 1e-4


@dataclasses.dataclass(frozen=True)
class Plant:
    """Minimise ∫ running(y, u) dt + terminal(y), where y' = dynamics(y, u).

    The functions use jax.numpy. Their constants are NumPy's, so that they suit either precision.
    """

    dynamics: Callable
    running: Callable
    start: Callable[[np.random.Generator], np.ndarray]
    lower: Sequence[float]
    upper: Sequence[float]
    horizon: float
    steps: int
    substeps: int  # of the classical Runge-Kutta method, in each step
    terminal: Callable | None = None
    excess: Callable | None = None  # at most zero after each step, in units of which 0.01 is small

    def starts(self, count: int, seed: int) -> np.ndarray:
        random = np.random.default_rng(seed)
        return np.array([self.start(random) for _ in range(count)], float)

    def closed_loop(self, law: Callable, y: np.ndarray) -> tuple[float, float, np.ndarray]:
        """Give the cost, the worst excess and the controls of u = law(y, t)."""
        start, controls = y, []
        for k in range(self.steps):
            controls.append(np.asarray(law(y, k * self.horizon / self.steps), float))
            with jax.enable_x64(True):
                y = np.asarray(self._compiled[0](y, controls[-1])[0])
        return *self.open_loop(start, np.array(controls)), np.array(controls)

    def open_loop(self, y: np.ndarray, controls: np.ndarray) -> tuple[float, float]:
        """Give the cost and the worst excess of some controls, shape (steps, m)."""
        with jax.enable_x64(True):
            cost, excesses = self._compiled[1](controls, y)
        return float(cost), float(np.max(np.asarray(excesses), initial=0))

    def guesses(self) -> np.ndarray:
        """Make three plans that no law has chosen: the middle of the bounds, and two at random."""
        shares = np.random.default_rng(0).uniform(0.15, 0.85, (3, self.steps, len(self.lower)))
        shares[0] = 0.5
        return self.lower + shares * np.subtract(self.upper, self.lower)

    def optimum(self, y: np.ndarray, guess: np.ndarray) -> float:
        """Give the cost at which SciPy ends from a guess, or infinity if that passes a limit."""
        _, run, gradient, jacobian = self._compiled
        width = np.resize(np.subtract(self.upper, self.lower), guess.size)
        unit = abs(np.nan_to_num(self.open_loop(y, guess)[0], nan=1, posinf=1)) or 1.0

        def controls(shares: np.ndarray) -> np.ndarray:
            return self.lower + (shares * width).reshape(guess.shape)

        def objective(shares: np.ndarray) -> tuple[float, np.ndarray]:
            cost, slopes = jax.device_get(gradient(controls(shares), y))
            is_finite = np.isfinite(cost + slopes.sum())
            return (cost / unit, slopes.ravel() * width / unit) if is_finite else (1e6, 0 * width)

        room = {
            "type": "ineq",
            "fun": lambda shares: -np.asarray(run(controls(shares), y)[1]),
            "jac": lambda shares: (
                -np.asarray(jacobian(controls(shares), y)).reshape(-1, len(width)) * width
            ),
        }
        method = {"method": "SLSQP", "constraints": room} if self.excess else {"method": "L-BFGS-B"}
        first, options = (guess - self.lower).ravel() / width, {"maxiter": 300}
        with jax.enable_x64(True):
            found = scipy.optimize.minimize(
                objective,
                first,
                jac=True,
                bounds=[(0, 1)] * len(first),
                tol=1e-10,
                options=options,
                **method,
            )
        cost, excess = self.open_loop(y, controls(found.x))
        return cost if np.isfinite(cost) and excess < _FEASIBLE else np.inf

    def step(self, y: jax.Array, u: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        """Give the next state, with the step's cost and the excesses at its end."""
        h = self.horizon / self.steps / self.substeps

        def rate(z: jax.Array) -> jax.Array:
            return jnp.append(self.dynamics(z[:-1], u), self.running(z[:-1], u))

        def substep(z: jax.Array, _: None) -> tuple[jax.Array, None]:
            a = rate(z)
            b = rate(z + h / 2 * a)
            c = rate(z + h / 2 * b)
            return z + h / 6 * (a + 2 * b + 2 * c + rate(z + h * c)), None

        z = jax.lax.scan(substep, jnp.append(y, 0), length=self.substeps)[0]
        return z[:-1], (z[-1], self.excess(z[:-1]) if self.excess else jnp.zeros(0))

    def _run(self, controls: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        y, (costs, excesses) = jax.lax.scan(self.step, y, controls)
        return costs.sum() + (self.terminal(y) if self.terminal else 0), excesses.ravel()

    @functools.cached_property
    def _compiled(self) -> list[Callable]:
        gradient = jax.value_and_grad(lambda *at: self._run(*at)[0])
        jacobian = jax.jacfwd(lambda *at: self._run(*at)[1])
        return [jax.jit(each) for each in (self.step, self._run, gradient, jacobian)]
