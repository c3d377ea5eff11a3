"""One decision on bistable: the law in C and in Python, beside do-mpc with IPOPT."""

import ctypes
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import scipy.sparse

import jaxpod

from .timing import header, race, row

CALLS = 2000
TIMED = """
#include "law.h"
void repeat(int calls, const double *y, double *u) {
    while (calls--) law_control(y, 0.05 * (calls % 60), u);
}
void repeat_steps(int calls, const double *reading, double *u) {
    law_memory memory;
    while (calls--) { if (calls % 50 == 49) law_start(&memory); law_step(&memory, reading, u); }
}
"""


def in_c(loop: jaxpod.Loop, folder: Path) -> ctypes.CDLL:
    jaxpod.export(loop, folder / "law.c")
    (folder / "timed.c").write_text(TIMED)
    command = "cc -std=c99 -O2 -fPIC -shared law.c timed.c -o law.so"
    subprocess.run(command.split(), cwd=folder, check=True)
    return ctypes.CDLL(str(folder / "law.so"))


def mpc_run(problem: jaxpod.Problem, start: np.ndarray, lookahead: int) -> tuple[np.ndarray, float]:
    """The controls of do-mpc on the full model, and its mean time for one, set-up aside."""
    with warnings.catch_warnings(action="ignore"):
        import do_mpc
    parts, dt = problem.model.matrices(), float(problem.horizon) / problem.steps
    A, W = (scipy.sparse.csr_array(parts[name]).toarray() for name in ("A", "weight"))
    model = do_mpc.model.Model("continuous")
    y, u = model.set_variable("_x", "y", (len(A), 1)), model.set_variable("_u", "u")
    model.set_rhs("y", casadi_sparse(A) @ y + y - y**3 + parts["B"] @ u)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = lookahead, dt
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=y.T @ casadi_sparse(W) @ y + 0.1 * u**2, mterm=0 * y[0])
    mpc.set_rterm(u=0.0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -4, 4
    mpc.setup()
    mpc.x0, spent = start, []
    mpc.set_initial_guess()

    def decide(y: np.ndarray, t: float) -> np.ndarray:
        state, begun = np.asarray(y)[:, None], time.perf_counter()
        u = mpc.make_step(state)
        spent.append(time.perf_counter() - begun)
        return u.ravel()

    return jaxpod.simulate(problem, decide, start).cost, float(np.mean(spent))


def casadi_sparse(matrix: np.ndarray) -> object:
    import casadi

    return casadi.sparsify(casadi.DM(matrix))


def main() -> None:
    problem, starts = jaxpod.cases.problem("bistable"), jaxpod.cases.starts("bistable", 2, seed=1)
    sensors = jaxpod.Sensors(jaxpod.point_sensors(problem.model, [-0.7, 0, 0.7]), 0.05)
    loop = jaxpod.solve(problem, jaxpod.Region(jaxpod.cases.starts("bistable")), sensors=sensors)
    law, y, u = loop.controller, np.array(starts[0]), np.zeros(1)
    verdict = jaxpod.assess(problem, law, starts)
    pointers = [a.ctypes.data_as(ctypes.c_void_p) for a in (y, u)]
    with tempfile.TemporaryDirectory() as folder:
        library = in_c(loop, Path(folder))
    bare = jax.jit(lambda y, t: t * y[:1])
    product, layer = jax.jit(lambda W, y, t: t * (W @ y)), jax.device_put(np.ones((64, len(y))))
    contestants = {
        "The law in C": lambda: library.repeat(CALLS, *pointers),
        "The law and its filter in C": lambda: library.repeat_steps(CALLS, *pointers),
        "A bare jitted function": lambda: [bare(y, 0.5).block_until_ready() for _ in range(CALLS)],
        "A bare jitted product, 64 × 41": lambda: [
            product(layer, y, 0.5).block_until_ready() for _ in range(CALLS)
        ],
        "The law in Python": lambda: [law(y, 0.5).block_until_ready() for _ in range(CALLS)],
    }
    times = {name: seconds / CALLS for name, seconds in race(contestants, rounds=3)[0].items()}
    gaps = {
        name: "" if "filter" in name or "bare" in name else f"{verdict.gap:z.3%}" for name in times
    }
    for lookahead in 20, 40:
        name = f"do-mpc, {lookahead} steps ahead"
        costs, seconds = np.transpose([mpc_run(problem, start, lookahead) for start in starts])
        times[name], gaps[name] = seconds.mean(), f"{costs.sum() / verdict.optima.sum() - 1:.3%}"
    header("One decision on bistable", "By", "Microseconds", "Ratio to C", "Gap")
    for name, seconds in times.items():
        row(name, f"{1e6 * seconds:,.1f}", f"{seconds / times['The law in C']:,.0f}", gaps[name])
