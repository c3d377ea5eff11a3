"""Whole solves by `Tube`."""

import finite_elements
import jax

import jaxpod

from .timing import header, once, row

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


def main() -> None:
    header("Whole solves", "Case", "Cold, s", "Warm, s", "Passes", "Gap", "Gap from 1.15 y0")
    for name in [*CASES, "boundary", "allen-cahn", "burgers", "plume"]:
        solve_case(name, jaxpod.cases.problem(name))
    solve_case("finite elements", finite_elements.build())
