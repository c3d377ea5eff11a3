"""Problems with limits on their outputs and rates, and problems with parameters."""

import dataclasses

import jax.numpy as jnp
import numpy as np

import jaxpod
from jaxpod import Interval, Limits, Problem, Quadratic, cases

from . import families
from .families import Draw, mixtures


def _radiating(y: jnp.ndarray) -> jnp.ndarray:
    return -0.5 * y**4


def _heating(y: jnp.ndarray, u: jnp.ndarray, t: jnp.ndarray) -> jnp.ndarray:
    return jnp.mean((y - 1) ** 2) + 1e-4 * jnp.sum((u - 3) ** 2)


def furnace(rate: float = np.inf, cells: int = 40) -> tuple[Problem, Draw]:
    """A radiating rod with two heaters, to be brought to 1 with no cell passing 1.1."""
    x, differences = (np.arange(cells) + 0.5) / cells, np.diff(np.eye(cells), axis=0)
    A = -0.05 * cells**2 * differences.T @ differences
    B = np.transpose([(x > 0.1) & (x < 0.25), (x > 0.6) & (x < 0.8)])
    model = jaxpod.semilinear_model(A, B, _radiating, weight=np.eye(cells) / cells)
    controls, cost = Interval(0, 6, rate=rate), jaxpod.Cost(_heating)
    k = np.arange(4)[:, None]
    draw = mixtures(0.25 * np.cos(np.pi * k * x) / (1 + k), 0.4)
    return Problem(model, 0.4, 3.0, 60, controls, cost, limits=Limits(upper=1.1)), draw


def slow_bistable() -> tuple[Problem, Draw]:
    problem, draw = families.build("bistable")
    return dataclasses.replace(problem, controls=Interval(-4, 4, rate=1)), draw


def slow_wave() -> tuple[Problem, Draw]:
    """The chain of springs, whose actuators are slow and may not drive their masses too fast."""
    problem, draw = families.wave()
    limits = Limits(-0.85, 0.85, np.eye(30)[[17, 26]])
    controls = Interval(-8, 8, rate=30)
    return dataclasses.replace(problem, controls=controls, limits=limits), lambda *a: 0.7 * draw(*a)


def _bicycle(y: jnp.ndarray, u: jnp.ndarray, t: jnp.ndarray) -> jnp.ndarray:
    return 10 * jnp.stack([y[1], u[0] / 2.8])


def _squares(y: jnp.ndarray, u: jnp.ndarray, t: jnp.ndarray) -> jnp.ndarray:
    return y @ y + u @ u


def lane_keeping(infinite: bool) -> tuple[Problem, Draw]:
    """A car's offset and heading, with a wheel that turns at five degrees a second."""
    model = jaxpod.general_model(np.zeros((2, 2)), _bicycle, 1)
    controls = Interval(-0.6, 0.6, rate=np.radians(5))
    problem = Problem(model, [1.0, 0], 5.0, 50, controls, jaxpod.Cost(_squares), infinite=infinite)
    return problem, mixtures(np.diag([1.5, 0.05]))


LIMITED = {
    "furnace": furnace,
    "slow furnace": lambda: furnace(10.0),
    "slow bistable": slow_bistable,
    "slow wave": slow_wave,
    "steering": lambda: lane_keeping(False),
    "steering, infinite": lambda: lane_keeping(True),
}


def varied_bistable() -> tuple:
    """bistable with its diffusion, growth, heater's gain and control weight unknown."""
    parts, draw = cases.problem("bistable").model.matrices(), families.build("bistable")[1]

    def make(p: jnp.ndarray) -> Problem:
        A, B, weight = p[0] / 0.2 * parts["A"], p[2] * parts["B"], parts["weight"]
        model = jaxpod.semilinear_model(A, B, lambda y: p[1] * y - y**3, weight=weight)
        return Problem(model, 1.0, 3.0, 60, Interval(-4, 4), Quadratic(p[3]))

    return make, draw, np.array([[0.1, 0.3, 0.5, 0.03], [0.4, 1.7, 2, 0.3]])


def varied_channel() -> tuple:
    """Pulses in a channel, with the flow's speed and the actuator's place unknown."""

    def make(p: jnp.ndarray) -> Problem:
        def actuator(x: np.ndarray) -> jnp.ndarray:
            return 4 * jnp.exp(-(((x - p[1]) / 0.3) ** 2))

        model = jaxpod.advection_diffusion((-1, 4), 0.1, 0.05, p[0], actuator=actuator)
        return Problem(model, 0.0, 3.0, 75, Interval(-0.4, 0.4))

    return make, families.build("pulses")[1], np.array([[0.6, 1.0], [1.4, 2.0]])


VARIED = {"varied bistable": varied_bistable, "varied channel": varied_channel}
