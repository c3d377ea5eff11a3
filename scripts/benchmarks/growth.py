"""How the time and the memory grow when one size is ten times its usual value."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpod
from jaxpod._iteration import trust_region

from .families import spot
from .timing import afresh, header, once, peak_gigabytes, profile, row


def pulse(size: int, steps: int) -> jaxpod.Problem:
    def actuator(x: np.ndarray) -> np.ndarray:
        return 4 * np.exp(-(((x - 1.5) / 0.3) ** 2))

    model = jaxpod.advection_diffusion((-1, 4), 5 / size, 0.05, 1.0, actuator=actuator)
    initial = np.maximum(5 * model.nodes * (1 - model.nodes), 0)
    return jaxpod.Problem(model, initial, 3.0, steps, jaxpod.Interval(-1, 1))


def reactor(size: int) -> tuple[jaxpod.Problem, np.ndarray]:
    """Its f has coefficients, a stencil and a mean, and its cost a penalty. With its starts."""
    rod = jaxpod.advection_diffusion(
        (0, 1), 1 / size, 0.05, actuator=spot(0.4, 0.2, 3), boundary="periodic"
    )
    x, parts = rod.nodes, rod.matrices()

    def f(y: jax.Array) -> jax.Array:
        return (
            (1 + np.sin(2 * np.pi * x)) * jnp.tanh(y) - y * jnp.roll(y, 1) ** 2 - y * jnp.mean(y**2)
        )

    def running(y: jax.Array, u: jax.Array, t: jax.Array) -> jax.Array:
        return jnp.mean(y**2 + 5 * (x > 0.5) * jnp.maximum(y - 0.2, 0) ** 2) + 0.05 * u @ u

    model = jaxpod.semilinear_model(parts["A"], parts["B"], f, weight=parts["weight"])
    shapes = np.array([x**0, np.sin(2 * np.pi * x), np.cos(2 * np.pi * x)])
    starts = np.random.default_rng(0).uniform(-1, 1, (256, 3)) @ shapes
    limits = jaxpod.Interval(-1, 1)
    return jaxpod.Problem(model, starts[0], 2.0, 30, limits, jaxpod.Cost(running)), starts


def hyper_reduced(size: int) -> list:
    problem, starts = reactor(size)
    jaxpod.solve(problem, jaxpod.Region(starts[4:]))
    with profile(rounds=(trust_region, "stage")) as spent:
        seconds, controller = once(lambda: jaxpod.solve(problem, jaxpod.Region(starts[4:])))
    stage = spent["rounds"] / (len(controller.report.costs) - 1)
    peak = peak_gigabytes()
    return [seconds, stage, peak, f"{jaxpod.assess(problem, controller, starts[:4]).gap:z.3%}"]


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
    columns = "Solve, s", "A stage of rounds, s", "Peak, GB", "Gap on the full model"
    header("Your own f and cost, without compilation", "n", *columns)
    for size in 2000, 20_000:
        row(size, *afresh(hyper_reduced, size))
