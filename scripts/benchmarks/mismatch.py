"""Laws with parameters, and loops on plants that differ from their model. It runs in float32."""

import dataclasses

import jax
import numpy as np

import jaxpod
from jaxpod import Quadratic, Region, Sensors, simulate

from .families import build, spot
from .limited import VARIED
from .timing import afresh, header, once, row

PLACES, NOISE = [-0.7, 0, 0.7], 0.05
# Each plant's factor on the heaters, its addition to the inputs, and its factor of y in f.
PLANTS = {"true": (1, 0, 1), "weak": (0.7, 0, 1), "biased": (1, 0.3, 1), "faster": (1, 0, 1.3)}


def plain_seconds(name: str) -> float:
    (make, draw, box), random = VARIED[name](), np.random.default_rng(0)
    return once(lambda: jaxpod.solve(make(box.mean(axis=0)), Region(draw(1024, random))))[0]


def varied(name: str) -> list:
    (make, draw, box), random = VARIED[name](), np.random.default_rng(0)
    method = Region(draw(1024, random), parameters=random.uniform(*box, (256, box.shape[1])))
    cold, law = once(lambda: jaxpod.solve(make, method))
    points, starts = random.uniform(*box, (16, box.shape[1])), draw(16, random)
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


def held_rod(outputs: int, plant: str = "true", steps: int = 60) -> jaxpod.Problem:
    """bistable's rod with no end, holding its middle at 0.3; or two points, with two heaters."""
    problem, (gain, push, growth) = build("bistable")[0], PLANTS[plant]
    parts, C = problem.model.matrices(), jaxpod.point_sensors(problem.model, PLACES)
    B = parts["B"]
    if outputs == 2:
        B = np.transpose([spot(middle, 0.4, 1)(problem.model.nodes) for middle in (-0.5, 0.5)])
    added = push * B.sum(axis=1)
    model = jaxpod.semilinear_model(
        parts["A"], gain * B, lambda y: growth * y - y**3 + added, weight=parts["weight"]
    )
    target, output = ([0.3], C[1:2]) if outputs == 1 else ([0.3, 0.5], C[::2])
    cost = Quadratic(0.1, target=target, output=output)
    return jaxpod.Problem(model, 0.0, steps / 10, steps, problem.controls, cost, infinite=True)


def offsets(outputs: int) -> list[list]:
    problem, (rod, draw), random = held_rod(outputs), build("bistable"), np.random.default_rng(0)
    sensors, samples = Sensors(jaxpod.point_sensors(rod.model, PLACES), NOISE), draw(1024, random)
    loops = [
        jaxpod.solve(problem, Region(samples, offset_free=each), sensors=sensors)
        for each in (False, True)
    ]
    trials, rows = (draw(128, random), np.arange(128)), []
    for plant in PLANTS:
        long = dataclasses.replace(held_rod(outputs, plant, 1200), infinite=False)
        rests = [simulate(long, each).states[400:].mean(axis=0) for each in loops]
        errors = abs(np.array(rests) @ problem.cost.output.T - problem.cost.target).max(axis=1)
        rows.append([f"{plant}, {outputs} output(s)", *(f"{each:.3f}" for each in errors), ""])
    plain, free = (
        jax.vmap(lambda y, seed, loop=loop: simulate(problem, loop, y, seed=seed).cost)(
            *trials
        ).mean()
        for loop in loops
    )
    rows[0][-1] = f"{free / plain - 1:.1%}"
    return rows


def main() -> None:
    columns = "Gap", "Worst start", "Reported gap", "Cold, s", "Ratio to a plain solve"
    header("Parameters: 16 unseen starts, each with its own p", "Family", *columns)
    for name in VARIED:
        found = afresh(varied, name, is_wide=False)
        row(name, *found, found[-1] / afresh(plain_seconds, name, is_wide=False))
    header("Mean costs from three sensors", "Assuming the mean p", "Estimating", "Told", "Closed")
    row(*afresh(estimated, is_wide=False))
    header("Errors at rest", "Plant", "Plain loop", "Offset-free", "Its extra cost")
    for outputs in 1, 2:
        for each in afresh(offsets, outputs, is_wide=False):
            row(*each)
