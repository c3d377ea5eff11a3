"""Stop the vortex shedding behind a cylinder, beside LQR and the published figures.

    python scripts/wake.py [--own-model] [--fewer 6 5] [--mesh FILE] [--figure PNG]
    python scripts/wake.py --file cylinderwake__mats_NV5812_Re1.mat

One solve gives the law and a filter for twelve probes. Both are scored from phases of the limit
cycle that the solve never saw.
"""

import argparse
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.interpolate
from benchmarks.timing import header, once, peak_gigabytes, row
from jax.experimental.sparse import BCOO

import jaxpod
from jaxpod import Interval, Problem, Quadratic, Region, Sensors, point_sensors

NOISE = 0.01
# Two lie beside the jets. With none there, the filter can lose the flow.
PLACES = np.array([(x, y) for x in (0.3, 1.5, 2.0, 3.0) for y in (-0.55, 0.55)])
PLACES = np.vstack([PLACES, [(2.0, 0.0), (4.0, -0.35), (6.0, 0.0), (6.0, 0.35)]])
# The end of the recorded run of Rabault and others (2019), in our units.
PUBLISHED = "Rabault and others, 151 probes", "", "", "2.9465", "0.0043"


def wake_problem(model: jaxpod.Model, start: np.ndarray) -> Problem:
    jets = Interval(-0.088, 0.088)
    return Problem(model, start, 50.0, 200, jets, Quadratic(100.0), substeps=8, infinite=True)


def runs(problem: Problem, law: object, starts: np.ndarray) -> jaxpod.Run:
    """Under `vmap` a run is made once, on the problem's own substeps."""
    run = jax.vmap(lambda start, seed: jaxpod.simulate(problem, law, start, seed=seed))
    return jax.device_get(run(starts, np.arange(len(starts))))


def shedding(problem: Problem, puff: float) -> np.ndarray:
    """Upset the steady flow by one puff, and record its way to the limit cycle."""
    controls = np.zeros((problem.steps, problem.model.inputs))
    controls[0, -1] = puff
    return runs(problem, controls, np.zeros((1, problem.model.size))).states[0]


def own_model(wake: jaxpod.Model) -> jaxpod.Model:
    """The same flow as a user would bring it: matrices, and an f of sparse products."""
    parts, rule = wake.matrices(), wake._convection
    unknowns, inverses = rule.elements.unknowns, rule.elements.inverses

    def at_points(component: int, table: np.ndarray) -> BCOO:
        points = np.arange(rule.weights.size).reshape(len(table), 1, -1)
        table, rows, columns = np.broadcast_arrays(table, points, unknowns[component][None])
        is_free = columns < wake.size
        places = np.c_[rows[is_free], columns[is_free]]
        return BCOO((jnp.asarray(table[is_free]), places), shape=(points.size, wake.size))

    values = [at_points(i, rule.values[..., None]) for i in (0, 1)]
    tables = np.einsum("rjc,rqa->jqac", inverses, rule.slopes)
    slopes = [[at_points(i, table) for table in tables] for i in (0, 1)]

    def convection(y: jax.Array) -> jax.Array:
        u, v = (each @ y for each in values)
        carried = [rule.weights.ravel() * (u * (dx @ y) + v * (dy @ y)) for dx, dy in slopes]
        return -(carried[0] @ values[0] + carried[1] @ values[1])

    A, B, mass, G = (parts[name] for name in ("A", "B", "mass", "constraint"))
    return jaxpod.semilinear_model(A, B, convection, mass, constraint=G)


def timed_solve(problem: Problem, starts: np.ndarray, sensors: Sensors | None = None) -> tuple:
    """Solve, and say what that took."""
    method = Region(starts)
    seconds, law = once(lambda: jaxpod.solve(problem, method, sensors=sensors, progress=True))
    print(law.report)
    size = problem.model.size
    return law, f"{size:,} velocities, solved in {seconds:.0f} s and {peak_gigabytes():.1f} GB"


def show(name: str, wake: jaxpod.Model, run: jaxpod.Run, level: float) -> None:
    """Print the worst of some runs, with `level` as the unit of cost and of ‖y‖²."""
    left = np.max(wake.norm(run.states[:, -1]) ** 2) / level
    drag = np.max(wake.drag(run.states[:, -20:]).mean(axis=1))
    flux = np.sqrt(np.mean(run.controls[:, -20:] ** 2, axis=(1, 2))).max()
    row(name, float(np.max(run.cost)) / level, f"{left:.1e}", f"{drag:.4f}", f"{flux:.4f}")


def placed(wake: jaxpod.Model, loop: jaxpod.Loop, run: jaxpod.Run, count: int) -> np.ndarray:
    """Move probes down the gradient of the error with which a linear fit to them gives u.

    Each state of the `run` counts alike, so that the probes also see a flow that is nearly at rest.
    """
    states = run.states[:, ::2].reshape(-1, wake.size)
    wanted = jax.vmap(loop.controller, (0, None))(states, 0.0)
    weights = 1 / np.asarray(wake.norm(states))[:, None]
    wanted = weights * wanted

    def error(places: jax.Array) -> jax.Array:
        readings = weights * (states @ point_sensors(wake, places).T)
        moments = readings.T @ readings + np.sum(weights**2) * NOISE**2 * jnp.eye(2 * count)
        explained = wanted.T @ readings @ jnp.linalg.solve(moments, readings.T @ wanted)
        return 1 - explained.sum() / jnp.sum(wanted**2)

    slope, adam = jax.jit(jax.grad(error)), optax.adam(optax.cosine_decay_schedule(0.05, 100))
    places = jnp.asarray(PLACES[np.linspace(0, 10, count).round().astype(int)])
    memory = adam.init(places)
    for _ in range(100):
        step, memory = adam.update(slope(places), memory)
        places = jnp.clip(places + step, np.array([0.6, -1.9]), np.array([19.0, 2.0]))
    return np.asarray(places, float)


def on_another_mesh(wake: jaxpod.Model, loop: jaxpod.Loop, start: np.ndarray, mesh: str) -> None:
    """Carry a start to the other mesh, and close the loop there through the probes alone."""
    other = jaxpod.cylinder_wake(100, mesh=mesh)
    here, there = (each.nodes[:, : each.size // 2].T for each in (wake, other))
    moved = scipy.interpolate.griddata(here, start.reshape(2, -1).T, there, "cubic", 0.0)
    start = np.asarray(other.consistent(moved.T.ravel()))
    step = Problem(other, start, 0.25, 1, Interval(-0.088, 0.088), Quadratic(100.0))
    C = point_sensors(other, PLACES)

    def advance(carry: tuple, noise: jax.Array) -> tuple[tuple, tuple]:
        memory, u = loop.step(carry[1], C @ carry[0] + noise)
        run = jaxpod.simulate(step, u[None], carry[0])
        return (run.states[-1], memory), (run.states[-1], u, run.cost)

    noise = NOISE * np.random.default_rng(0).standard_normal((200, len(C)))
    states, controls, costs = jax.lax.scan(advance, (jnp.asarray(start), loop.start()), noise)[1]
    run = jaxpod.Run(None, states[None], controls[None], costs.sum(), None)
    show(f"12 probes, on a mesh of {other.size:,}", other, run, float(other.norm(start) ** 2))


def draw(problem: Problem, run: jaxpod.Run, path: str) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 1, figsize=(8, 3.6), layout="constrained")
    for ax, t, title in zip(axes, (0, 50), ("Shedding", "With feedback, at t = 50"), strict=True):
        jaxpod.plots.state(problem, run, ax, time=t, limit=3).set_title(title)
    figure.savefig(path, dpi=100)


def the_wake(arguments: argparse.Namespace) -> None:
    wake = jaxpod.cylinder_wake(100, resolution=arguments.resolution)
    states = shedding(wake_problem(wake, np.zeros(wake.size)), 0.02)
    starts, unseen = states[:-14:2], states[[-1, -5, -9]]
    level = float(np.mean(wake.norm(states[-14:]) ** 2))
    problem = wake_problem(wake, starts[-1])
    if arguments.own_model:
        law, title = timed_solve(wake_problem(own_model(wake), starts[-1]), starts)
    else:
        loop, title = timed_solve(problem, starts, Sensors(point_sensors(wake, PLACES), NOISE))
        law = loop.controller
    if arguments.save:
        jaxpod.save(law if arguments.own_model else loop, arguments.save)

    columns = "Cost", "‖y‖² at the end", "Drag", "Flux, r.m.s."
    header(f"{title}. The shedding's ‖y‖² is {level:.1f}", "Law", *columns)
    controlled = runs(problem, law, unseen)
    show("From the whole state", wake, controlled, level)
    show("On to t = 100", wake, runs(problem, law, controlled.states[:1, -1]), level)
    if arguments.figure:
        draw(problem, jax.tree.map(lambda part: part[0], controlled), arguments.figure)
    if arguments.own_model:
        return
    show("12 probes", wake, runs(problem, loop, unseen), level)
    if arguments.mesh:
        on_another_mesh(wake, loop, unseen[0], arguments.mesh)
    known = arguments.fewer and runs(problem, loop, starts[[-2, -5]])
    for count in arguments.fewer:
        places = placed(wake, loop, known, count)
        print(f"Probes at {places.round(2).tolist()}")
        fewer = loop.with_sensors(Sensors(point_sensors(wake, places), NOISE))
        show(f"{count} probes, placed by gradient", wake, runs(problem, fewer, unseen[:2]), level)
    show("Clipped LQR", wake, runs(problem, jaxpod.lqr(problem, clip=True), unseen[:1]), level)
    row(*PUBLISHED)


def the_file(path: str) -> None:
    """Control a Navier-Stokes file's flow from starts on its way to the limit cycle."""
    model = jaxpod.read_system(path, reynolds=100).model
    settings = 8.0, 160, Interval(-1, 1), Quadratic(1e-3)
    problem = Problem(model, 0.0, *settings, substeps=8, infinite=True)
    first = shedding(problem, 1.0)
    states = np.vstack([first, runs(problem, 0.0, first[-1:]).states[0, 1:]])
    problem, unseen = (
        dataclasses.replace(problem, initial=states[-3]),
        states[[21, 51, 81, 111, 171, 315]],
    )
    law, title = timed_solve(problem, states[::2])
    costs = [runs(problem, each, unseen).cost for each in (law, jaxpod.lqr(problem, clip=True))]
    header(title, "‖y‖² at the start", "Our cost", "Clipped LQR's")
    for cells in zip(model.norm(unseen) ** 2, *costs, strict=True):
        row(*(f"{each:.5g}" for each in cells))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--own-model", action="store_true", help="solve through semilinear_model")
    parser.add_argument("--resolution", type=float, default=1.0, help="of the built-in mesh")
    parser.add_argument(
        "--fewer", type=int, nargs="*", default=[], help="counts of probes to place"
    )
    parser.add_argument("--mesh", help="another mesh to try the loop on")
    parser.add_argument("--figure", help="draw the wake before and after in this file")
    parser.add_argument("--save", help="keep the loop in this file")
    parser.add_argument("--file", help="a Navier-Stokes file to control instead")
    arguments = parser.parse_args()
    if arguments.file:
        the_file(arguments.file)
    else:
        the_wake(arguments)


if __name__ == "__main__":
    main()
