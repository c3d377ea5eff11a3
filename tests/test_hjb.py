"""The HJB solver alone, against closed forms and independent solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.interpolate

from jaxpod import Cost, Finite, Interval, hjb
from jaxpod.hjb._bellman import Stage, bellman
from jaxpod.hjb._grid import interpolate
from jaxpod.hjb._search import ControlSearch
from jaxpod.hjb._value import Value


@pytest.mark.parametrize("rank", range(1, 7))
def test_interpolation_matches_scipy(rank, random):
    shape = (4, 3, 2, 5, 3, 2)[:rank]
    table, points = random.standard_normal(shape), random.uniform(-1.3, 1.3, (50, rank))
    exact = scipy.interpolate.interpn(
        [np.linspace(-1, 1, n) for n in shape], table, points.clip(-1, 1)
    )
    found = jax.jit(jax.vmap(interpolate, (None, 0)))(table, points)
    np.testing.assert_allclose(found, exact, atol=1e-12)


@pytest.mark.parametrize("nodes", [9, 300])
def test_single_precision_finds_the_cell_in_a_table_of_any_size(nodes, random):
    line = np.linspace(-1, 1, nodes, dtype=np.float32)
    table = line[:, None, None] + 2 * line[None, :, None] + 4 * line[None, None]
    points = random.uniform(-0.5, 1.3, (50, 3)).astype(np.float32)
    found = jax.jit(jax.vmap(interpolate, (None, 0)))(table, points)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, points.clip(-1, 1) @ [1, 2, 4], atol=1e-5)


def test_the_value_matches_a_riccati_solution(random):
    A, B = np.array([[0, 1.0], [-1, 0.2]]), np.array([[0.3, 0], [1, 1.0]])

    def riccati(t, P):
        P = P.reshape(2, 2)
        return (A.T @ P + P @ A - P @ B @ B.T @ P + np.eye(2)).ravel()

    P = scipy.integrate.solve_ivp(riccati, (0, 1), np.eye(2).ravel(), rtol=1e-9).y[:, -1]
    solution = hjb.solve(
        lambda x, u, t: A @ x + B @ u,
        Cost(lambda x, u, t: x @ x + u @ u, lambda x: x @ x),
        box=([-1, -2], [1, 1]),
        horizon=1.0,
        steps=40,
        controls=Interval([-9, -9], [9, 9]),
        nodes=(5, 7),
    )
    for x in random.uniform(-1, 1, (5, 2)):
        assert solution.value(x, 0.0) == pytest.approx(x @ P.reshape(2, 2) @ x, rel=2e-4)
        np.testing.assert_allclose(solution(x, 0.0), -B.T @ P.reshape(2, 2) @ x, atol=0.05)


def drive_home(nodes, steps, controls, quadratic=True):
    """x' = u with |u| ≤ 1 and cost x²: the value is (|x|³ − max(|x| − T, 0)³) / 3, with T = 1."""
    solution = hjb.solve(
        lambda x, u, t: u,
        Cost(lambda x, u, t: x @ x),
        box=(-2, 2),
        horizon=1.0,
        steps=steps,
        controls=controls,
        nodes=nodes,
        quadratic=quadratic,
    )
    x = np.linspace(-1.9, 1.9, 153)
    exact = (abs(x) ** 3 - np.maximum(abs(x) - 1, 0) ** 3) / 3
    return abs(jax.vmap(solution.value, (0, None))(x[:, None], 0.0) - exact).max()


@pytest.mark.long
def test_the_error_falls_as_dx_squared_over_dt():
    # Feet fall half-way between nodes, so halving Δx and Δt together halves the error.
    errors = [drive_home(2 * steps + 1, steps, Interval(-1, 1), False) for steps in (20, 40, 80)]
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 1, atol=0.15)


def test_the_table_is_needed_where_the_value_is_not_quadratic():
    # In 1-D a quadratic passes through three nodes, which leaves the table empty.
    quadratic_alone, with_table = (drive_home(nodes, 20, Finite([-1, 0, 1])) for nodes in (3, 61))
    assert with_table < 0.01 and quadratic_alone > 20 * with_table


@pytest.mark.parametrize("gain", [0.7, -0.7, 0.0])
def test_the_line_search_matches_brute_force(gain, random):
    axis = np.linspace(-1, 1, 9)
    ahead = Value(np.diag([0, 1.0, 1.0]), 0.3 * abs(axis[:, None] + axis[None]) ** 3)
    stage = Stage(None, np.array([[0, 1, 0.1, 0], [0.1, 0, 1, gain]]), 0.05 * np.eye(4), True)
    box, fine = Interval([-1.0], [0.5]), Finite(np.linspace(-1, 0.5, 6001)[:, None])

    def least(controls, x):
        return bellman(stage, jax.device_put(ahead), controls, ControlSearch(13, 64), x)[0]

    points = jnp.asarray(random.uniform(-0.5, 0.5, (100, 2)))
    on_all = jax.jit(jax.vmap(least, (None, 0)))
    np.testing.assert_allclose(on_all(box, points), on_all(fine, points), atol=1e-4)
