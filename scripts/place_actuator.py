"""Place an actuator by gradient descent on the closed-loop cost, and check against a scan."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpod


def problem_at(position: jax.Array | float) -> jaxpod.Problem:
    def actuator(x: np.ndarray) -> jax.Array:
        return 3 * jnp.exp(-(((x - position) / 0.3) ** 2))

    model = jaxpod.advection_diffusion((-1, 4), 0.1, 0.05, 1.0, actuator=actuator)
    initial = np.maximum(5 * model.nodes * (1 - model.nodes), 0)
    return jaxpod.Problem(model, initial, 2.0, 40, jaxpod.Interval(-1, 1), jaxpod.Quadratic(0.05))


@jax.jit
@jax.value_and_grad
def cost_and_slope(position: jax.Array, controller: jaxpod.Controller) -> jax.Array:
    problem = problem_at(position)
    return jaxpod.simulate(problem, jaxpod.retune(controller, problem)).cost


def descend(start: float = 2.0, iterations: int = 30) -> float:
    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, iterations), b1=0.5, b2=0.9)
    position, solved_at = jnp.asarray(start, float), np.inf
    state = optimiser.init(position)
    for _ in range(iterations):
        if abs(position - solved_at) > 0.05:  # A sixth of its width: the frames have gone stale.
            controller, solved_at = jaxpod.solve(problem_at(position)), position
        cost, slope = cost_and_slope(position, controller)
        print(f"position {position:.3f}  cost {cost:.5f}")
        step, state = optimiser.update(slope, state)
        position = position + step
    return float(position)


def scan(positions: np.ndarray) -> float:
    costs = [jaxpod.solve(problem_at(each)).report.achieved_cost for each in positions]
    return float(positions[np.argmin(costs)])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"descent {descend():.3f}, scan {scan(np.arange(-0.5, 2.5, 0.02)):.3f}")
