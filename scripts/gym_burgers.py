"""Control a plant that we did not write: the Burgers environment of controlgym, from its sensors.

Usage:
    python -m venv gym && gym/bin/pip install controlgym
    python scripts/gym_burgers.py gym/bin/python
"""

import argparse
import json
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.signal
from benchmarks.timing import header, row

import jaxpod

NODES, EPISODES = 64, 10  # The plant has 256 nodes.


def design(facts: dict, starts: np.ndarray, is_linear: bool) -> jaxpod.Loop:
    """On a coarser Fourier grid than the plant's, with the viscosity that such a grid needs."""
    size, dt = starts.shape[1], facts["sample_time"]
    coarsen = scipy.signal.resample(np.eye(size), NODES)
    refine = scipy.signal.resample(np.eye(NODES), size)
    slopes = 2j * np.pi * np.fft.rfftfreq(NODES, 1 / NODES)[:, None]
    D, D2 = (np.fft.irfft(slopes**n * np.fft.rfft(np.eye(NODES), axis=0), axis=0) for n in (1, 2))
    A, B = 3 * facts["diffusivity_constant"] * D2, coarsen @ facts["control_sup"]
    weight = np.eye(NODES) * size / NODES / dt  # Its cost is a plain sum over nodes and steps.
    if is_linear:
        model = jaxpod.linear_model(A, B, weight=weight)
    else:
        model = jaxpod.semilinear_model(
            A, B, lambda y: -(y * (D @ y) + D @ y**2) / 3, weight=weight
        )
    starts, steps, free = starts @ coarsen.T, facts["n_steps"], jaxpod.Interval(-np.inf, np.inf)
    problem = jaxpod.Problem(model, starts[0], steps * dt, steps, free, jaxpod.Quadratic(1 / dt))
    # `step` returns a reading of the state before the step, so each is one step old when used.
    sensors = jaxpod.Sensors(facts["C"] @ refine, facts["sensor_noise_cov"] ** 0.5, delay=1)
    return jaxpod.solve(problem, jaxpod.Region(starts), sensors=sensors)


def episode(ask: Callable[..., Any], loop: jaxpod.Loop | None, seed: int, facts: dict) -> float:
    (reading, _), cost = ask("reset", seed), 0.0
    memory, u = loop and loop.start(), np.zeros(len(facts["control_sup"][0]))
    for _ in range(facts["n_steps"]):
        if loop is not None:
            memory, u = loop.step(memory, reading)
        reading, reward = ask("step", np.asarray(u).tolist())
        cost -= reward
    return cost


def main(python: str) -> None:
    command = [python, str(Path(__file__).with_name("gym_plant.py"))]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as plant:

        def ask(call: str, argument: Any = None) -> Any:
            print(json.dumps([call, argument]), file=plant.stdin, flush=True)
            return json.loads(plant.stdout.readline())

        facts = ask("facts")
        starts = np.array([ask("reset", 1000 + seed)[1] for seed in range(128)])
        loops = {
            "no control": None,
            "linear design (LQG)": design(facts, starts, True),
            "jaxpod": design(facts, starts, False),
        }
        header(
            f"controlgym's Burgers plant, over {EPISODES} unseen episodes", "Loop", "Its own cost"
        )
        for name, loop in loops.items():
            costs = [episode(ask, loop, seed, facts) for seed in range(EPISODES)]
            row(name, f"{np.mean(costs):.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("python", help="an interpreter that has controlgym")
    main(parser.parse_args().python)
