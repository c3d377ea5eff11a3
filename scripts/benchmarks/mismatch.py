"""Loops on plants that differ from their model. It runs in float32."""

import dataclasses

import jax
import numpy as np

import jaxpod
from jaxpod import Quadratic, Region, Sensors, simulate

from .families import build, spot
from .timing import afresh, header, row

PLACES, NOISE = [-0.7, 0, 0.7], 0.05
# Each plant's factor on the heaters, its addition to the inputs, and its factor of y in f.
PLANTS = {"true": (1, 0, 1), "weak": (0.7, 0, 1), "biased": (1, 0.3, 1), "faster": (1, 0, 1.3)}


def held_rod(outputs: int, plant: str = "true", steps: int = 60) -> jaxpod.Problem:
    """Hold the middle of bistable's rod at 0.3 for ever; or two points, with two heaters."""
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
    header("Steady-state errors", "Plant", "Plain loop", "Offset-free", "Its extra cost")
    for outputs in 1, 2:
        for each in afresh(offsets, outputs, is_wide=False):
            row(*each)
