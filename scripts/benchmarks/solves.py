"""Whole solves, and one call of the controller beside model predictive control."""

import dataclasses

import finite_elements
import jax
import numpy as np

import jaxpod

from .timing import header, once, race, row

CASES = ["heat-smooth", "heat-kink", "tracking", "tracking-offset", "local-actuator", "sharp-pulse"]


def solve_case(name: str, problem: jaxpod.Problem) -> None:
    jax.clear_caches()
    cold, controller = once(lambda: jaxpod.solve(problem))
    warm = min(once(lambda: jaxpod.solve(problem))[0] for _ in range(3))
    gaps = []
    for initial in problem.initial, 1.15 * problem.initial:
        cost = jaxpod.simulate(problem, controller, initial).cost
        gaps.append(f"{cost / jaxpod.open_loop(problem, initial).cost - 1:z.3%}")
    row(name, cold, warm, len(controller.report.costs), *gaps)


def one_decision(calls: int = 300) -> None:
    problem = jaxpod.cases.problem("local-actuator")
    controller, plan, k = jaxpod.solve(problem), jaxpod.open_loop(problem), 15
    y, t = 1.1 * np.asarray(plan.states[k]), float(plan.times[k])
    rest = dataclasses.replace(problem, horizon=problem.horizon - t, steps=problem.steps - k)
    compiled, guess = jax.jit(controller), plan.controls[k:]
    contestants = {
        "jax.jit(controller)": lambda: [compiled(y, t).block_until_ready() for _ in range(calls)],
        "controller": lambda: [controller(y, t).block_until_ready() for _ in range(calls)],
        "MPC, warm-started": lambda: jaxpod.open_loop(rest, y, guess=guess).controls[:1],
    }
    best, _, answers = race(contestants, rounds=7)
    header("One decision", "By", "Microseconds", "Ratio")
    each = {name: time / len(answers[name]) for name, time in best.items()}
    for name, time in each.items():
        np.testing.assert_allclose(answers[name][0], answers["controller"][0], atol=0.01)
        row(name, round(1e6 * time), round(time / min(each.values()), 1))


def main() -> None:
    header("Whole solves", "Case", "Cold, s", "Warm, s", "Passes", "Gap", "Gap from 1.15 y0")
    for name in [*CASES, "boundary", "allen-cahn", "burgers", "plume"]:
        solve_case(name, jaxpod.cases.problem(name))
    solve_case("finite elements", finite_elements.build())
    one_decision()
