"""How the time and the memory grow when one size is ten times its usual value."""

import numpy as np

import jaxpod

from .timing import afresh, header, once, peak_gigabytes, row


def pulse(size: int, steps: int) -> jaxpod.Problem:
    def actuator(x: np.ndarray) -> np.ndarray:
        return 4 * np.exp(-(((x - 1.5) / 0.3) ** 2))

    model = jaxpod.advection_diffusion((-1, 4), 5 / size, 0.05, 1.0, actuator=actuator)
    initial = np.maximum(5 * model.nodes * (1 - model.nodes), 0)
    return jaxpod.Problem(model, initial, 3.0, steps, jaxpod.Interval(-1, 1))


def measure(size: int, steps: int, samples: int) -> tuple[float, float]:
    problem = pulse(size, steps)
    starts = np.random.default_rng(0).uniform(-1, 1, (samples, 1)) * problem.initial
    method = jaxpod.Region(starts) if samples else jaxpod.Tube()
    jaxpod.solve(problem, method)
    return once(lambda: jaxpod.solve(problem, method))[0], peak_gigabytes()


def main() -> None:
    header("Growth, without compilation", "Size", "Solve, s", "Ratio", "Peak, GB", "Ratio")
    variants = {
        "Tube: n = 2000, 30 steps": (2000, 30, 0),
        "n × 10": (20_000, 30, 0),
        "Steps × 10": (2000, 300, 0),
        "Region: n = 50, 30 steps, 1000 samples": (50, 30, 1000),
        "Samples × 10": (50, 30, 10_000),
    }
    for name, sizes in variants.items():
        seconds, peak = afresh(measure, *sizes)
        if ":" in name:
            usual = seconds, peak
        row(name, seconds, seconds / usual[0], peak, peak / usual[1])
