"""Large models, beside plain SciPy and pyMOR. Set RAIL to the folder of the 20,209-unknown rail."""

import os
from collections.abc import Iterable

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import jaxpod
from jaxpod import Interval, Problem, Quadratic

from .families import allen_cahn_plate, spot
from .timing import afresh, header, once, peak_gigabytes, race, row


def gap_of(problem: Problem, law: jaxpod.Controller, starts: Iterable[np.ndarray]) -> str:
    """Compare with the optima nearest the law's runs, since other guesses would take minutes."""
    runs = [jaxpod.simulate(problem, law, y) for y in starts]
    optima = [
        jaxpod.open_loop(problem, r.states[0], guess=r.controls, tolerance=1e-5) for r in runs
    ]
    return f"{sum(run.cost for run in runs) / sum(run.cost for run in optima) - 1:z.3%}"


def plume(cells: int) -> list:
    inputs = [spot((0.5, 0.3), 0.15, 5), spot((0.6, 0.6), 0.15, 5)]
    model = jaxpod.advection_diffusion([(0, 1)] * 2, 1 / cells, 0.01, (0.5, 0.25), actuator=inputs)
    problem = Problem(model, spot((0.25, 0.3), 0.15, 2)(*model.nodes), 1.5, 50, Interval(-1, 1))
    stepper = scipy.sparse.csc_array(
        scipy.sparse.eye_array(model.size) - 1.5 / 400 * model.matrices()["A"]
    )

    def plain_run() -> np.ndarray:
        factors, y = scipy.sparse.linalg.splu(stepper), problem.initial
        for _ in range(400):
            y = factors.solve(y)
        return y

    best, compiling, answers = race(
        {"ours": lambda: jaxpod.solve(problem), "SciPy": plain_run}, rounds=1
    )
    peak, gap = peak_gigabytes(), gap_of(problem, answers["ours"], [problem.initial])
    peer = (
        f"One SciPy run: {best['SciPy']:.2g} s. "
        f"Warm, we take {best['ours'] / best['SciPy']:.2g} times that."
    )
    return [model.size, best["ours"] + compiling["ours"], peak, gap, peer]


def rail(folder: str) -> list:
    system = jaxpod.read_system(folder)
    problem = Problem(system.model, 1.0, 4500.0, 45, Interval(-1, 1), Quadratic(1e-4))
    seconds, controller = once(lambda: jaxpod.solve(problem))
    peak, (theirs, law) = peak_gigabytes(), once(lambda: balanced_lqr(system))
    costs = [jaxpod.simulate(problem, each).cost for each in (controller, law)]
    peer = (
        f"pyMOR's balanced truncation and LQR: {theirs:.2g} s, "
        f"at a cost of {costs[1]:.1f} to our {costs[0]:.1f}"
    )
    return [system.model.size, seconds, peak, f"{controller.report.gap:z.3%}", peer]


def balanced_lqr(system: tuple, order: int = 40) -> object:
    """Balanced on the file's own outputs: the whole state as an output would be dense."""
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor

    set_log_levels({"pymor": "ERROR"})
    parts = system.model.matrices()
    A, E = (scipy.sparse.csc_matrix(parts[name]) for name in ("A", "mass"))
    reductor = BTReductor(LTIModel.from_matrices(A, parts["B"], system.output, E=E))
    small = reductor.reduce(order, projection="sr")
    V, W = (each.to_numpy() for each in (reductor.V, reductor.W))
    A, B, *_ = small.to_abcde_matrices()
    P = scipy.linalg.solve_continuous_are(A, B, V.T @ (E @ V), 1e-4 * np.eye(B.shape[1]))
    gain = 1e4 * B.T @ P @ (E.T @ W).T
    return lambda y, t: (-gain @ y).clip(-1, 1)


def plate() -> list:
    (problem, draw), random = allen_cahn_plate(316), np.random.default_rng(0)
    seconds, controller = once(lambda: jaxpod.solve(problem, jaxpod.Region(draw(128, random))))
    peer = "PPR reports 5 to 11 minutes at this size, on its authors' machine"
    return [problem.model.size, seconds, peak_gigabytes(), f"{controller.report.gap:z.3%}", peer]


def cube(side: int = 40) -> list:
    line = (
        0.05
        * (side + 1) ** 2
        * scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(side, side))
    )
    A = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line)
    x = np.indices([side] * 3).reshape(3, -1) / side
    B = np.transpose([spot(middle, 0.2, 5)(*x) for middle in [(0.3, 0.4, 0.5), (0.7, 0.6, 0.5)]])
    model = jaxpod.linear_model(A, B, weight=scipy.sparse.eye_array(side**3) / side**3)
    problem = Problem(
        model, spot((0.5, 0.5, 0.5), 0.3, 2)(*x), 1.0, 40, Interval(-1, 1), Quadratic(1e-3)
    )
    seconds, controller = once(lambda: jaxpod.solve(problem))
    return [model.size, seconds, peak_gigabytes(), f"{controller.report.gap:z.3%}", ""]


def main() -> None:
    header("Large models", "Model", "n", "Cold, s", "Peak, GB", "Gap", "Peer")
    row("plume, 127²", *afresh(plume, 128))
    row("plume, 255²", *afresh(plume, 256))
    if folder := os.environ.get("RAIL"):
        row("Steel rail", *afresh(rail, folder))
    row("2-D Allen-Cahn, a regional law", *afresh(plate))
    row("3-D heat, 40³", *afresh(cube))
