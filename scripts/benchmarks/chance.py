"""How often the furnace keeps its limit under disturbances or sensor noise. In float32."""

import jax
import numpy as np

import jaxpod

from .families import spot
from .limited import furnace
from .timing import afresh, header, row

ROOM = 1e-3  # by which a cell may pass the furnace's limit


def kept(has_sensors: bool) -> list:
    """Give the share of steps at which the furnace keeps its limit, and the worst excess."""
    (problem, draw), random = furnace(), np.random.default_rng(0)
    x = (np.arange(40) + 0.5) / 40
    shapes = np.array([spot(middle, 0.15, 0.3)(x) for middle in (0.2, 0.5, 0.8)])
    sensors = jaxpod.Sensors(np.eye(40)[[6, 18, 28]], 0.01) if has_sensors else None
    method = jaxpod.Region(draw(1024, random), None if has_sensors else shapes)
    law = jaxpod.solve(problem, method, sensors=sensors)
    pushes = (not has_sensors) * random.standard_normal((128, problem.steps, 3)) @ shapes

    def peaks(y: jax.Array, push: jax.Array, seed: jax.Array) -> jax.Array:
        return jaxpod.simulate(problem, law, y, disturbance=push, seed=seed).states.max(axis=1)

    excess = jax.vmap(peaks)(draw(128, random), pushes, np.arange(128))[:, 1:] - 1.1
    return [f"{np.mean(excess <= ROOM):.2%}", f"{excess.max():.4f}"]


def main() -> None:
    header("The furnace, from 128 unseen starts", "With", "Steps within 1.101", "Worst excess")
    for title, has_sensors in ("Disturbances", False), ("Three sensors, noise 0.01", True):
        row(title, *afresh(kept, has_sensors, is_wide=False))
