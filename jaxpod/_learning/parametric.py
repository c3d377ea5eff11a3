"""A simulator that is made afresh for each run, with parameters that are drawn by its seed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import checks
from .copies import close
from .episode import called
from .simulator import Simulator


def parameters_of(samples: np.ndarray, seed: int) -> np.ndarray:
    return samples[np.random.default_rng([seed, 1]).integers(len(samples))]


def told(law: Any, parameters: np.ndarray) -> Any:
    """Move a law to a run's parameters, if it takes any."""
    takes_any = len(getattr(getattr(law, "_law", None), "parameters", ()))
    return law.at(parameters) if takes_any and len(parameters) else law


def over_samples(make_plant: Callable[[np.ndarray], Simulator], samples: np.ndarray) -> Simulator:
    checks.instance("With parameters, plant", make_plant, Callable, "a function of p")
    own = _Drawn(make_plant, samples)
    first = own.made(samples.mean(axis=0))
    return Simulator(
        own.reset, own.step, first.inputs, first.dt, first.weight, first.read and own.read
    )


class _Drawn:
    plant: Simulator  # of the present run

    def __init__(self, make_plant: Callable[[np.ndarray], Simulator], samples: np.ndarray) -> None:
        self.make_plant, self.samples = make_plant, samples

    def made(self, p: np.ndarray) -> Simulator:
        plant = called("function of p", self.make_plant, [p.copy()], f"at p = {p}")
        checks.instance("What plant returns", plant, Simulator, "a Simulator")
        return plant

    def reset(self, seed: int) -> Any:
        self.plant = self.made(parameters_of(self.samples, seed))
        return self.plant.reset(seed)

    def step(self, u: np.ndarray) -> Any:
        return self.plant.step(u)

    def read(self) -> Any:
        assert self.plant.read is not None
        return self.plant.read()

    def close(self) -> None:
        if hasattr(self, "plant"):
            close(self.plant)

    def __getstate__(self) -> dict[str, Any]:
        return {"make_plant": self.make_plant, "samples": self.samples}
