"""jit, vmap and grad through a feedback design."""

import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT

import jaxpod
from jaxpod import retune, simulate

# Amplitude, control weight, terminal weight, target, bound, diffusion, velocity, actuator width.
NOMINAL = np.array([1.0, 0.05, 0.5, 0.1, 0.4, 0.05, 0.5, 0.15])


def build(numbers):
    amplitude, weight, terminal, target, bound, diffusion, velocity, width = numbers

    def actuator(x):
        return 3 * jnp.exp(-(((x - 0.5) / width) ** 2))

    model = jaxpod.advection_diffusion((0, 1), 0.05, diffusion, velocity, actuator=actuator)
    initial = amplitude * np.sin(np.pi * model.nodes)
    cost = jaxpod.Quadratic(weight, terminal, target)
    return jaxpod.Problem(model, initial, 1.0, 20, jaxpod.Interval(-bound, bound), cost)


def test_a_users_functions_may_close_over_traced_numbers():
    def cost(growth, weight=1.0):
        model = jaxpod.semilinear_model([[-1]], [1], lambda y: growth * y - y**3)
        running = jaxpod.Cost(lambda y, u, t: weight * y @ y)
        return simulate(jaxpod.Problem(model, 1, 1, 10, jaxpod.Interval(-1, 1), running), 0).cost

    def exact(growth):  # z = 1 / y² obeys the linear equation z' = 2 (1 − growth) z + 2.
        rate = 2 * (1 - growth)
        return jnp.log(1 + 2 / rate * (1 - jnp.exp(-rate))) / 2

    found = jax.jit(jax.value_and_grad(cost, (0, 1)))(0.5, 1.0)
    np.testing.assert_allclose(
        jax.tree.leaves(found), [exact(0.5), jax.grad(exact)(0.5), exact(0.5)], 1e-3
    )
    growths = jnp.array([0.2, 0.7])
    np.testing.assert_allclose(jax.vmap(cost)(growths), exact(growths), 1e-3)


@pytest.mark.long
def test_gradients_match_finite_differences_taken_by_vmap():
    controller = jaxpod.solve(build(NOMINAL))

    def cost(numbers):
        problem = build(numbers)
        return simulate(problem, retune(controller, problem)).cost

    value, slope = jax.jit(jax.value_and_grad(cost))(NOMINAL)
    assert value == pytest.approx(controller.report.achieved_cost, rel=1e-6)
    steps = np.diag(1e-4 * NOMINAL)
    costs = jax.jit(jax.vmap(cost))(np.vstack([NOMINAL + steps, NOMINAL - steps, 1.2 * NOMINAL]))
    np.testing.assert_allclose(slope, (costs[:8] - costs[8:16]) / (2e-4 * NOMINAL), rtol=0.01)
    assert costs[-1] == pytest.approx(float(jaxpod.open_loop(build(1.2 * NOMINAL)).cost), rel=0.01)


def test_a_batch_of_laws_says_how_to_take_one_out(problem, controller):
    laws, y = jax.vmap(lambda _: controller)(np.arange(2)), problem.initial
    for use in lambda: laws(y, 0.0), lambda: laws.value(y, 0.0), lambda: simulate(problem, laws):
        with pytest.raises(ValueError, match="batch of laws"):
            use()
    one = jax.tree.map(lambda x: x[1], laws)
    np.testing.assert_allclose(one(y, 0.0), controller(y, 0.0))


@pytest.mark.long
def test_the_controller_and_its_value_map_and_differentiate(problem, controller):
    run = simulate(problem, controller)
    controls = jax.jit(jax.vmap(controller))(run.states[:-1], run.times[:-1])
    np.testing.assert_allclose(controls, run.controls, atol=1e-9)
    values = jax.vmap(controller.value)(run.states, run.times)
    assert values[0] == pytest.approx(float(run.cost), rel=1e-3) and abs(values[-1]) < 1e-12
    assert (np.diff(values) < 0).all()
    # The cost is quadratic in the state while no bound binds, so its slope along y is twice it.
    slope = jax.grad(controller.value)(problem.initial, 0.0) @ problem.initial
    assert slope == pytest.approx(2 * float(run.cost), rel=0.01)


@pytest.mark.long
@pytest.mark.optimised(1)
def test_descent_places_the_actuator_where_a_scan_does():
    script = runpy.run_path(str(ROOT / "scripts" / "place_actuator.py"))
    assert script["descend"]() == pytest.approx(script["scan"](np.arange(0, 2, 0.05)), abs=0.05)
