"""Each of the paper's experiments: its numbers, and the runs that its figures show."""

import dataclasses
import time
import warnings
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import TrustWarning
from .._baselines.lqr import lqr
from .._methods.alla_falcone.method import AllaFalcone
from .._methods.solve import solve
from .._problem import Problem
from .._simulation.simulate import Run, simulate
from ._problems import setup
from ._tools import errors, pod_lqr, residual, simulate_reduced, windows


class Experiment(NamedTuple):
    problem: Problem
    numbers: dict[str, Any]
    figures: dict[int, dict[str, Run]]  # by the paper's figure number, then by panel title


class _Solved(NamedTuple):
    lifted: Run  # the reduced closed loop, as the paper draws it
    numbers: dict[str, Any]


def run_experiment(name: str) -> Experiment:
    problem, method = setup(name)
    if name == "example":
        return _example(problem, method)
    number = int(name[-1])
    return (_heat if number <= 2 else _advection)(problem, method, number)


def _solve(problem: Problem, method: AllaFalcone | None) -> _Solved:
    start = time.perf_counter()
    with warnings.catch_warnings():
        if method is not None:  # Its errors are what is being measured.
            warnings.simplefilter("ignore", TrustWarning)
        controller = solve(problem, method)
    seconds, report = time.perf_counter() - start, controller.report
    assert report is not None
    numbers = {"cost": report.achieved_cost, "seconds": seconds}
    return _Solved(simulate_reduced(problem, controller), numbers)


def _space_time_error(problem: Problem, first: Run, second: Run) -> float:
    norms = np.asarray(problem.model.norm(np.asarray(first.states) - np.asarray(second.states)))
    return float(np.sqrt(np.sum(norms[1:] ** 2 * np.diff(first.times))))


def _example(problem: Problem, method: AllaFalcone) -> Experiment:
    full = simulate(problem, 0.0)
    methods = {
        "rank_3": dataclasses.replace(method, windows="single"),
        "rank_5": dataclasses.replace(method, windows="single", rank=5),
        "adaptive_rank_3": method,
    }
    runs = {name: simulate_reduced(problem, 0.0, each) for name, each in methods.items()}
    numbers: dict[str, Any] = {k: _space_time_error(problem, run, full) for k, run in runs.items()}
    numbers["windows"] = windows(problem, method).round(9).tolist()
    panels = {f"POD, {name.replace('_', ' ')}": run for name, run in runs.items()}
    return Experiment(problem, numbers, {1: {"finite differences": full} | panels})


def _heat(problem: Problem, method: AllaFalcone, number: int) -> Experiment:
    reference = simulate(problem, lqr(problem, infinite=True))

    def against_lqr(run: Run) -> dict[str, float]:
        l1, l2 = errors(problem.model, reference.states[-1], run.states[-1])
        return {"l1": l1, "l2": l2}

    paper, default = _solve(problem, method), _solve(problem, None)
    numbers = paper.numbers | {
        "pod_lqr": against_lqr(pod_lqr(problem, method.rank)),
        "pod_hjb": against_lqr(paper.lifted),
        "default": default.numbers | {"pod_hjb": against_lqr(default.lifted)},
    }
    panels = {
        "no control": simulate(problem, 0.0),
        "no control, POD of rank 3": simulate_reduced(problem, 0.0, method),
        "LQR": reference,
        "POD of rank 3 and HJB": paper.lifted,
    }
    return Experiment(problem, numbers, {number + 1: panels})


def _advection(problem: Problem, method: AllaFalcone, number: int) -> Experiment:
    target = simulate(problem, 0.0 if method.guess is None else method.guess)

    def measure(solved: _Solved) -> dict[str, Any]:
        return solved.numbers | {
            "l2_error": errors(problem.model, target.states[-1], solved.lifted.states[-1])[1],
            "space_time_error": _space_time_error(problem, solved.lifted, target),
            "residual": float(residual(problem, solved.lifted)[-1]),
        }

    adaptive = _solve(problem, method)
    single = _solve(problem, dataclasses.replace(method, windows="single"))
    numbers = measure(adaptive) | {f"{k}_one_basis": v for k, v in measure(single).items()}
    numbers["windows"] = windows(problem, method).round(9).tolist()
    numbers["default"] = measure(_solve(problem, None))
    figures = {number + 2: {"target": target, "adaptive POD and HJB": adaptive.lifted}}
    if number == 3:
        figures[4] = {"target": target, "one basis and HJB": single.lifted}
    return Experiment(problem, numbers, figures)
