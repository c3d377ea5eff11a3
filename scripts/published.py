"""Published problems, with their authors' figures beside ours.

Usage: python scripts/published.py [--starts FILE] [PROBLEM ...]

FILE is a CSV of HJB_NN's 50 test starts: a heading, then on each row ten nodes, from x = 1 down,
and the optimal cost that its authors computed. Without it, the starts are drawn here.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from benchmarks.timing import header, once, row

import jaxpod
from jaxpod import Interval, Problem, Region, cases
from jaxpod._pdes.chebyshev import chebyshev


def family(
    name: str, samples: int, starts: np.ndarray, optima: np.ndarray | None = None
) -> tuple[str, float]:
    problem = cases.problem(name)
    seconds, controller = once(lambda: jaxpod.solve(problem, Region(cases.starts(name, samples))))
    if optima is None:
        gaps = jaxpod.assess(problem, controller, starts).gaps
    else:
        gaps = np.array([jaxpod.simulate(problem, controller, y).cost for y in starts]) / optima - 1
    return f"Mean gap {gaps.mean():.3%}, worst {gaps.max():.3%}", seconds


def read_starts(file: str) -> tuple[np.ndarray, np.ndarray]:
    wanted = "a heading, then rows of ten nodes and a positive cost, with commas between"
    try:
        table = np.loadtxt(file, delimiter=",", skiprows=1, ndmin=2, encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        raise SystemExit(f"Cannot read {file}: {error} It should hold {wanted}.") from None
    if table.shape[1] != 11 or not (np.isfinite(table).all() and (table[:, -1] > 0).all()):
        raise SystemExit(f"{file} should hold {wanted}.")
    return table[:, :-1], table[:, -1]


def hjb_nn(file: str | None) -> None:
    tests = [cases.starts("hjb_nn", 50, seed=1)] if file is None else read_starts(file)
    theirs = "Mean gap 0.041%, worst 0.17%; 797 s on their machine"
    row(
        "hjb_nn",
        "Nakamura-Zimmerer, Gong and Kang (HJB_NN)",
        theirs,
        *family("hjb_nn", 4096, *tests),
    )


def stationary(name: str, source: str) -> None:
    row(name, source, "No costs published", *family(name, 1024, cases.starts(name, 8, seed=1)))


def interface() -> None:
    """Allen-Cahn on 129 Chebyshev nodes, with three point inputs and a quartic cost."""
    x, D, _ = chebyshev(128)
    A, target = 0.01 * D @ D, np.tanh((x - 0.5) / 0.02**0.5)
    A[[0, -1]] = 0

    def running(y: jax.Array, u: jax.Array, t: jax.Array) -> jax.Array:
        return (jnp.sum(0.1 * (y - target) ** 2 + 4 * (y - target) ** 4) + u @ u) / 2

    model = jaxpod.semilinear_model(A, np.eye(129)[:, [32, 64, 96]], lambda y: y - y**3)
    start, free = 0.53 * x + 0.47 * np.sin(-1.5 * np.pi * x), Interval(-np.inf, np.inf)
    problem = Problem(model, start, 50.0, 200, free, jaxpod.Cost(running), infinite=True)
    seconds, controller = once(lambda: jaxpod.solve(problem))
    # The published cost ends at t = 1000, with no value after it.
    whole = Problem(model, start, 1000.0, 4000, free, problem.cost)
    ours = f"Cost {jaxpod.simulate(whole, controller).cost:.0f}"
    row("interface", "Corbin and Kramer (PPR)", "About a quarter of LQR's 5475", ours, seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "problems", nargs="*", help="of hjb_nn, qrnet, tt_hjb and interface; all by default"
    )
    parser.add_argument("--starts", metavar="FILE")
    arguments = parser.parse_args()
    jobs = {
        "hjb_nn": lambda: hjb_nn(arguments.starts),
        "qrnet": lambda: stationary("qrnet", "The same authors (QRnet)"),
        "tt_hjb": lambda: stationary("tt_hjb", "Dolgov, Kalise and Kunisch (TT-HJB)"),
        "interface": interface,
    }
    if unknown := set(arguments.problems) - set(jobs):
        parser.error(f"unknown problems {sorted(unknown)}")
    header("Published problems", "Problem", "Source", "Theirs", "Ours", "Solve, s")
    for name in arguments.problems or jobs:
        jobs[name]()
