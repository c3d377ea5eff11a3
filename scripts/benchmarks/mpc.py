"""A decision within limits: the law in C, beside MPC by CasADi with fatrop and by do-mpc."""

import contextlib
import ctypes
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import casadi
import numpy as np
import scipy.linalg

import jaxpod

from . import limited, tank
from .timing import header, race, row

CALLS, LOOKAHEAD = 2000, 20
TIMED = """
#include "law.h"
void repeat(int calls, const double *y, double *u) {
    const double previous[2] = {u[0], u[1]};
    while (calls--) law_control(y, LAW_DT * (calls %% 50), %s u);
}
"""


class Peer(NamedTuple):
    """A problem as CasADi sees it."""

    step: Callable[[Any, Any], Any]
    running: Callable[[Any, Any], Any]  # a step's cost, from its end and its control
    move_weight: np.ndarray
    units: np.ndarray  # of the controls


def of_tank() -> Peer:
    def step(y: Any, u: Any) -> Any:
        def f(y: Any) -> Any:
            return tank.STEP * casadi.vertcat(*tank.rates(y, u, casadi.exp))

        a = f(y)
        b = f(y + a / 2)
        c = f(y + b / 2)
        return y + (a + 2 * b + 2 * c + f(y + c)) / 6

    return Peer(step, lambda y, u: (y[1] - 0.6) ** 2, tank.MOVE_WEIGHT, np.array([100, 2000.0]))


def of_furnace(problem: jaxpod.Problem) -> Peer:
    """Its step is split: half of the linear part exactly, the radiation, and the other half."""
    parts, dt = problem.model.matrices(), float(problem.horizon) / problem.steps
    joint = np.pad(np.hstack([parts["A"], parts["B"]]), ((0, 2), (0, 0)))
    half = scipy.linalg.expm(dt / 2 * joint)[:-2]
    half = casadi.sparsify(casadi.DM(half), 1e-7)

    def step(y: Any, u: Any) -> Any:
        y = half @ casadi.vertcat(y, u)
        return half @ casadi.vertcat(y / (1 + 1.5 * dt * y**3) ** (1 / 3), u)

    def running(y: Any, u: Any) -> Any:
        return casadi.sumsqr(y - 1) / y.shape[0] + 1e-4 * casadi.sumsqr(u - 3)

    return Peer(step, running, np.zeros(2), np.ones(2))


def fatrop(problem: jaxpod.Problem, peer: Peer, is_compiled: bool) -> Callable:
    """Make MPC by multiple shooting, warm started, with the last control in the state."""
    n, limits, box = problem.model.size, problem.limits, problem.controls
    given, unknowns, gaps, cost = casadi.SX.sym("given", n + 2), [], [], 0
    x = casadi.SX.sym("x", n + 2)
    start = x - given
    for k in range(LOOKAHEAD):
        v, after = casadi.SX.sym("v", 2), casadi.SX.sym("x", n + 2)
        u = v * peer.units
        gaps += [after - casadi.vertcat(peer.step(x[:n], u), v), *[start] * (k == 0)]
        cost += peer.running(after[:n], u) if k == LOOKAHEAD - 1 else 0
        cost += peer.running(x[:n], u) + casadi.dot(peer.move_weight, (u - x[n:] * peer.units) ** 2)
        unknowns, x = [*unknowns, x, v], after
    z, g = casadi.vertcat(*unknowns, x), casadi.vertcat(*gaps)
    options = {"structure_detection": "auto", "equality": [True] * g.shape[0], "print_time": False}
    options |= {"fatrop": {"print_level": 0, "mu_init": 1e-4, "tol": 1e-5}, "jit": is_compiled}
    options |= {"compiler": "shell", "jit_options": {"flags": ["-O1"]}}
    solver = casadi.nlpsol("mpc", "fatrop", {"x": z, "p": given, "f": cost, "g": g}, options)

    def stacked(state: Any, previous: Any, control: Any) -> np.ndarray:
        parts = np.broadcast_to(state, n), [previous] * 2, control / peer.units
        return np.tile(np.concatenate(parts), LOOKAHEAD + 1)[:-2]

    lower, upper = (
        stacked(limits.lower, -np.inf, box.lower),
        stacked(limits.upper, np.inf, box.upper),
    )
    lower[:n], upper[:n] = -np.inf, np.inf
    guess = stacked(problem.initial, 0.1, (box.lower + box.upper) / 2)

    def decide(y: np.ndarray, previous: np.ndarray) -> np.ndarray:
        known = np.append(y, previous / peer.units)
        found = solver(x0=guess, p=known, lbx=lower, ubx=upper, lbg=0, ubg=0)["x"].full().ravel()
        guess[:] = np.append(found[n + 4 :], found[-n - 4 :])
        return np.clip(found[n + 2 : n + 4] * peer.units, box.lower, box.upper)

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


def in_c(controller: jaxpod.Controller, y: np.ndarray, u: np.ndarray) -> float:
    """Time one decision of the exported law, with its guard."""
    with tempfile.TemporaryDirectory() as folder:
        jaxpod.export(controller, Path(folder, "law.c"))
        remembers = "*previous" in Path(folder, "law.h").read_text()
        Path(folder, "timed.c").write_text(TIMED % ("previous," * remembers))
        command = "cc -std=c99 -O3 -march=native -fPIC -shared law.c timed.c -o law.so"
        subprocess.run(command.split(), cwd=folder, check=True)
        library = ctypes.CDLL(str(Path(folder, "law.so")))
    y, u = np.array(y, float), np.array(u, float)
    pointers = [each.ctypes.data_as(ctypes.c_void_p) for each in (y, u)]
    return race({"C": lambda: library.repeat(CALLS, *pointers)}, 3)[0]["C"] / CALLS


def timed_run(problem: jaxpod.Problem, decide: Callable) -> tuple[jaxpod.Run, float]:
    spent = []

    def timed(y: np.ndarray, t: float, previous: np.ndarray) -> np.ndarray:
        y, previous, begun = np.asarray(y), np.asarray(previous), time.perf_counter()
        u = decide(y, previous)
        spent.append(time.perf_counter() - begun)
        return u

    return jaxpod.simulate(problem, timed), float(np.mean(spent))


def compare(name: str, family: tuple, scored: jaxpod.Problem, peers: dict[str, Callable]) -> None:
    controller = jaxpod.solve(family[0], jaxpod.Region(family[1](1024, np.random.default_rng(0))))
    run = jaxpod.simulate(scored, controller)
    results = {"The law in C": (run, in_c(controller, run.states[5], run.controls[4]))}
    results |= {peer: timed_run(scored, decide) for peer, decide in peers.items()}
    for by, (run, seconds) in results.items():
        times = f"{1e6 * seconds:,.1f}", f"{seconds / results['The law in C'][1]:,.0f}"
        row(name, by, *times, f"{run.cost:.5g}", f"{run.excess:.1g}")


def main() -> None:
    columns = "Problem", "By", "Microseconds", "Ratio to C", "Cost", "Excess"
    header("One decision within limits", *columns)
    # The tank's law looks as far beyond the 50 steps that are scored as MPC does.
    scored, furnace = tank.tank(50)[0], limited.furnace()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        peers = {"fatrop": fatrop(scored, of_tank(), True), "do-mpc": do_mpc_tank(scored)}
        compare("tank", tank.tank(50 + LOOKAHEAD), scored, peers)
        peers = {"fatrop": fatrop(furnace[0], of_furnace(furnace[0]), False)}
        compare("furnace", furnace, furnace[0], peers)
