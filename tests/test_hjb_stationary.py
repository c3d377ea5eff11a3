"""The HJB solver with an infinite horizon, and with no bounds, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.tree_util import Partial
from numpy.testing import assert_allclose

from jaxpod import Cost, Finite, Interval, TrustWarning, hjb

POINTS = np.linspace(-0.9, 0.9, 14)[:, None]
WIDE, FREE = Interval(-6, 6), Interval(-np.inf, np.inf)


def cubic(x, u, t):
    return x**3 + u


def squares(rent, x, u, t):
    return x @ x + u @ u + rent


def stationary(dynamics=cubic, cost=None, dt=0.05, controls=WIDE, **options):
    settings = {"box": (-1, 1), "nodes": 41, "horizon": 10 * dt, "steps": 10} | options
    cost = cost or Cost(Partial(squares, 0.0))
    return hjb.solve(dynamics, cost, controls=controls, infinite=True, **settings)


def values(solution, points=POINTS):
    return jax.vmap(solution.value, (0, None))(points, 0.0)


@pytest.mark.long
def test_it_converges_at_first_order_to_a_value_that_is_not_quadratic():
    square = POINTS[:, 0] ** 2  # V' = 2 x³ + 2 x √(1 + x⁴)
    exact = (square**2 + square * np.sqrt(1 + square**2) + np.arcsinh(square)) / 2
    coarse, fine = (abs(values(stationary(dt=2 / n, nodes=n)) - exact).max() for n in (41, 161))
    assert fine < 1.5e-3
    assert np.log(coarse / fine) / np.log(4) == pytest.approx(1, abs=0.15)


@pytest.mark.long
def test_it_matches_the_algebraic_riccati_solution_at_any_time(random):
    A, B = np.array([[0, 1.0], [1, 0.2]]), np.array([[0], [1.0]])
    points = random.uniform(-0.8, 0.8, (9, 2))

    def dynamics(x, u, t):
        return A @ x + B @ u

    for discount in 0.0, 0.5:
        P = scipy.linalg.solve_continuous_are(A - discount / 2 * np.eye(2), B, np.eye(2), np.eye(1))
        grid = {"box": ([-1, -1], [1, 1.3]), "nodes": 9}  # Equilibrium is not a node.
        solution = stationary(dynamics, None, 0.01, Interval(-20, 20), discount=discount, **grid)
        assert_allclose(values(solution, points), np.sum(points @ P * points, axis=1), rtol=1e-3)
        x = points[0]
        assert_allclose(solution(x, 0.0), -B.T @ P @ x, rtol=0.03)
        assert solution(x, 7.0) == solution(x, 0.0)
        assert solution.value(x, 7.0) == solution.value(x, 0.0)


def test_a_finite_set_finds_the_least_time_to_a_target():
    outside = Cost(lambda x, u, t: jnp.where(abs(x[0]) > 0.2, 1.0, 0.0))
    solution = stationary(lambda x, u, t: u, outside, controls=Finite([-1, 0, 1]), quadratic=False)
    assert_allclose(values(solution), np.maximum(abs(POINTS[:, 0]) - 0.2, 0), atol=0.02)


def test_a_cost_at_rest_needs_a_discount():
    rented = Cost(Partial(squares, 0.1))
    extra = values(stationary(cost=rented, discount=0.02)) - values(stationary(discount=0.02))
    assert_allclose(extra, 0.1 / 0.02, rtol=1e-4)
    with pytest.raises(ValueError, match=r"still pays 0\.1 "):
        stationary(cost=rented)


def test_states_that_cannot_be_held_are_reported():
    with pytest.raises(ValueError, match="unbounded"):
        stationary(controls=Interval(-0.1, 0.1))
    with pytest.warns(TrustWarning, match="did not converge"):
        stationary(controls=Interval(-0.1, 0.1), quadratic=False)


def test_what_is_not_stationary_is_refused():
    with pytest.raises(ValueError, match="depend on time"):
        stationary(lambda x, u, t: u + jnp.sin(t))
    with pytest.raises(ValueError, match="no terminal cost"):
        stationary(cost=Cost(Partial(squares, 0.0), jnp.sum))
    with pytest.raises(ValueError, match="cannot run under"):
        jax.grad(lambda a: values(stationary(lambda x, u, t: a * x + u))[0])(1.0)


def pushed(units, x, u, t):
    return jnp.sum(u / units, keepdims=True)


def effort(units, weight, x, u, t):
    return x @ x + weight * jnp.sum((u / units) ** 2)


@pytest.mark.long
def test_infinite_bounds_favour_no_scale_of_control():
    """One input may only push, and the other only pull. Each then acts alone, and V = x²."""
    one_sided = Interval([0, -np.inf], [np.inf, 0])
    for units in np.array([1.0, 1.0]), np.array([1e-7, 3e8]):
        cost = Cost(Partial(effort, units, 1.0))
        solution = stationary(Partial(pushed, units), cost, 0.01, one_sided, nodes=5)
        assert_allclose(values(solution), POINTS[:, 0] ** 2, atol=1e-4)
        assert_allclose(solution(np.array([0.5]), 0.0) / units, [0, -0.5], atol=0.01)


@pytest.mark.long
def test_infinite_bounds_with_a_finite_horizon_and_a_gradient():
    def value(weight):
        cost, grid = Cost(Partial(effort, 1e4, weight)), {"box": (-1, 1), "nodes": 5}
        solution = hjb.solve(Partial(pushed, 1e4), cost, horizon=1, steps=40, controls=FREE, **grid)
        return solution.value(np.array([0.5]), 0.0)

    def exact(weight):
        return 0.25 * weight**0.5 * jnp.tanh(weight**-0.5)

    assert_allclose(jax.jvp(value, (2.0,), (1.0,)), jax.jvp(exact, (2.0,), (1.0,)), rtol=1e-3)


def test_a_cost_that_rewards_an_unbounded_control_is_refused():
    cost = Cost(lambda x, u, t: x @ x - u[0])
    with pytest.raises(ValueError, match="must grow with the control"):
        hjb.solve(lambda x, u, t: -x, cost, box=(-1, 1), horizon=1, steps=2, controls=FREE)
