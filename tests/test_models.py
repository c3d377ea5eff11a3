"""Stepping and costs, against closed forms and SciPy."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
import scipy.sparse.linalg

import jaxpod
from jaxpod import Interval, Problem, Quadratic, advection_diffusion, simulate

BOX = Interval(-1, 1)


def final(model, initial, horizon, steps, u=0.0, **options):
    return simulate(Problem(model, initial, horizon, steps, BOX, **options), u).states[-1]


@pytest.mark.parametrize(
    ("boundary", "wave", "number"),
    [("dirichlet", np.sin, 1), ("neumann", np.cos, 1), ("periodic", np.cos, 2)],
)
def test_diffusion_is_second_order_in_space(boundary, wave, number):
    def error(dx):
        model = advection_diffusion((0, 1), dx, 0.1, boundary=boundary)
        mode = wave(number * np.pi * model.nodes)
        exact = np.exp(-0.1 * (number * np.pi) ** 2) * mode
        return model.norm(final(model, mode, 1.0, 4) - exact)

    assert error(0.05) / error(0.025) == pytest.approx(4, rel=0.03)


@pytest.mark.parametrize("velocity", [0.7, -0.7])
def test_pure_advection_carries_mass_at_its_velocity(velocity):
    model = advection_diffusion((-2, 2), 0.025, 0.0, velocity, boundary="periodic")
    initial = np.exp(-((model.nodes / 0.2) ** 2))
    y = final(model, initial, 1.0, 4)
    assert y.sum() == pytest.approx(initial.sum())
    assert y @ model.nodes / y.sum() == pytest.approx(velocity, abs=1e-6)
    assert y.min() > -1e-9


def test_boundary_inputs_reach_their_steady_states():
    model = advection_diffusion((0, 1), 0.05, 1.0, boundary_control="both")
    np.testing.assert_allclose(final(model, 0.0, 20.0, 4, [1.0, 3.0]), 1 + 2 * model.nodes)
    ends = ("dirichlet", "neumann")
    model = advection_diffusion((0, 1), 0.05, 1.0, boundary=ends, boundary_control="right")
    np.testing.assert_allclose(final(model, 0.0, 20.0, 4, 2.0), 2 * model.nodes)


def test_a_sparse_rectangle_matches_scipy():
    model = advection_diffusion(((0, 1), (0, 2)), (1 / 20, 1 / 16), 0.02, (0.5, -0.3))
    x, y = model.nodes
    initial, A = np.sin(np.pi * x) * y * (2 - y), model.matrices()["A"]
    assert scipy.sparse.issparse(A)
    exact = scipy.sparse.linalg.expm_multiply(0.5 * A, initial)
    np.testing.assert_allclose(final(model, initial, 0.5, 25), exact, atol=1e-4)


def test_a_hundred_thousand_stiff_unknowns_stay_sparse():
    model = advection_diffusion((0, 1), 1e-5, 0.1)
    mode = np.sin(np.pi * model.nodes)
    np.testing.assert_allclose(
        final(model, mode, 1.0, 5), np.exp(-0.1 * np.pi**2) * mode, atol=1e-4
    )


def test_a_semilinear_model_with_a_mass_matrix_is_fourth_order(random):
    A, B = random.standard_normal((4, 4)) - 2 * np.eye(4), random.standard_normal((4, 2))
    mass, u = np.eye(4) + 0.2, np.array([0.5, -1.0])

    def f(y):
        return jnp.sin(jnp.roll(y, 1)) * y

    def rate(t, y):
        return np.linalg.solve(mass, A @ y + np.sin(np.roll(y, 1)) * y + B @ u)

    exact = scipy.integrate.solve_ivp(rate, (0, 1), np.ones(4), rtol=1e-11, atol=1e-12).y[:, -1]
    model = jaxpod.semilinear_model(A, B, f, mass)
    errors = [abs(final(model, 1.0, 1.0, 5, u, substeps=s) - exact).max() for s in (8, 16)]
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.15)


def test_burgers_matches_the_cole_hopf_solution():
    def exact(x, t):
        decay = np.exp(-0.1 * np.pi**2 * t)
        return 0.2 * np.pi * decay * np.sin(np.pi * x) / (2 + decay * np.cos(np.pi * x))

    model = jaxpod.burgers((0, 1), 0.02, 0.1)
    y = final(model, exact(model.nodes, 0), 1.0, 20)
    np.testing.assert_allclose(y, exact(model.nodes, 1), atol=2e-4)


def test_every_part_of_the_cost_matches_its_integral():
    def y(t):  # Of y' = −y + 0.5 + 0.25, from 2.
        return 0.75 + 1.25 * np.exp(-t)

    def integrand(t):
        return ((3 * y(t) - np.sin(t)) ** 2 + 0.4 * 0.25) * np.exp(-0.3 * t)

    exact = scipy.integrate.quad(integrand, 0, 2)[0] + 5 * (3 * y(2) - np.sin(2)) ** 2
    cost = Quadratic(0.4, terminal_weight=5, target=np.sin, output=[[3.0]])
    problem = Problem(jaxpod.linear_model([[-1]], [1]), 2.0, 2.0, 10, BOX, cost, discount=0.3)
    own = jaxpod.Cost(
        lambda y, u, t: (3 * y[0] - jnp.sin(t)) ** 2 + 0.4 * u @ u,
        lambda y: 5 * (3 * y[0] - np.sin(2)) ** 2,
    )
    for each in problem, dataclasses.replace(problem, cost=own):
        assert simulate(each, 0.5, disturbance=0.25).cost == pytest.approx(exact, rel=1e-6)


def test_simulate_takes_jax_and_plain_python_laws():
    problem = Problem(jaxpod.linear_model([[0]], [1]), 1.0, 1.0, 4, BOX)
    for law in (lambda y, t: -y, lambda y, t: -float(y[0]) if t >= 0 else 0.0):
        np.testing.assert_allclose(simulate(problem, law).states[:, 0], 0.75 ** np.arange(5))


def test_euler_is_the_plain_scheme_and_refuses_an_unstable_step():
    model = advection_diffusion((0, 1), 0.02, 1 / 60)
    initial, A = model.nodes**2, model.matrices()["A"]
    y = final(model, initial, 0.012, 1, 1.0, scheme="euler")
    np.testing.assert_allclose(y, initial + 0.012 * (A @ initial + 1))
    with pytest.raises(ValueError, match=r"largest stable step is 0\.012"):
        Problem(model, initial, 0.0121, 1, BOX, scheme="euler")
