"""Models beyond B u: general and sampled ones, and costs with D or a cross term."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from helpers import approx, gap, scipy_cost

import jaxpod
from jaxpod import Interval, Problem, Quadratic, simulate, solve

FREE = Interval(-np.inf, np.inf)
A, B = np.array([[0.0, 1], [-1, 0.1]]), np.array([[0.0], [1]])


def swing(y, u, t, xp=jnp):
    """Bilinear, forced, and with a stiffness that varies."""
    return xp.stack([0.3 * xp.sin(2 * t), u[0] * (1 + 0.5 * y[0]) - 0.5 * xp.cos(t) * y[0] ** 3])


def pendulum(y, u, gravity=1.0):
    speed = y[1] + 0.05 * (gravity * jnp.sin(y[0]) + u[0])
    return jnp.stack([y[0] + 0.05 * speed, speed])


PROBLEMS = {
    "general": lambda: Problem(
        jaxpod.general_model(A, swing, 1), [1, 0], 3.0, 15, Interval(-1, 1), Quadratic(0.1)
    ),
    "sampled": lambda: Problem(
        jaxpod.sampled_model(pendulum, 2, 1, 0.05), [1, 0], 3.0, 15, Interval(-2, 2), Quadratic(0.1)
    ),
}


def test_a_general_model_and_its_optimum_match_scipy():
    problem = PROBLEMS["general"]()
    run = jaxpod.open_loop(problem)
    rate, running = lambda y, u, t: A @ y + swing(y, u, t, np), lambda y, u, t: y @ y + 0.1 * u @ u
    assert run.cost == approx(scipy_cost(rate, running, [1.0, 0], run.controls, 0.2), rel=1e-4)
    cost = jax.jit(jax.value_and_grad(lambda controls: simulate(problem, controls).cost))
    best = scipy.optimize.minimize(cost, np.zeros(15), jac=True, bounds=[(-1, 1)] * 15)
    assert run.cost == approx(best.fun, rel=1e-5)


def test_a_sampled_model_is_its_own_steps():
    run = simulate(PROBLEMS["sampled"](), -1.0, disturbance=[0, 0.2])
    y = np.array([1.0, 0])
    cost = 0
    for _ in range(60):
        y, cost = pendulum(y, [-1.0]) + np.array([0, 0.01]), cost + 0.05 * (y @ y + 0.1)
    np.testing.assert_allclose([*run.states[-1], run.cost], [*y, cost])


def test_sampled_matrices_give_scipys_discrete_riccati_gain():
    problem = Problem(
        jaxpod.sampled_model((A, B), dt=0.1), 1.0, 1.0, 10, FREE, Quadratic(2), infinite=True
    )
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(2), 2)
    gain = np.linalg.solve(2 + B.T @ P @ B, B.T @ P @ A)
    np.testing.assert_allclose(jaxpod.lqr(problem)([1, 2], 0.0), -gain @ [1, 2])


@pytest.mark.parametrize("kind", PROBLEMS)
@pytest.mark.long
def test_the_tube_solves_and_saves(kind, tmp_path):
    problem = PROBLEMS[kind]()
    jaxpod.save(solve(problem), tmp_path / "law.npz")
    assert gap(problem, jaxpod.load(tmp_path / "law.npz")) < 1e-3


@pytest.mark.long
@pytest.mark.parametrize("kind", PROBLEMS)
def test_a_family_is_solved(kind, random):
    problem, starts = PROBLEMS[kind](), random.uniform(-1, 1, (264, 2))
    assert jaxpod.assess(problem, solve(problem, jaxpod.Region(starts[8:])), starts[:8]).gap < 1e-3


def test_a_simulator_differentiates_in_its_parameters():
    def cost(gravity):
        model = jaxpod.sampled_model(lambda y, u: pendulum(y, u, gravity), 2, 1, 0.05)
        return simulate(Problem(model, [1, 0], 1.0, 5, FREE), lambda y, t: -y[:1]).cost

    assert jax.grad(cost)(1.0) == approx((cost(1 + 1e-6) - cost(1 - 1e-6)) / 2e-6, rel=1e-6)


@pytest.mark.long
def test_a_cross_term_and_a_feedthrough_give_scipys_riccati_gain():
    C, D, N = np.array([[1.0, 0], [0.5, 1]]), np.array([[0.3], [0.1]]), np.array([[0.1], [-0.2]])
    cost = Quadratic(0.5, output=C, feedthrough=D, cross=N)
    R, S = 0.5 + D.T @ D + D.T @ N + N.T @ D, C.T @ (D + N)
    P = scipy.linalg.solve_continuous_are(A, B, C.T @ C, R, s=S)
    problem = Problem(jaxpod.linear_model(A, B), 1.0, 1e-3, 10, FREE, cost, infinite=True)
    exact = -np.linalg.solve(R, B.T @ P + S.T) @ [1, 2]
    np.testing.assert_allclose(jaxpod.lqr(problem)([1, 2], 0.0), exact, rtol=1e-3)
    finite = Problem(problem.model, 1.0, 3.0, 15, FREE, cost)
    assert solve(finite).report.achieved_cost == approx(
        simulate(finite, jaxpod.lqr(finite)).cost, rel=1e-5
    )


@pytest.mark.parametrize("floor", [1e-9, 1e-13, 1e-20])
def test_an_example_state_at_a_singularity_does_not_freeze_the_run(floor):
    def drains(y, u, t):
        return jnp.array([-jnp.sqrt(y[0] + floor), 1 / (y[1] + floor)])

    problem = Problem(
        jaxpod.general_model(None, drains, 1, like=np.zeros(2)), 1.0, 1.0, 10, Interval(0, 1)
    )
    assert jaxpod.simulate(problem, [0.0]).states[-1] == approx([0.25, 3**0.5], rel=2e-3)


def test_a_cost_of_your_own_prices_its_moves():
    cost = jaxpod.Cost(lambda y, u, t: 0 * y[0], move_weight=2.0)
    problem = Problem(jaxpod.linear_model([[-1.0]], [1.0]), 0.0, 1.0, 2, Interval(0, 5), cost)
    assert jaxpod.simulate(problem, [[1.0], [3.0]]).cost == approx(2 * (1 + 4))
