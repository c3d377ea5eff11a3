"""Value error against time, beside hj_reachability, on a 4-D problem whose bounds bind.

Two damped oscillators share one bounded input. The problem is convex, so the true value at a
point is an open-loop optimum, found here on the ordinary differential equation with 200 steps.
"""

import warnings
from functools import partial
from pathlib import Path

import hj_reachability as hj
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import RegularGridInterpolator

import jaxpod

from .timing import header, once, row

A = np.array([[0, 1, 0, 0], [-1, -0.5, 0.5, 0], [0, 0, 0, 1], [0.5, 0, -1, -0.5]])
B = np.array([0, 1.0, 0, 0])
WEIGHT, BOUND, HORIZON, BOX, GOAL = 0.1, 0.3, 1.0, 1.0, 1e-3
POINTS = np.random.default_rng(0).uniform(-0.4, 0.4, (40, 4))
PEER_GRIDS = {"low": [21], "medium": [15, 21], "high": [15, 21, 25], "very_high": [11, 15, 17, 19]}


def as_problem(steps: int) -> jaxpod.Problem:
    controls, cost = jaxpod.Interval(-BOUND, BOUND), jaxpod.Quadratic(WEIGHT)
    return jaxpod.Problem(jaxpod.linear_model(A, B), 0.0, HORIZON, steps, controls, cost)


def true_values() -> np.ndarray:
    problem = as_problem(steps=200)
    runs = [jaxpod.open_loop(problem, point) for point in POINTS]
    binding = np.mean([abs(run.controls).max() > 0.999 * BOUND for run in runs])
    print(f"\nThe bound binds from {binding:.0%} of the test points.")
    return np.array([run.cost for run in runs])


def dynamics(x: jax.Array, u: jax.Array, t: jax.Array) -> jax.Array:
    return jnp.sum(A * x, axis=1) + B * u


def running(x: jax.Array, u: jax.Array, t: jax.Array) -> jax.Array:
    return jnp.sum(x**2) + WEIGHT * jnp.sum(u**2)


def linear(nodes: int) -> tuple[float, np.ndarray]:
    """`jaxpod.solve` as a whole, with one pass of a tube that starts around the test points."""
    method = jaxpod.Tube(rank=4, nodes=nodes, directions=0.2 * np.eye(4), members=256, passes=1)
    problem = as_problem(steps=8)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxpod.TrustWarning)  # One pass cannot be seen to settle.
        controller = jaxpod.solve(problem, method)
        seconds = min(once(lambda: jaxpod.solve(problem, method))[0] for _ in range(3))
    return seconds, jax.vmap(controller.value, (0, None))(POINTS, 0.0)


def general(nodes: int, steps: int) -> tuple[float, np.ndarray]:
    def solve() -> jaxpod.hjb.Solution:
        return jaxpod.hjb.solve(
            dynamics,
            jaxpod.Cost(running),
            box=([-BOX] * 4, [BOX] * 4),
            horizon=HORIZON,
            steps=steps,
            controls=jaxpod.Interval(-BOUND, BOUND),
            nodes=nodes,
        )

    solution = solve()
    seconds = min(once(solve)[0] for _ in range(3))
    return seconds, jax.vmap(solution.value, (0, None))(POINTS, 0.0)


class Oscillators(hj.ControlAndDisturbanceAffineDynamics):
    def __init__(self) -> None:
        inputs = hj.sets.Box(jnp.array([-BOUND]), jnp.array([BOUND]))
        super().__init__("min", "max", inputs, hj.sets.Box(jnp.zeros(1), jnp.zeros(1)))

    def open_loop_dynamics(self, state: jax.Array, time: jax.Array) -> jax.Array:
        return jnp.sum(A * state, axis=1)

    def control_jacobian(self, state: jax.Array, time: jax.Array) -> np.ndarray:
        return B[:, None]

    def disturbance_jacobian(self, state: jax.Array, time: jax.Array) -> jax.Array:
        return jnp.zeros((4, 1))

    def hamiltonian(
        self, state: jax.Array, time: jax.Array, value: jax.Array, slope: jax.Array
    ) -> jax.Array:
        u = jnp.clip(-jnp.sum(slope * B) / (2 * WEIGHT), -BOUND, BOUND)[None]
        return jnp.sum(slope * dynamics(state, u, time)) + running(state, u, time)


def theirs(accuracy: str, nodes: int) -> tuple[float, np.ndarray]:
    box = hj.sets.Box(np.full(4, -BOX), np.full(4, BOX))
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(box, (nodes,) * 4)
    settings, system = hj.SolverSettings.with_accuracy(accuracy), Oscillators()

    def solve() -> jax.Array:
        return hj.step(settings, system, grid, 0.0, jnp.zeros(grid.shape), -HORIZON, False)

    jax.block_until_ready(solve())
    seconds, values = once(solve)
    # Read off by cubic splines, untimed: its own linear interpolation would dominate its error.
    axes = [np.asarray(axis) for axis in grid.coordinate_vectors]
    return seconds, RegularGridInterpolator(axes, np.asarray(values), "cubic")(POINTS)


def main() -> None:
    truth = true_values()
    entries = [("jaxpod.solve", n, partial(linear, n)) for n in (9, 13, 17, 23)]
    entries += [("jaxpod.hjb.solve", n, partial(general, n, 6)) for n in (7, 11, 15)]
    for accuracy, sizes in PEER_GRIDS.items():
        entries += [
            (f"hj_reachability, {accuracy}", n, partial(theirs, accuracy, n)) for n in sizes
        ]
    curves: dict[str, list[tuple[float, float]]] = {}
    for name, nodes, work in entries:
        seconds, values = work()
        curves.setdefault(name, []).append((seconds, float(abs(values - truth).max())))
        print(f"{name}, {nodes} nodes: {seconds:.3g} s, error {curves[name][-1][1]:.2g}")

    soonest = {
        name: min((seconds for seconds, error in curve if error <= GOAL), default=np.inf)
        for name, curve in curves.items()
    }
    header("Without compilation", "Solver", f"Seconds to a largest value error of {GOAL:g}")
    for name, seconds in soonest.items():
        row(name, f"{seconds:.2g}" if seconds < np.inf else "Not reached")
    figure = Figure((5.5, 3.8), layout="constrained")
    ax = figure.subplots()
    for name, curve in curves.items():
        ax.loglog(*zip(*curve, strict=True), "o-", label=name)
    ax.axhline(GOAL, color="grey", linestyle=":")
    ax.set(xlabel="seconds, without compilation", ylabel="largest value error")
    ax.legend(fontsize="small")
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/reachability.png", dpi=110)
