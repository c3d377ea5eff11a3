"""Problems whose best operation lies on a limit, follows a signal, or waits for its actuator."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxpod
from jaxpod import Cost, Interval, Limits, Problem, Quadratic

from . import families
from .families import Draw


def epidemic() -> tuple[Problem, Draw]:
    """The least distancing that keeps the infected of an SIR model under 8%."""

    def infections(y: jax.Array, u: jax.Array, t: jax.Array) -> jax.Array:
        return (1 - u[0]) * y[0] * y[1] * jnp.array([-0.5, 0.5])

    def draw(count: int, random: np.random.Generator) -> np.ndarray:
        infected = random.uniform(0.005, 0.02, count)
        return np.c_[1 - infected, infected]

    model, cost = (
        jaxpod.general_model(np.diag([0, -0.25]), infections, 1),
        Cost(lambda y, u, t: u[0]),
    )
    limits = Limits(upper=1, output=[0, 1 / 0.08])
    return Problem(model, [0.99, 0.01], 60.0, 20, Interval(0, 0.5), cost, limits=limits), draw


def _tube() -> tuple[jaxpod.Model, Draw]:
    """An exothermic reaction in twelve cells: concentrations, temperatures, and a slow jacket."""
    eye, differences = np.eye(12), np.diff(np.eye(12), axis=0)
    transport = 1.2 * (np.eye(12, k=-1) - eye) - 0.576 * differences.T @ differences
    A = scipy.linalg.block_diag(transport, transport - 0.35 * eye, -0.25)
    A[12:24, 24] = 0.35
    feed = 1.2 * np.concatenate([1000 * eye[0], 338 * eye[0], [0]])

    def reaction(y: jax.Array) -> jax.Array:
        rate = 0.12 * jnp.exp(6000 / 340 - 6000 / y[12:24]) * y[:12]
        return feed + jnp.concatenate([-rate, 0.06 * rate, jnp.zeros(1)])

    model = jaxpod.semilinear_model(A, np.eye(25)[24] / 4, reaction)

    def draw(count: int, random: np.random.Generator) -> np.ndarray:
        """Each start is where the tube settles under some temperature of the coolant."""
        warming = Problem(model, np.repeat([500.0, 320], [12, 13]), 80.0, 40, Interval(300, 345))

        def settled(u: jax.Array) -> jax.Array:
            return jaxpod.simulate(
                warming, u, jnp.append(jnp.full(12, 500.0), jnp.full(13, u))
            ).states[-1]

        return np.asarray(jax.vmap(settled)(random.uniform(315, 327, count)))

    return model, draw


def tubular() -> tuple[Problem, Draw]:
    """The outlet is to be held at 350 mol/m³, with no cell over 344 K."""
    model, draw = _tube()
    cost = Cost(lambda y, u, t: (y[11] - 350) ** 2 + 10 * (u[0] - 327) ** 2)
    start, limits = (
        draw(1, np.random.default_rng(9))[0],
        Limits(upper=34.4, output=np.eye(25)[12:24] / 10),
    )
    return Problem(model, start, 60.0, 30, Interval(300, 345), cost, limits=limits), draw


def moving_reference() -> tuple[Problem, Draw, Draw]:
    """The tube's outlet follows three sines, through a valve that is two steps late."""
    model, draw = _tube()
    # The second output is the control, so that its price is for the departure from 324 K.
    outputs = {"output": np.outer([1, 0], np.eye(25)[11]), "feedthrough": [[0], [10**0.5]]}
    cost = Quadratic(0, target=[420, 324 * 10**0.5], **outputs)

    def signals(count: int, random: np.random.Generator) -> np.ndarray:
        sizes, periods, phases = random.uniform(
            [10, 40, 0], [30, 200, 2 * np.pi], (count, 3, 1, 3)
        ).transpose(3, 0, 1, 2)
        wanted = 420 + np.sum(sizes * np.sin(4 * np.pi * np.arange(71) / periods + phases), axis=1)
        return np.dstack([wanted, np.full(wanted.shape, cost.target[1])])

    start, controls = draw(1, np.random.default_rng(9))[0], Interval(300, 345, before=324)
    return Problem(model, start, 120.0, 60, controls, cost, delay=2), draw, signals


class _Electrode:
    """A sphere in six shells, with the parameters of Chen and others (2020) for the LG M50."""

    def __init__(
        self, radius: float, diffusivity: float, solid: float, thickness: float, most: float
    ) -> None:
        edges, differences = np.linspace(0, radius, 7), np.diff(np.eye(6), axis=0)
        volumes, faces = np.diff(edges**3) / 3, diffusivity * edges[1:-1] ** 2 / edges[1]
        self.A = -differences.T * faces @ differences / volumes[:, None]
        self.area, self.most = 3 * solid / radius * thickness * 0.1027, most
        self.B = np.eye(6)[-1] * radius**2 / volumes[-1] / FARADAY / self.area
        self.mean = volumes / volumes.sum() / most

    def surface(self, shells: jax.Array) -> jax.Array:
        return (1.5 * shells[5] - 0.5 * shells[4]) / self.most

    def kinetics(self, shells: jax.Array, current: jax.Array, rate: jax.Array) -> jax.Array:
        filled = self.surface(shells)
        exchange = rate * 31.6 * self.most * jnp.sqrt(jnp.maximum(filled * (1 - filled), 1e-3))
        return jnp.arcsinh(current / (2 * self.area * exchange))


FARADAY, GAS, AMBIENT = 96485.0, 8.314, 298.15
_ANODE = _Electrode(5.86e-6, 3.3e-14, 0.75, 85.2e-6, 33133)
_CATHODE = _Electrode(5.22e-6, 4e-15, 0.665, 75.6e-6, 63104)


def _overpotential(y: jax.Array, current: jax.Array) -> jax.Array:
    warmth = (1 / AMBIENT - 1 / y[12]) / GAS
    anode = _ANODE.kinetics(y[:6], current, 6.48e-7 * jnp.exp(35000 * warmth))
    cathode = _CATHODE.kinetics(y[6:12], current, 3.42e-6 * jnp.exp(17800 * warmth))
    return 2 * GAS * y[12] / FARADAY * (anode + cathode) + 0.012 * current


def _voltage(y: jax.Array, current: jax.Array) -> jax.Array:
    def steps(x: jax.Array, *terms: tuple[float, float, float]) -> jax.Array:
        return sum(height * jnp.tanh(slope * (x - place)) for height, slope, place in terms)

    a, c = _ANODE.surface(y[:6]), _CATHODE.surface(y[6:12])
    anode = 0.2482 + 1.9793 * jnp.exp(-39.3631 * a)
    anode -= steps(
        a, (0.0909, 29.8538, 0.1234), (0.04478, 14.9159, 0.2769), (0.0205, 30.4444, 0.6103)
    )
    cathode = 4.4875 - 0.809 * c
    cathode -= steps(
        c, (0.0428, 18.5138, 0.5542), (17.7326, 15.789, 0.3117), (-17.5842, 15.9308, 0.312)
    )
    return cathode - anode + _overpotential(y, current)


def cell() -> tuple[Problem, Draw]:
    """Charging a lithium-ion cell as fast as 4.2 V and 40 °C allow."""
    A, B = (
        scipy.linalg.block_diag(_ANODE.A, _CATHODE.A, -0.15 / 70),
        np.r_[_ANODE.B, -_CATHODE.B, 0],
    )

    def charging(y: jax.Array, u: jax.Array, t: jax.Array) -> jax.Array:
        return B * u[0] + np.eye(13)[12] * (u[0] * _overpotential(y, u[0]) + 0.15 * AMBIENT) / 70

    def emptiness(y: jax.Array, u: jax.Array, t: jax.Array) -> jax.Array:
        return (1 - (y[:6] @ _ANODE.mean - 0.0279) / 0.8735) / 1800

    def excess(y: jax.Array, u: jax.Array, t: jax.Array) -> jax.Array:
        return jnp.stack([(_voltage(y, u[0]) - 4.2) / 0.5, (y[12] - 313.15) / 15])

    def draw(count: int, random: np.random.Generator) -> np.ndarray:
        full, temperature = random.uniform([0.1, 293], [0.4, 305], (count, 2)).T
        parts = _ANODE.most * (0.0279 + 0.8735 * full), _CATHODE.most * (0.854 - 0.584 * full)
        return np.repeat(np.transpose([*parts, temperature]), [6, 6, 1], axis=1)

    model, start = jaxpod.general_model(A, charging, 1), draw(1, np.random.default_rng(9))[0]
    limits = Limits(upper=0, output=excess)
    return Problem(model, start, 1800.0, 30, Interval(0, 12), Cost(emptiness), limits=limits), draw


def chain() -> tuple[Problem, Draw]:
    """The chain of springs, with slow actuators, and a limit on the speed of every mass."""
    problem, draw = families.wave()
    limits, controls = Limits(-1.0, 1.0, np.eye(30)[15:]), Interval(-8, 8, rate=30)
    return dataclasses.replace(
        problem, controls=controls, limits=limits
    ), lambda *a: 0.35 * draw(*a)


def building() -> tuple:
    """A room and its walls, in hours and in degrees above the 5 °C outside, heated at a tariff."""
    model = jaxpod.linear_model([[-0.55, 0.5], [0.05, -0.055]], [0.5, 0])

    def comfort(y: jax.Array, u: jax.Array, t: jax.Array) -> jax.Array:
        is_occupied = (t >= 7) & (t < 22.5)
        return jnp.stack([jnp.where(is_occupied, 15, 12) - y[0], y[0] - 19])

    def make(p: jax.Array) -> Problem:
        cost, limits = Cost(lambda y, u, t: p[0] * u[0]), Limits(upper=0, output=comfort)
        return Problem(model, [14, 13.0], 24.0, 24, Interval(0, 10), cost, limits=limits)

    def tariffs(count: int, random: np.random.Generator) -> np.ndarray:
        """A level, a peak in the morning and one in the evening, and a dip at noon."""
        hours, level = np.arange(24), random.uniform(0.08, 0.14, (count, 1))
        sizes = random.uniform([0.03, -0.06, 0.06], [0.12, 0, 0.2], (count, 3))[..., None]
        times = random.uniform([7, 12, 17], [9, 14, 20], (count, 3))[..., None]
        return (level + np.sum(sizes * np.exp(-(((hours - times) / 2) ** 2)), axis=1))[..., None]

    return make, families.mixtures(np.array([[1, 0], [0.5, 0.5]]), np.array([14, 13.0])), tariffs


RIDDEN = {"epidemic": epidemic, "tubular": tubular, "cell": cell, "chain": chain}
