"""Charging a lithium-ion cell as fast as 4.2 V and 40 °C allow. With NumPy as `xp`, for CasADi."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxpod
from jaxpod import Cost, Interval, Limits, Problem

from .families import Draw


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

    def surface(self, shells: Any) -> Any:
        return (1.5 * shells[5] - 0.5 * shells[4]) / self.most

    def kinetics(self, shells: Any, current: Any, rate: Any, xp: Any) -> Any:
        filled = self.surface(shells)
        exchange = rate * 31.6 * self.most * xp.sqrt(xp.fmax(filled * (1 - filled), 1e-3))
        return xp.arcsinh(current / (2 * self.area * exchange))


FARADAY, GAS, AMBIENT = 96485.0, 8.314, 298.15
_ANODE = _Electrode(5.86e-6, 3.3e-14, 0.75, 85.2e-6, 33133)
_CATHODE = _Electrode(5.22e-6, 4e-15, 0.665, 75.6e-6, 63104)


def _overpotential(y: Any, current: Any, xp: Any) -> Any:
    warmth = (1 / AMBIENT - 1 / y[12]) / GAS
    anode = _ANODE.kinetics(y[:6], current, 6.48e-7 * xp.exp(35000 * warmth), xp)
    cathode = _CATHODE.kinetics(y[6:12], current, 3.42e-6 * xp.exp(17800 * warmth), xp)
    return 2 * GAS * y[12] / FARADAY * (anode + cathode) + 0.012 * current


def _voltage(y: Any, current: Any, xp: Any) -> Any:
    def steps(x: Any, *terms: tuple[float, float, float]) -> Any:
        return sum(height * xp.tanh(slope * (x - place)) for height, slope, place in terms)

    a, c = _ANODE.surface(y[:6]), _CATHODE.surface(y[6:12])
    anode = 0.2482 + 1.9793 * xp.exp(-39.3631 * a)
    anode -= steps(
        a, (0.0909, 29.8538, 0.1234), (0.04478, 14.9159, 0.2769), (0.0205, 30.4444, 0.6103)
    )
    cathode = 4.4875 - 0.809 * c
    cathode -= steps(
        c, (0.0428, 18.5138, 0.5542), (17.7326, 15.789, 0.3117), (-17.5842, 15.9308, 0.312)
    )
    return cathode - anode + _overpotential(y, current, xp)


A = scipy.linalg.block_diag(_ANODE.A, _CATHODE.A, -0.15 / 70)


def charging(y: Any, u: Any, t: Any, xp: Any = jnp) -> Any:
    """Give the rates, less A y."""
    heat = u[0] * _overpotential(y, u[0], xp) + 0.15 * AMBIENT
    return np.r_[_ANODE.B, -_CATHODE.B, 0] * u[0] + np.eye(13)[12] * heat / 70


def emptiness(y: Any, u: Any, t: Any) -> Any:
    return (1 - (y[:6].T @ _ANODE.mean - 0.0279) / 0.8735) / 1800


def excesses(y: Any, u: Any, t: Any, xp: Any = jnp) -> list:
    return [(_voltage(y, u[0], xp) - 4.2) / 0.5, (y[12] - 313.15) / 15]


def draw(count: int, random: np.random.Generator) -> np.ndarray:
    full, temperature = random.uniform([0.1, 293], [0.4, 305], (count, 2)).T
    parts = _ANODE.most * (0.0279 + 0.8735 * full), _CATHODE.most * (0.854 - 0.584 * full)
    return np.repeat(np.transpose([*parts, temperature]), [6, 6, 1], axis=1)


def cell() -> tuple[Problem, Draw]:
    model, start = jaxpod.general_model(A, charging, 1), draw(1, np.random.default_rng(9))[0]
    limits = Limits(upper=0, output=lambda y, u, t: jnp.stack(excesses(y, u, t)))
    return Problem(model, start, 1800.0, 30, Interval(0, 12), Cost(emptiness), limits=limits), draw
