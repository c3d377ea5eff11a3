"""One law for a range of parameters, and a filter that estimates them. It runs in float32."""

import jax
import numpy as np

import jaxpod
from jaxpod import Region, Sensors, simulate
from jaxpod._simulation.parameters import compiled_once

from .families import build
from .limited import VARIED
from .mismatch import NOISE, PLACES
from .timing import afresh, header, once, row


def plain_seconds(name: str) -> float:
    (make, draw, box), random = VARIED[name](), np.random.default_rng(0)
    return once(lambda: jaxpod.solve(make(box.mean(axis=0)), Region(draw(1024, random))))[0]


def varied(name: str) -> list:
    (make, draw, box), random = VARIED[name](), np.random.default_rng(0)
    method = Region(draw(1024, random), parameters=random.uniform(*box, (256, box.shape[1])))
    cold, law = once(lambda: jaxpod.solve(make, method))
    make = compiled_once(make)  # Or each p would compile the optimiser again.
    points, starts = random.uniform(*box, (64, box.shape[1])), draw(64, random)
    costs, optima = np.transpose(
        [
            (simulate(make(p), law.at(p), y).cost, jaxpod.open_loop(make(p), y).cost)
            for p, y in zip(points, starts, strict=True)
        ]
    )
    gaps = costs.sum() / optima.sum() - 1, max(costs / optima) - 1, law.report.gap
    return [*(f"{each:z.3%}" for each in gaps), cold]


def estimated() -> list:
    """Give the mean costs of loops that assume the mean p, estimate it, or are told it."""
    (make, draw, box), random = VARIED["varied bistable"](), np.random.default_rng(0)
    middle = box.mean(axis=0)
    sensors = Sensors(jaxpod.point_sensors(build("bistable")[0].model, PLACES), NOISE)
    method = Region(draw(1024, random), parameters=random.uniform(*box, (256, 4)))
    loop = jaxpod.solve(make, method, sensors=sensors)

    def costs(p: jax.Array, y: jax.Array, seed: jax.Array) -> list:
        loops = loop.at(middle), loop, loop.at(p)
        return [simulate(make(p), each, y, seed=seed).cost for each in loops]

    trials = random.uniform(*box, (256, 4)), draw(256, random), np.arange(256)
    nominal, own, told = np.mean(jax.jit(jax.vmap(costs))(*trials), axis=1).tolist()
    return [
        f"{nominal:.4f}",
        f"{own:.4f}",
        f"{told:.4f}",
        f"{(nominal - own) / (nominal - told):.0%}",
    ]


def main() -> None:
    columns = "Gap", "Worst start", "Reported gap", "Cold, s", "Ratio to a plain solve"
    header("Parameters: 64 unseen starts, each with its own p", "Family", *columns)
    for name in VARIED:
        found = afresh(varied, name, is_wide=False)
        row(name, *found, found[-1] / afresh(plain_seconds, name, is_wide=False))
    header("Mean costs from three sensors", "Assuming the mean p", "Estimating", "Told", "Closed")
    row(*afresh(estimated, is_wide=False))
