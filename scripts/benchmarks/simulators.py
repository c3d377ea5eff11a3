"""Steps of diffrax and exponax as they come, beside the same models written for jaxpod."""

import dataclasses
from collections.abc import Callable

import diffrax
import exponax
import jax
import jax.numpy as jnp
import numpy as np

import jaxpod
from jaxpod import Interval, Problem, Quadratic

from .timing import afresh, header, once, row

Case = tuple[Problem, np.ndarray]  # with its starts


def rod(adjoint: Callable | None = None) -> Case:
    """The bistable family, by an adaptive solve of diffrax if it has an `adjoint`."""
    problem, starts = jaxpod.cases.problem("bistable"), jaxpod.cases.starts("bistable", 1040)
    if adjoint is None:
        return problem, starts
    A, B, weight = (problem.model.matrices()[name] for name in ("A", "B", "weight"))
    term = diffrax.ODETerm(lambda t, y, u: A @ y + y - y**3 + B @ u)
    settings = {"stepsize_controller": diffrax.PIDController(1e-3, 1e-6), "adjoint": adjoint()}

    def step(y: jax.Array, u: jax.Array) -> jax.Array:
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 0.05, None, y, u, **settings).ys[-1]

    model = jaxpod.sampled_model(step, len(A), 1, 0.05, weight)
    return dataclasses.replace(problem, model=model), starts


def ring(is_ours: bool) -> Case:
    """Burgers' equation on 48 nodes of a ring, with two inputs."""
    x, k, random = np.arange(48) / 48, np.arange(1, 4)[:, None], np.random.default_rng(0)
    B = np.exp(8 * np.cos(2 * np.pi * (x[:, None] - [0.25, 0.6])) - 8)
    waves = np.vstack([np.cos(2 * np.pi * k * x) / k, np.sin(2 * np.pi * k * x) / k])
    starts = random.uniform(-0.5, 0.5, (1040, 6)) @ waves
    if is_ours:
        model = jaxpod.burgers((0, 1), 1 / 48, 0.01, actuator=B, boundary="periodic")
    else:
        stepper = exponax.stepper.Burgers(1, 1.0, 48, 0.025, diffusivity=0.01)
        forced, starts = exponax.ForcedStepper(stepper), starts[:, None]
        model = jaxpod.sampled_model(
            lambda y, u: forced(y, (jnp.asarray(B) @ u)[None]),
            None,
            2,
            0.025,
            1 / 48,
            like=starts[0],
        )
    return Problem(model, starts[0], 1.0, 40, Interval(-2, 2), Quadratic(0.01)), starts


CASES: dict[str, Callable[[], Case]] = {
    "bistable, ours": rod,
    "bistable, diffrax's default": lambda: rod(diffrax.RecursiveCheckpointAdjoint),
    "bistable, diffrax in forward mode": lambda: rod(diffrax.ForwardMode),
    "Burgers, ours": lambda: ring(True),
    "Burgers, exponax": lambda: ring(False),
}


def measure(name: str) -> tuple[float, float]:
    def solved() -> tuple:
        problem, starts = CASES[name]()
        return problem, jaxpod.solve(problem, jaxpod.Region(starts[16:])), starts[:16]

    seconds, found = once(solved)
    return seconds, jaxpod.assess(*found).gap


def main() -> None:
    header("From 16 unseen starts, float32", "Model", "Gap", "Cold, s", "Ratio to ours")
    ours = np.nan
    for name in CASES:
        seconds, gap = afresh(measure, name, is_wide=False)
        ours = seconds if name.endswith("ours") else ours
        row(name, f"{gap:z.3%}", seconds, seconds / ours)
