"""The stirred tank of Klatt and Engell, with the limits, cost and start of do-mpc's example."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxpod

from .families import Draw, mixtures

START, STEP = np.array([0.8, 0.5, 134.14, 130.0]), 0.005  # in mol/l, °C and hours
MOVE_WEIGHT = np.array([0.1 / 100**2, 1e-3 / 2000**2])


def rates(y: Any, u: Any, exp: Callable[[Any], Any]) -> list:
    """Give y' for two concentrations and two temperatures, under a feed and a cooling."""
    a, b, reactor, jacket = (y[i] for i in range(4))
    # The factors are inside the exponentials, which would otherwise underflow in float32.
    k = exp(np.log(1.287e12) - 9758.3 / (reactor + 273.15))
    side = exp(np.log(9.043e9) - 8560 / (reactor + 273.15)) * a**2
    heat = 866.88 * (jacket - reactor) / 10.01 - (4.2 * k * a - 11 * k * b - 41.85 * side)
    return [
        u[0] * (5.1 - a) - k * a - side,
        k * (a - b) - u[0] * b,
        heat / 2.8119 + u[0] * (130 - reactor),
        (u[1] + 866.88 * (reactor - jacket)) / 10,
    ]


def _f(y: jnp.ndarray, u: jnp.ndarray, t: jnp.ndarray) -> jnp.ndarray:
    return jnp.stack(rates(y, u, jnp.exp))


def tank(steps: int = 70) -> tuple[jaxpod.Problem, Draw]:
    """Its cost is do-mpc's sum over the steps, written as an integral."""
    model, output = jaxpod.general_model(np.zeros((4, 4)), _f, 2), np.eye(4)[[1]] / STEP**0.5
    cost = jaxpod.Quadratic(0, target=[0.6 / STEP**0.5], output=output, move_weight=MOVE_WEIGHT)
    controls = jaxpod.Interval([5, -8500], [100, 0], before=[5, 0])
    limits = jaxpod.Limits([0.1, 0.1, 50, 50], [2, 2, 140, 140])
    problem = jaxpod.Problem(model, START, steps * STEP, steps, controls, cost, limits=limits)
    return problem, mixtures(np.diag([0.3, 0.2, 4, 4]), START)
