"""How the time grows when one size is ten times its usual value."""

from functools import partial

import jax
import numpy as np

import jaxpod
from jaxpod._base.compiling import compiled
from jaxpod._methods.law import Law, stage_at
from jaxpod.hjb._sweep import sweep

from .timing import header, race, row


def pulse(size: int, steps: int) -> jaxpod.Problem:
    def actuator(x: np.ndarray) -> np.ndarray:
        return 4 * np.exp(-(((x - 1.5) / 0.3) ** 2))

    model = jaxpod.advection_diffusion((-1, 4), 5 / size, 0.05, 1.0, actuator=actuator)
    initial = np.maximum(5 * model.nodes * (1 - model.nodes), 0)
    return jaxpod.Problem(model, initial, 3.0, steps, jaxpod.Interval(-1, 1))


@compiled()
def sweep_alone(law: Law) -> jax.Array:
    stage = partial(stage_at, law.frames, law.reduced, law.controls, True)
    return sweep(stage, lambda x: x @ x, law.steps, law.controls, law.candidates, law.layout).table


def main() -> None:
    variants = {
        "Usual: 13⁴ nodes, 30 steps, n = 600": (13, 30, 600),
        "Nodes × 9.8": (23, 30, 600),
        "Steps × 10": (13, 300, 600),
        "n × 10": (13, 30, 6000),
    }
    solves, sweeps = {}, {}
    for name, (nodes, steps, size) in variants.items():
        method = jaxpod.Tube(rank=4, nodes=nodes, modes=12, passes=2, windows=2, tolerance=0.05)
        solves[name] = partial(jaxpod.solve, pulse(size, steps), method)
    whole, _, controllers = race(solves, rounds=1)
    for name, controller in controllers.items():
        sweeps[name] = partial(sweep_alone, controller._law)
    alone, _, _ = race(sweeps, rounds=2)
    header("Growth, two passes", "Size", "Solve, s", "Ratio", "One sweep, s", "Ratio")
    usual = next(iter(variants))
    for name in variants:
        row(name, whole[name], whole[name] / whole[usual], alone[name], alone[name] / alone[usual])
