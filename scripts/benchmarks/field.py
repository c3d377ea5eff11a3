"""A control at every cell of a plate, on two meshes, against SciPy's optimum."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

import jaxpod
from jaxpod import Interval, Problem, Quadratic

from .timing import afresh, header, once, peak_gigabytes, row

UNSEEN = 8


def plate(cells: int) -> tuple[Problem, np.ndarray]:
    """y' = 0.03 Δy + y − y³ + u on the cell centres of the unit square, with insulated edges."""
    slopes = cells * scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(cells - 1, cells))
    A = -0.03 * scipy.sparse.kronsum(slopes.T @ slopes, slopes.T @ slopes)
    eye = scipy.sparse.eye_array(cells**2)
    mean = eye / cells**2
    model = jaxpod.semilinear_model(A, eye, lambda y: y - y**3, weight=mean, input_weight=mean)
    waves = np.cos(np.pi * np.outer(range(3), np.arange(cells) + 0.5) / cells)
    shapes = [np.kron(waves[a], waves[b]) / (1 + a + b) for a in range(3) for b in range(3)]
    starts = np.random.default_rng(0).uniform(-1, 1, (1024 + UNSEEN, 9)) @ shapes
    return Problem(model, starts[0], 2.0, 20, Interval(-0.6, 0.6), Quadratic(0.5)), starts


def scipy_gap(problem: Problem, law: jaxpod.Controller, start: np.ndarray) -> float:
    """Let L-BFGS-B improve the law's run from one start."""
    first = np.asarray(jaxpod.simulate(problem, law, start).controls, float)
    cost = jax.jit(jax.value_and_grad(lambda u: jaxpod.simulate(problem, u, start).cost))

    def scaled(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = cost(jnp.reshape(u, first.shape))
        return first.size * float(value), first.size * np.ravel(slope).astype(float)

    box, options = scipy.optimize.Bounds(-0.6, 0.6), {"maxiter": 20}
    found = scipy.optimize.minimize(scaled, first.ravel(), jac=True, bounds=box, options=options)
    return scaled(first)[0] / found.fun - 1


def measure(cells: int) -> list:
    problem, starts = plate(cells)
    seconds, law = once(lambda: jaxpod.solve(problem, jaxpod.Region(starts[UNSEEN:])))
    peak, verdict = peak_gigabytes(), jaxpod.assess(problem, law, starts[:UNSEEN])
    gaps = verdict.gap, law.report.gap, verdict.gaps[0], scipy_gap(problem, law, starts[0])
    return [f"{cells}²", *(f"{each:z.3%}" for each in gaps), seconds, peak]


def main() -> None:
    columns = "Gap", "Reported gap", "First start's", "By L-BFGS-B", "Cold, s", "Peak, GB", "Ratio"
    header(f"From {UNSEEN} unseen starts, float32", "Inputs", *columns)
    rows = [afresh(measure, cells, is_wide=False) for cells in (48, 128)]
    for each in rows:
        row(*each, each[-2] / rows[0][-2])
