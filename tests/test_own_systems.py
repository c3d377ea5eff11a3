"""Baselines, several inputs, outputs, finite elements and the user's own functions."""

import dataclasses
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import ROOT, approx, gap, spot

import jaxpod
from jaxpod import Interval, Problem, Quadratic, simulate, solve


@pytest.mark.long
def test_lqr_and_the_open_loop_optimum_agree_without_bounds(random):
    A, B = random.standard_normal((5, 5)) - np.eye(5), random.standard_normal((5, 2))
    cost = Quadratic([[0.2, 0.05], [0.05, 0.1]], 2.0, random.standard_normal((21, 5)))
    model = jaxpod.linear_model(A, B, np.eye(5) + 0.1)
    problem = Problem(model, 1.0, 2.0, 20, Interval(-50, 50), cost, discount=0.4)
    assert gap(problem, jaxpod.lqr(problem)) == approx(0, abs=1e-6)
    tight = dataclasses.replace(problem, controls=Interval(-0.1, 0.1))
    assert abs(simulate(tight, jaxpod.lqr(tight, clip=True)).controls).max() == 0.1


def test_the_infinite_horizon_gain_tends_to_the_continuous_one(random):
    A, B, y = random.standard_normal((3, 3)), random.standard_normal((3, 1)), np.ones(3)
    problem = Problem(jaxpod.linear_model(A, B), y, 1e-3, 10, Interval(-1, 1), Quadratic(1.0))
    P = scipy.linalg.solve_continuous_are(A, B, np.eye(3), np.eye(1))
    np.testing.assert_allclose(jaxpod.lqr(problem, infinite=True)(y, 0.0), -B.T @ P @ y, rtol=2e-3)


@pytest.mark.long
def test_seven_inputs_with_their_own_bounds_and_a_cost_on_outputs():
    actuators = [spot(middle, 0.12, 2) for middle in np.linspace(0.1, 0.9, 7)]
    model = jaxpod.advection_diffusion((0, 1), 1 / 30, 0.02, 0.3, actuator=actuators)
    sensors = np.stack([spot(middle, 0.1, 0.1)(model.nodes) for middle in (0.2, 0.4, 0.6, 0.8)])
    upper, weight = np.linspace(0.2, 1, 7), 0.01 * (np.eye(7) + 0.2)
    cost = Quadratic(weight, output=sensors)
    problem = Problem(model, np.sin(5 * model.nodes), 1.0, 20, Interval(-0.4, upper), cost)
    controller = solve(problem)
    assert abs(gap(problem, controller)) < 0.01
    controls = np.asarray(simulate(problem, controller).controls)
    assert controls.min() == -0.4 and (controls <= upper).all()


@pytest.mark.long
def test_the_finite_element_example():
    problem = runpy.run_path(str(ROOT / "scripts" / "finite_elements.py"))["build"]()
    controller = solve(problem)
    assert abs(gap(problem, controller)) < 0.01 and abs(gap(problem, controller, 1.15)) < 0.01


@pytest.mark.long
def test_a_nonlocal_model_with_its_own_cost_solves_and_saves(tmp_path):
    def running(y, u, t):
        return jnp.mean(y**2 + 20 * jnp.maximum(y - 0.5, 0) ** 2) + 0.05 * (1 + t) * u @ u

    pde = jaxpod.advection_diffusion((0, 1), 0.05, 0.05, actuator=spot(0.4, 0.3, 2))
    parts = pde.matrices()
    model = jaxpod.semilinear_model(parts["A"], parts["B"], lambda y: 3 * y * (1 - jnp.mean(y**2)))
    cost = jaxpod.Cost(running, lambda y: jnp.mean(y**4))
    problem = Problem(model, np.sin(np.pi * pde.nodes), 1.5, 30, Interval(-2, 2), cost)
    controller = solve(problem)
    assert abs(gap(problem, controller)) < 0.01

    jaxpod.save(controller, path := tmp_path / "own.npz")
    with pytest.raises(ValueError, match="running=function"):
        jaxpod.load(path)
    with pytest.raises(ValueError, match="not the function"):
        jaxpod.load(path, running=lambda y, u, t: y @ y)
    y = 0.3 * problem.initial
    assert jaxpod.load(path, running=running)(y, 0.7) == controller(y, 0.7)


def spring_chain():
    springs, eye = 40 * (2 * np.eye(15) - np.eye(15, k=1) - np.eye(15, k=-1)), np.eye(15)
    A = np.block([[0 * eye, eye], [-springs, -0.005 * springs]])
    model = jaxpod.linear_model(A, np.eye(30)[:, [17, 26]])
    initial = np.r_[spot(7, 2, 1)(np.arange(15)), np.zeros(15)]
    cost = jaxpod.Quadratic(0.001, output=np.eye(30)[[4, 7, 13]])
    return Problem(model, initial, 8.0, 80, Interval(-20, 20), cost)


@pytest.mark.long
def test_vibrations_get_more_modes_unless_their_number_is_given():
    problem = spring_chain()
    assert abs(gap(problem, solve(problem))) < 0.01
    with pytest.warns(jaxpod.TrustWarning) as caught:
        solve(problem, jaxpod.Tube(modes=12, passes=2))
    assert any("12 modes capture only" in str(each.message) for each in caught)


@pytest.mark.long
def test_an_offset_in_the_state_narrows_the_tube_unless_its_spread_is_given():
    rod = jaxpod.advection_diffusion((0, 1), 0.02, 0.1, boundary="neumann", boundary_control="left")
    kelvin = Problem(rod, 293.0, 4.0, 50, Interval(0, 50), jaxpod.Quadratic(1e-3, 1.0, 300.0))
    assert abs(gap(kelvin, solve(kelvin))) < 0.01
    with pytest.warns(jaxpod.TrustWarning, match="large offset"):
        solve(kelvin, jaxpod.Tube(spread=0.1))


@pytest.mark.long
def test_a_cost_with_no_derivative_at_zero_is_still_minimised(problem):
    cost = jaxpod.Cost(lambda y, u, t: 0.1 * y @ y + 0.01 * jnp.linalg.norm(u) ** 2)
    own = dataclasses.replace(problem, cost=cost)
    assert jaxpod.open_loop(own).cost == approx(0.4597, rel=1e-3)


def test_a_derivative_that_is_nan_warns_unless_it_is_masked():
    def optimum(more):
        cost, model = (
            jaxpod.Cost(lambda y, u, t: y @ y + more(u[0])),
            jaxpod.linear_model([[0]], [1]),
        )
        return jaxpod.open_loop(Problem(model, 1.0, 1.0, 4, Interval(-1, 1), cost)).cost

    assert optimum(lambda u: jnp.where(u > 5, jnp.sqrt(u - 5), 0)) == approx(1 / 3)
    broken = jax.custom_jvp(lambda u: 0 * u)
    broken.defjvps(lambda change, *_: jnp.nan * change)
    with pytest.warns(jaxpod.TrustWarning, match="derivative"):
        optimum(broken)


@pytest.mark.parametrize("infinite", [False, True])
def test_lqr_costs_the_same_in_any_units(infinite, random):
    A = random.standard_normal((3, 3))
    B = random.standard_normal((3, 2))
    units = np.array([1e7, 1e-7])
    costs = []
    for scale in np.ones(2), units:
        model, cost = jaxpod.linear_model(A, B * scale), Quadratic(0.1 * scale**2)
        problem = Problem(model, 1.0, 2.0, 20, Interval(-np.inf, np.inf), cost)
        costs.append(simulate(problem, jaxpod.lqr(problem, infinite=infinite)).cost)
    assert costs[0] == approx(costs[1], rel=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("bound", [30, 1e6])
def test_a_start_with_a_poor_local_optimum_is_solved(bound):
    """A separate iLQR code finds 6.0515. Descent from no control ends at 7.27."""
    problem = jaxpod.cases.problem("tt_hjb")
    x = problem.model.nodes
    start = 2 + np.cos(2 * np.pi * x) * np.cos(np.pi * x)
    hard = dataclasses.replace(
        problem, initial=start, infinite=False, controls=Interval(-bound, bound)
    )
    assert solve(hard).report.achieved_cost == approx(6.0515, rel=0.005)


def test_the_baseline_starts_elsewhere_if_no_control_blows_up():
    model = jaxpod.semilinear_model([[0]], [1], lambda y: y**2)  # Left alone, it ends at t = 1.
    problem = Problem(model, 1.0, 2.0, 20, Interval(-2, 2))
    held = float(jaxpod.open_loop(problem, guess=-1.2).cost)
    assert jaxpod.open_loop(problem).cost == approx(held, rel=1e-4)
    with pytest.raises(ValueError, match=r"blew up.*guess"):
        jaxpod.open_loop(problem, guess=1.0)
