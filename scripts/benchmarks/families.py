"""Families of starts that differ in kind from the named ones. None is tuned for."""

import dataclasses
from collections.abc import Callable

import finite_elements
import jax.numpy as jnp
import numpy as np

import jaxpod
from jaxpod import Interval, Problem, Quadratic, cases

Draw = Callable[[int, np.random.Generator], np.ndarray]


def mixtures(shapes: np.ndarray, centre: np.ndarray | float = 0.0) -> Draw:
    return lambda count, random: centre + random.uniform(-1, 1, (count, len(shapes))) @ shapes


def spot(middle: float | tuple, width: float, height: float) -> Callable[..., np.ndarray]:
    def shape(*x: np.ndarray) -> np.ndarray:
        squares = sum((a - b) ** 2 for a, b in zip(x, np.atleast_1d(middle), strict=True))
        return height * np.exp(-squares / width**2)

    return shape


def _stiffening(y: jnp.ndarray) -> jnp.ndarray:
    positions = y[: len(y) // 2]
    return jnp.concatenate([0 * positions, -4 * positions**3])


def wave() -> tuple[Problem, Draw]:
    """A lightly damped chain of 15 stiffening springs, in its linear energy."""
    K, eye = 40 * (2 * np.eye(15) - np.eye(15, k=1) - np.eye(15, k=-1)), np.eye(15)
    A, energy = np.block([[0 * eye, eye], [-K, -0.005 * K]]), np.block([[K, 0 * K], [0 * K, eye]])
    model = jaxpod.semilinear_model(A, np.eye(30)[:, [17, 26]], _stiffening, weight=energy / 15)
    k = np.arange(1, 5)[:, None]
    shapes = np.pad(np.sin(np.pi * k * np.arange(1, 16) / 16) / k, ((0, 0), (0, 15)))
    return Problem(model, shapes[0], 6.0, 80, Interval(-3, 3), Quadratic(0.01)), mixtures(shapes)


def allen_cahn_plate(cells: int = 16) -> tuple[Problem, Draw]:
    """Allen-Cahn on the unit square, with two heaters."""
    heaters = [spot((0.3, 0.35), 0.25, 2), spot((0.7, 0.65), 0.25, 2)]
    model = jaxpod.allen_cahn(((0, 1), (0, 1)), 1 / cells, 0.1, actuator=heaters)
    x, y = np.pi * model.nodes
    shapes = np.array(
        [np.cos(i * x) * np.cos(j * y) / (1 + i + j) for i in range(3) for j in range(3 - i)]
    )
    return Problem(
        model, shapes[:3].sum(axis=0), 3.0, 40, Interval(-2, 2), Quadratic(0.05)
    ), mixtures(1.5 * shapes)


def elements() -> tuple[Problem, Draw]:
    """Finite elements on a plate with a hole, with bounds that bind."""
    problem = finite_elements.build()
    laplacian, heaters = problem.model.matrices()["A"], problem.model.matrices()["B"].T
    shapes = np.vstack(
        [problem.initial, heaters / abs(heaters).max(), laplacian @ problem.initial * 20]
    )
    return dataclasses.replace(problem, controls=Interval(-0.5, 0.5)), mixtures(shapes)


def _radiating(y: jnp.ndarray) -> jnp.ndarray:
    return -2e-10 * (y**4 - 293.0**4)


def kelvin() -> tuple[Problem, Draw]:
    """A radiating rod, brought to 330 K by a heater that cannot cool."""
    rod = jaxpod.advection_diffusion(
        (0, 1), 0.04, 0.1, boundary="neumann", actuator=spot(0.3, 0.3, 1)
    )
    parts = rod.matrices()
    model = jaxpod.semilinear_model(parts["A"], parts["B"], _radiating, weight=parts["weight"])
    k = np.arange(4)[:, None]
    problem = Problem(model, 300.0, 4.0, 50, Interval(0, 60), Quadratic(0.02, 0.5, 330.0))
    return problem, mixtures(20 * np.cos(np.pi * k * rod.nodes) / (1 + k), 305.0)


def tracking() -> tuple[Problem, Draw]:
    """bistable's starts, under discount, after a target that swings between the wells."""
    problem = cases.problem("bistable")
    cost = Quadratic(0.1, target=lambda t: np.cos(2 * t) * np.ones(41))
    return dataclasses.replace(problem, cost=cost, discount=0.3), _named("bistable")


def _cubic_in_thousandths(y: jnp.ndarray) -> jnp.ndarray:
    return (y - y**3 / 1e6) / 1e3


def rescaled() -> tuple[Problem, Draw]:
    """bistable with its state and its time in thousandths, and its control in thousands."""
    parts, draw = cases.problem("bistable").model.matrices(), _named("bistable")
    A, B = parts["A"] / 1e3, parts["B"] * 1e3
    model = jaxpod.semilinear_model(A, B, _cubic_in_thousandths, weight=parts["weight"])
    problem = Problem(model, 1e3, 3e3, 60, Interval(-4e-3, 4e-3), Quadratic(0.1e12))
    return problem, lambda count, random: 1e3 * draw(count, random)


def _named(name: str) -> Draw:
    return lambda count, random: cases.starts(name, count, int(random.integers(2**31)))


def _forced(y: jnp.ndarray, u: jnp.ndarray, t: jnp.ndarray) -> jnp.ndarray:
    x = np.linspace(-1, 1, len(y))
    return (1 + 0.8 * jnp.sin(3 * t)) * y - y**3 + jnp.cos(2 * t) * x + spot(-0.1, 0.4, 1)(x) * u[0]


def forced() -> tuple[Problem, Draw]:
    """bistable with a growth rate that varies in time, and a forcing."""
    problem = cases.problem("bistable")
    parts = problem.model.matrices()
    model = jaxpod.general_model(parts["A"], _forced, 1, weight=parts["weight"])
    return dataclasses.replace(problem, model=model), _named("bistable")


OWN = {
    "wave": wave,
    "2-D": allen_cahn_plate,
    "finite elements": elements,
    "kelvin": kelvin,
    "tracking": tracking,
    "rescaled": rescaled,
    "forced": forced,
}


def build(name: str) -> tuple[Problem, Draw]:
    return OWN[name]() if name in OWN else (cases.problem(name), _named(name))
