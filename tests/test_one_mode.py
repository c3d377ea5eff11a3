"""Steps that JAX differentiates only forwards or only in reverse, against one that has both."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx

import jaxpod
from jaxpod import Interval, Problem, Quadratic, Region, simulate
from jaxpod._base.tree import updated
from jaxpod._optimiser.multistart import planned
from jaxpod._optimiser.optimise import Optimiser

DT = 0.2


def rate(y, u):
    return jnp.stack([y[1], jnp.sin(y[0]) + u[0]])


def plain(y, u):
    return jax.lax.fori_loop(0, 4, lambda _, y: y + DT / 4 * rate(y, u), y)


def only_forward(y, u):
    def advance(state):
        return state[0] + DT / 4, state[1] + DT / 4 * rate(state[1], u)

    return jax.lax.while_loop(lambda state: state[0] < 0.9 * DT, advance, (0.0, y))[1]


only_reverse = jax.custom_vjp(plain)
only_reverse.defvjp(lambda *at: (plain(*at), at), lambda at, each: jax.vjp(plain, *at)[1](each))


def by_diffrax(y, u, rate=rate):
    term, control = diffrax.ODETerm(lambda t, y, u: rate(y, u)), diffrax.PIDController(1e-5, 1e-7)
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, DT, None, y, u, stepsize_controller=control
    ).ys[-1]


def pendulum(step, **fields):
    model = jaxpod.sampled_model(step, 2, 1, DT)
    return Problem(model, [0.8, 0], 2.0, 10, Interval(-1.2, 1.2), Quadratic(0.1), **fields)


@pytest.mark.parametrize("step", [only_forward, only_reverse])
def test_both_modes_give_the_derivatives_of_a_run_in_its_start_and_its_parameters(step):
    def final(step, p):
        return simulate(pendulum(lambda y, u: step(y, p[0] * u)), 0.3, p[1:]).states[-1]

    p = np.array([1.5, 0.3, -0.2])
    expected = jax.jit(jax.jacfwd(lambda p: final(plain, p)))(p)
    for mode in jax.jacfwd, jax.jacrev:
        np.testing.assert_allclose(jax.jit(mode(lambda p: final(step, p)))(p), expected)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The value function predicts")  # The paper's grid is coarse.
@pytest.mark.parametrize("step, method", [(only_reverse, None), (only_forward, jaxpod.AllaFalcone)])
def test_the_grid_methods_take_them(step, method):
    method = method and method(rank=2)
    costs = [jaxpod.solve(pendulum(each), method).report.achieved_cost for each in (step, plain)]
    assert costs[0] == approx(costs[1], 1e-6)


@pytest.mark.long
@pytest.mark.parametrize("step", [by_diffrax, only_forward])
def test_a_regional_law_is_optimal_and_has_margins(step, random):
    problem, starts = pendulum(step, infinite=True), random.uniform(-0.6, 0.6, (132, 2))
    law = jaxpod.solve(problem, Region(starts[4:]))
    assert jaxpod.assess(problem, law, starts[:4]).gap < 1e-3
    # The weakest actuator that holds it just outweighs gravity.
    slope = jax.jacfwd(law)(jnp.zeros(2), 0.0)[0, 0]
    assert jaxpod.margins(problem, law).gain[0] == approx(-1 / slope, 1e-4)


@pytest.mark.long
def test_a_run_that_diffrax_gives_up_on_blows_up_alone():
    problem = pendulum(lambda y, u: by_diffrax(y, u, lambda y, u: y**2))
    costs = jax.vmap(lambda y: simulate(problem, 0.0, y).cost)(np.array([[0.1, 0], [2.0, 0]]))
    assert costs[0] == approx(DT * np.sum((10 - DT * np.arange(10)) ** -2.0), 1e-4)
    assert not np.isfinite(costs[1])


@pytest.mark.long
@pytest.mark.parametrize("step", [only_forward, only_reverse, by_diffrax])
def test_they_have_the_second_derivatives_that_a_creeping_descent_asks_for(step):
    def curvatures(step, is_second_order=True):
        problem = pendulum(step, delay=1)
        run, optimiser = simulate(problem, 0.3), Optimiser.around(problem, problem.initial[None])
        landscape = updated(optimiser.landscape, is_second_order=is_second_order)
        return planned(landscape, (run.states, run.controls)).curvatures.ravel()

    assert curvatures(step) == approx(curvatures(plain), 0.1 if step is by_diffrax else 1e-6)
    assert curvatures(plain) != approx(curvatures(plain, False), 1e-3)
