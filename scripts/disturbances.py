"""HJB feedback, clipped LQR and MPC, under the same disturbances."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from benchmarks.timing import header, row

import jaxpod


def with_ceiling(problem: jaxpod.Problem) -> jaxpod.Problem:
    """A steep penalty on any state above 0.1 downstream of the actuator."""
    downstream, dx = problem.model.nodes > 1.75, 0.1

    def running(y: jax.Array, u: jax.Array, t: jax.Array) -> jax.Array:
        excess = jnp.where(downstream, jnp.maximum(y - 0.1, 0), 0)
        return dx * jnp.sum(y**2 + 100 * excess**2) + u @ u

    return dataclasses.replace(problem, cost=jaxpod.Cost(running))


def bumps(problem: jaxpod.Problem) -> np.ndarray:
    """Ten smooth bumps across the domain, each of one deviation."""
    x = problem.model.nodes
    return 0.2 * np.exp(-(((x - np.linspace(x[0], x[-1], 10)[:, None]) / (np.ptp(x) / 10)) ** 2))


def disturbances(problem: jaxpod.Problem, runs: int) -> np.ndarray:
    """The bumps' Gaussian heights are redrawn five times a run."""
    heights = np.random.default_rng(0).standard_normal((runs, 5, 10))
    return heights[:, np.arange(problem.steps) * 5 // problem.steps] @ bumps(problem)


def mpc_costs(problem: jaxpod.Problem, pushes: np.ndarray, iterations: int = 15) -> np.ndarray:
    """At each step it minimises the rest of the horizon on the full model, from its last plan.

    Its optimiser is not the library's: accelerated projected gradients, with the step that the
    Hessian at the undisturbed optimum allows.
    """
    steps, lower, upper = problem.steps, problem.controls.lower, problem.controls.upper
    one = dataclasses.replace(problem, horizon=problem.horizon / steps, steps=1)

    def advance(y: jax.Array, u: jax.Array, push: jax.Array | None = None) -> tuple:
        run = jaxpod.simulate(one, u, y, disturbance=push)
        return run.states[-1], run.cost

    def to_go(plan: jax.Array, y: jax.Array, k: jax.Array) -> jax.Array:
        costs = jax.lax.scan(advance, y, plan)[1]
        return jnp.sum(jnp.where(jnp.arange(steps) < steps - k, costs, 0))

    first = jaxpod.open_loop(problem).controls[:, 0]
    hessian = jax.jit(jax.hessian(to_go))(first, problem.initial, 0)
    rate = 0.5 / np.linalg.eigvalsh(hessian)[-1]

    def replan(plan: jax.Array, y: jax.Array, k: jax.Array) -> jax.Array:
        def descend(state: tuple, i: jax.Array) -> tuple[tuple, None]:
            plan, before = state
            ahead = plan + i / (i + 3) * (plan - before)
            return (jnp.clip(ahead - rate * jax.grad(to_go)(ahead, y, k), lower, upper), plan), None

        return jax.lax.scan(descend, (plan, plan), jnp.arange(float(iterations)))[0][0]

    def step(state: tuple, at: tuple) -> tuple[tuple, jax.Array]:
        (y, plan), (k, push) = state, at
        plan = replan(plan, y, k)
        y, cost = advance(y, plan[0], push)
        return (y, jnp.append(plan[1:], plan[-1])), cost

    def run(pushes: jax.Array) -> jax.Array:
        return jax.lax.scan(step, (problem.initial, first), (jnp.arange(steps), pushes))[1].sum()

    return np.asarray(jax.jit(jax.vmap(run))(pushes))


def compare(
    problem: jaxpod.Problem, for_lqr: jaxpod.Problem, has_mpc: bool, runs: int = 32
) -> list[float]:
    """Mean costs. LQR is designed on `for_lqr`, the nearest problem that it can take."""
    pushes = disturbances(problem, runs)
    # Heights held for a fifth of the run move the state as far as fresh ones this much larger.
    method = jaxpod.Region(problem.initial, disturbance=bumps(problem) * (problem.steps / 5) ** 0.5)
    costs = [
        float(np.mean([jaxpod.simulate(problem, law, disturbance=d).cost for d in pushes]))
        for law in (jaxpod.solve(problem, method), jaxpod.lqr(for_lqr, clip=True))
    ]
    return [*costs, *([float(mpc_costs(problem, pushes).mean())] if has_mpc else [])]


def main() -> None:
    linear, nonlinear = map(jaxpod.cases.problem, ["local-actuator", "allen-cahn"])
    finite = dataclasses.replace(linear, controls=jaxpod.Finite([-1, 0, 1]))
    costly = dataclasses.replace(linear, cost=jaxpod.Quadratic(1.0))
    contests = {
        "Linear: local-actuator": (linear, linear, False),
        "Finite: local-actuator, u in {-1, 0, 1}": (finite, finite, False),
        "Nonlinear: allen-cahn": (nonlinear, nonlinear, True),
        "Ceiling: local-actuator, R = 1": (with_ceiling(linear), costly, True),
    }
    header(
        "Mean cost over 32 random smooth disturbances", "Case", "Regional law", "Clipped LQR", "MPC"
    )
    for name, contest in contests.items():
        ours, *others = compare(*contest)
        cells = [f"{cost:.4g} ({cost / ours - 1:+z.2%})" for cost in others] + [""]
        row(name, f"{ours:.4g}", *cells[:2])


if __name__ == "__main__":
    main()
