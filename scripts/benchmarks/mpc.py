"""A decision within limits: the law in C, beside MPC by CasADi with fatrop and by do-mpc."""

import contextlib
import ctypes
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import casadi
import numpy as np

import jaxpod

from . import cell, tank
from .timing import header, race, row

CALLS, LOOKAHEAD = 2000, 20
UNITS = np.array([100, 2000.0])  # of the controls
FATROP = {"fatrop": {"print_level": 0, "mu_init": 1e-4, "tol": 1e-5}, "print_time": False}
FATROP |= {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O2"]}}
TIMED = """
#include "law.h"
void repeat(int calls, const double *y, double *u) {
    const double previous[2] = {u[0], u[LAW_INPUTS - 1]};
    while (calls--) law_control(y, LAW_DT * (calls % 25), PREVIOUS u);
}
"""


def runge_kutta(change: Callable, y: Any) -> Any:
    """Take one classical step, where `change` is the rate times the step's length."""
    a = change(y)
    b = change(y + a / 2)
    c = change(y + b / 2)
    return y + (a + 2 * b + 2 * c + change(y + c)) / 6


def step(y: Any, u: Any) -> Any:
    return runge_kutta(lambda y: tank.STEP * casadi.vertcat(*tank.rates(y, u, casadi.exp)), y)


def fatrop(problem: jaxpod.Problem) -> Callable:
    """Make MPC by multiple shooting, warm started, with the last control in the state."""
    n, limits, box = problem.model.size, problem.limits, problem.controls
    given, unknowns, gaps, cost = casadi.SX.sym("given", n + 2), [], [], 0
    x = casadi.SX.sym("x", n + 2)
    start = x - given
    for k in range(LOOKAHEAD):
        v, after = casadi.SX.sym("v", 2), casadi.SX.sym("x", n + 2)
        u = v * UNITS
        gaps += [after - casadi.vertcat(step(x[:n], u), v), *[start] * (k == 0)]
        cost += (after[1] - 0.6) ** 2 if k == LOOKAHEAD - 1 else 0
        cost += (x[1] - 0.6) ** 2 + casadi.dot(
            casadi.DM(tank.MOVE_WEIGHT), (u - x[n:] * UNITS) ** 2
        )
        unknowns, x = [*unknowns, x, v], after
    z, g = casadi.vertcat(*unknowns, x), casadi.vertcat(*gaps)
    options = FATROP | {"structure_detection": "auto", "equality": [True] * g.shape[0]}
    solver = casadi.nlpsol("mpc", "fatrop", {"x": z, "p": given, "f": cost, "g": g}, options)

    def stacked(state: Any, previous: Any, control: Any) -> np.ndarray:
        parts = np.broadcast_to(state, n), [previous] * 2, control / UNITS
        return np.tile(np.concatenate(parts), LOOKAHEAD + 1)[:-2]

    lower = stacked(limits.lower, -np.inf, box.lower)
    upper = stacked(limits.upper, np.inf, box.upper)
    lower[:n], upper[:n] = -np.inf, np.inf
    guess = stacked(problem.initial, 0.1, (box.lower + box.upper) / 2)

    def decide(y: np.ndarray, previous: np.ndarray) -> np.ndarray:
        known = np.append(y, previous / UNITS)
        found = solver(x0=guess, p=known, lbx=lower, ubx=upper, lbg=0, ubg=0)["x"].full().ravel()
        guess[:] = np.append(found[n + 4 :], found[-n - 4 :])
        return np.clip(found[n + 2 : n + 4] * UNITS, box.lower, box.upper)

    return decide


def do_mpc_tank(problem: jaxpod.Problem) -> Callable:
    with warnings.catch_warnings(action="ignore"):
        import do_mpc
    model = do_mpc.model.Model("continuous")
    y, u = model.set_variable("_x", "y", (4, 1)), model.set_variable("_u", "u", (2, 1))
    model.set_rhs("y", casadi.vertcat(*tank.rates(y, u, casadi.exp)))
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = LOOKAHEAD, tank.STEP
    mpc.settings.supress_ipopt_output()
    mpc.scaling["_x", "y"], mpc.scaling["_u", "u"] = [1, 1, 100, 100], [100, 2000]
    mpc.set_objective(lterm=(y[1] - 0.6) ** 2, mterm=(y[1] - 0.6) ** 2)
    mpc.set_rterm(u=np.array([0.1, 1e-3]))
    for side in "lower", "upper":
        mpc.bounds[side, "_x", "y"] = getattr(problem.limits, side)
        mpc.bounds[side, "_u", "u"] = getattr(problem.controls, side)
    mpc.setup()
    mpc.x0, mpc.u0 = tank.START, problem.controls.before
    mpc.set_initial_guess()
    box = problem.controls.lower, problem.controls.upper
    return lambda y, previous: np.clip(mpc.make_step(y[:, None]).ravel(), *box)


def fatrop_cell(lookahead: int = 3, substeps: int = 6) -> Callable:
    """Make MPC by single shooting. The greedy current is optimal, so it need not look far."""
    start, currents = casadi.SX.sym("y", 13), casadi.SX.sym("u", lookahead)
    y, cost, excesses, h = start, 0, [], 60 / substeps
    for u in casadi.vertsplit(currents):

        def f(y: Any, u: Any = u) -> Any:
            return h * (cell.A @ y + cell.charging(y, u, 0, np))

        for _ in range(substeps):
            y = runge_kutta(f, y)
            cost += 1800 * cell.emptiness(y, u, 0)
        excesses += cell.excesses(y, u, 0, np)
    programme = {"x": currents, "p": start, "f": cost, "g": casadi.vertcat(*excesses)}
    solver, guess = casadi.nlpsol("mpc", "fatrop", programme, FATROP), np.ones(lookahead)

    def decide(y: np.ndarray, previous: np.ndarray) -> np.ndarray:
        guess[:] = solver(x0=guess, p=y, lbx=0, ubx=12, ubg=0)["x"].full().ravel()
        return np.clip(guess[:1], 0, 12)

    return decide


def in_c(controller: jaxpod.Controller, y: np.ndarray, u: np.ndarray) -> float:
    """Time one decision of the exported law, with its guard."""
    with tempfile.TemporaryDirectory() as folder:
        jaxpod.export(controller, Path(folder, "law.c"))
        has_moves = "*previous" in Path(folder, "law.h").read_text()
        Path(folder, "timed.c").write_text(TIMED.replace("PREVIOUS", "previous," * has_moves))
        command = "cc -std=c99 -O3 -march=native -fPIC -shared law.c timed.c -o law.so"
        subprocess.run(command.split(), cwd=folder, check=True)
        library = ctypes.CDLL(str(Path(folder, "law.so")))
    y, u = np.array(y, float), np.array(u, float)
    pointers = [each.ctypes.data_as(ctypes.c_void_p) for each in (y, u)]
    return race({"C": lambda: library.repeat(CALLS, *pointers)}, 3)[0]["C"] / CALLS


def timed_run(problem: jaxpod.Problem, decide: Callable) -> tuple[jaxpod.Run, float]:
    spent = []

    def timed(y: np.ndarray, t: float, previous: Any = ()) -> np.ndarray:
        y, previous, begun = np.asarray(y), np.asarray(previous), time.perf_counter()
        u = decide(y, previous)
        spent.append(time.perf_counter() - begun)
        return u

    return jaxpod.simulate(problem, timed), float(np.mean(spent))


def compare(
    plant: str, problem: jaxpod.Problem, law: jaxpod.Controller, **rivals: Callable
) -> None:
    run = jaxpod.simulate(problem, law)
    results = {"The law in C": (run, in_c(law, run.states[5], run.controls[4]))}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        results |= {by: timed_run(problem, make(problem)) for by, make in rivals.items()}
    header(f"One decision on the {plant}", "By", "Microseconds", "Ratio to C", "Cost", "Excess")
    for by, (run, seconds) in results.items():
        times = f"{1e6 * seconds:,.1f}", f"{seconds / results['The law in C'][1]:,.0f}"
        row(by, *times, f"{run.cost:.5g}", f"{run.excess:.1g}")


def main() -> None:
    # The law looks as far beyond the 50 steps that are scored as MPC does.
    (problem, draw), compiled = tank.tank(50 + LOOKAHEAD), "CasADi and fatrop, compiled"
    law = jaxpod.solve(problem, jaxpod.Region(draw(1024, np.random.default_rng(0))))
    rivals = {compiled: fatrop, "do-mpc and IPOPT": do_mpc_tank}
    compare("stirred tank", tank.tank(50)[0], law, **rivals)
    problem, draw = cell.cell()
    law = jaxpod.solve(problem, jaxpod.Region(draw(1024, np.random.default_rng(0))))
    compare("cell", problem, law, **{compiled: lambda _: fatrop_cell()})
