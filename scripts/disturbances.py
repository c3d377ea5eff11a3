"""HJB feedback, clipped LQR and the replayed open-loop optimum, under the same disturbances."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxpod


def with_ceiling(problem: jaxpod.Problem) -> jaxpod.Problem:
    """A steep penalty on any state above 0.1 downstream of the actuator."""
    downstream, dx = problem.model.nodes > 1.75, 0.1

    def running(y: jax.Array, u: jax.Array, t: jax.Array) -> jax.Array:
        excess = jnp.where(downstream, jnp.maximum(y - 0.1, 0), 0)
        return dx * jnp.sum(y**2 + 100 * excess**2) + u @ u

    return dataclasses.replace(problem, cost=jaxpod.Cost(running))


def disturbances(problem: jaxpod.Problem, strength: float, runs: int) -> np.ndarray:
    """Ten smooth bumps across the domain, with Gaussian heights redrawn five times a run."""
    x = problem.model.nodes
    bumps = np.exp(-(((x - np.linspace(x[0], x[-1], 10)[:, None]) / (np.ptp(x) / 10)) ** 2))
    heights = strength * np.random.default_rng(0).standard_normal((runs, 5, 10))
    return heights[:, np.arange(problem.steps) * 5 // problem.steps] @ bumps


def compare(problem: jaxpod.Problem, for_lqr: jaxpod.Problem, runs: int = 32) -> list[float]:
    """Mean costs. LQR is designed on `for_lqr`, the nearest problem that it can take."""
    plan = np.asarray(jaxpod.open_loop(problem).controls)
    if isinstance(problem.controls, jaxpod.Finite):
        levels = problem.controls.values
        plan = levels[abs(plan - levels).argmin(axis=1)]
    pushes = disturbances(problem, 0.2, runs)
    return [
        float(np.mean([jaxpod.simulate(problem, law, disturbance=d).cost for d in pushes]))
        for law in (jaxpod.solve(problem), jaxpod.lqr(for_lqr, clip=True), plan)
    ]


def main() -> None:
    linear, nonlinear = map(jaxpod.cases.problem, ["local-actuator", "allen-cahn"])
    finite = dataclasses.replace(linear, controls=jaxpod.Finite([-1, 0, 1]))
    costly = dataclasses.replace(linear, cost=jaxpod.Quadratic(1.0))
    contests = {
        "Linear: local-actuator": (linear, linear),
        "Nonlinear: allen-cahn": (nonlinear, nonlinear),
        "Finite: local-actuator, u in {-1, 0, 1}": (finite, finite),
        "Ceiling: local-actuator, R = 1": (with_ceiling(linear), costly),
    }
    print("| Case | HJB feedback | Clipped LQR | Replayed optimum |\n|---|---|---|---|")
    for name, problems in contests.items():
        hjb, *others = compare(*problems)
        cells = " | ".join(f"{cost:.4g} ({cost / hjb - 1:+z.1%})" for cost in others)
        print(f"| {name} | {hjb:.4g} | {cells} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
