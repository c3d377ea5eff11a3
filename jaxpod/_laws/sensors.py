"""What is measured."""

import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.tree import Array, Given, assign, is_traced, pytree, static

_MOST_SENSORS, _LONGEST_DELAY = 10_000, 1000


@pytree
class Sensors:
    """Readings C y + noise, taken at the start of a step.

    Attributes:
        C: Shape (p, n), or (n,) for one sensor. `point_sensors` makes it for a ready-made PDE. For
            a shaped state, `model.flatten` a stack of the sensors' weights.
        noise: The deviation of the Gaussian noise on a reading: one number, or one for each sensor.
        delay: A reading is of the state this many steps ago, up to 1000.
    """

    C: Given[Float[Array, "p n"]]
    noise: Given[Float[Array, " #p"]]
    delay: int = static(default=0)

    def __post_init__(self) -> None:
        C = checks.real("C", self.C)
        C = C.reshape(1, -1) if C.ndim == 1 else C
        if C.ndim != 2 or not 1 <= len(C) <= _MOST_SENSORS:
            raise ValueError(
                f"C has shape {C.shape}, but needs (p, n), with a row for each of up to "
                f"{_MOST_SENSORS} sensors."
            )
        noise = checks.vector("noise", self.noise, len(C))
        if not is_traced(noise) and (noise < 0).any():
            raise ValueError(f"noise is a deviation, and must not be negative, but is {noise}.")
        assign(self, C=C, noise=noise, delay=checks.count("delay", self.delay, 0, _LONGEST_DELAY))

    def __repr__(self) -> str:
        return f"Sensors(C of shape {np.shape(self.C)}, noise={self.noise}, delay={self.delay})"


def check_sensors(sensors: Sensors, size: int) -> None:
    checks.instance("sensors", sensors, Sensors, "Sensors(C, noise)")
    if sensors.C.shape[1] != size:
        hint = " Transpose it." if len(sensors.C) == size else ""
        hint = hint or checks.halves_hint(sensors.C, size)
        raise ValueError(f"C has shape {sensors.C.shape}, but needs shape (p, {size}).{hint}")
