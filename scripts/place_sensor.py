"""Place one sensor by gradient descent on the closed-loop cost."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpod

NOISE = 0.2
PROBLEM = jaxpod.cases.problem("bistable")
STARTS = jaxpod.cases.starts("bistable", 32, seed=1)


def sensors_at(places: jax.Array | np.ndarray) -> jaxpod.Sensors:
    return jaxpod.Sensors(jaxpod.point_sensors(PROBLEM.model, places), NOISE)


@jax.jit
@jax.value_and_grad
def cost_and_slope(place: jax.Array, loop: jaxpod.Loop) -> jax.Array:
    """The filter works out its gains as it runs, so it follows the sensor with no new solve."""
    moved = loop.with_sensors(sensors_at(place[None]))
    run = jax.vmap(lambda start, seed: jaxpod.simulate(PROBLEM, moved, start, seed=seed))
    return run(STARTS, np.arange(len(STARTS))).cost.mean()


def descend(loop: jaxpod.Loop, start: float, iterations: int = 15) -> float:
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, iterations), b1=0.5, b2=0.9)
    place = jnp.asarray(start, float)
    state = optimiser.init(place)
    for _ in range(iterations):
        cost, slope = cost_and_slope(place, loop)
        print(f"place {place:.3f}  cost {cost:.5f}")
        step, state = optimiser.update(slope, state)
        place = jnp.clip(place + step, -1, 1)
    return float(place)


if __name__ == "__main__":
    # Sensors all along the rod make modes that serve wherever the one ends up.
    method = jaxpod.Region(jaxpod.cases.starts("bistable"))
    loop = jaxpod.solve(PROBLEM, method, sensors=sensors_at(np.linspace(-0.8, 0.8, 3)))
    # The cost has several minima, so a coarse scan chooses where to begin.
    places = np.linspace(-0.9, 0.9, 10)
    costs = [cost_and_slope(jnp.asarray(each, float), loop)[0] for each in places]
    print(f"best place {descend(loop, places[np.argmin(costs)]):.2f}")
