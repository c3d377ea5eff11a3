"""Problems with an infinite horizon, and set-points."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import approx

import jaxpod
from jaxpod import Interval, Problem, Quadratic, Region, simulate, solve

FREE = Interval(-np.inf, np.inf)
A, B = np.array([[0.0, 1], [1, -0.2]]), np.array([[0.0], [1]])


def sampled_riccati(dt, discount):
    """The gain and the value, by Van Loan's integral and SciPy's Riccati solver."""
    F = np.block([[A, B], [np.zeros((1, 3))]]) - discount / 2 * np.eye(3)
    flow = scipy.linalg.expm(dt * np.block([[-F.T, np.diag([1, 1, 0.1])], [0 * F, F]]))
    step, form = flow[3:, 3:], flow[3:, 3:].T @ flow[:3, 3:]
    form = (form + form.T) / 2
    P = scipy.linalg.solve_discrete_are(
        step[:2, :2], step[:2, 2:], form[:2, :2], form[2:, 2:], s=form[:2, 2:]
    )
    total = form + step[:2].T @ P @ step[:2]
    return total[2, :2] / total[2, 2], P


@pytest.mark.long
@pytest.mark.parametrize("discount", [0.5, 0])
def test_a_linear_law_and_its_value_are_riccatis(discount):
    problem = Problem(
        jaxpod.linear_model(A, B), [1, 0.5], 2.0, 20, FREE, Quadratic(0.1), discount, infinite=True
    )
    controller, (gain, P), y = solve(problem), sampled_riccati(0.1, discount), np.array([0.7, -0.4])
    for t in 0.0, 1e3:
        np.testing.assert_allclose(controller(y, t), -gain @ y, rtol=1e-3)
    costs = (
        controller.value(y, 0.0),
        simulate(problem, controller, y).cost,
        jaxpod.open_loop(problem, y).cost,
    )
    np.testing.assert_allclose(costs, y @ P @ y, rtol=1e-3)
    step = scipy.linalg.expm(0.1 * np.block([[A, B], [np.zeros((1, 3))]]))[:2]
    slowest = np.log(abs(np.linalg.eigvals(step[:, :2] - np.outer(step[:, 2], gain))).max()) / 0.1
    assert controller.report.slowest_rate == approx(slowest, rel=1e-3)
    assert controller.report.settled == 1


def stiffening(y):
    return jnp.stack([0.0, -(y[0] ** 3)])


@pytest.fixture(scope="module")
def spring():
    model, cost = jaxpod.semilinear_model(A, B, stiffening), Quadratic(0.1, target=[0.5, 0])
    return Problem(model, [-1, 0], 6.0, 40, Interval(-3, 3), cost, infinite=True)


@pytest.fixture(scope="module")
def law(spring):
    random = np.random.default_rng(0)
    targets = random.uniform(-1.2, 1.2, (20, 1)) * [1, 0]
    return solve(spring, Region(random.uniform(-1.5, 1.5, (256, 2)), targets=targets))


@pytest.mark.long
def test_the_target_is_an_equilibrium_with_the_riccati_gain(spring, law):
    target = np.array([0.5, 0])
    assert law(target, 0.0) == approx(0.5**3 - 0.5)
    gains = [jax.jacobian(each)(target, 0.0) for each in (law, jaxpod.lqr(spring))]
    np.testing.assert_allclose(*gains, rtol=1e-6)
    longer = dataclasses.replace(spring, horizon=60.0, steps=400)
    np.testing.assert_allclose(simulate(longer, law).states[-1], target, atol=1e-12)


@pytest.mark.long
def test_a_new_set_point_is_near_optimal_and_compiles_nothing(spring, law, random, compilations):
    target = np.array([-0.83, 0])
    law(target, 0.0)
    compilations.clear()
    aimed = law.aim(target)
    assert aimed(target, 0.0) == approx(0.83 - 0.83**3, abs=2e-3) and not compilations
    other = dataclasses.replace(spring, cost=Quadratic(0.1, target=target))
    assert jaxpod.assess(other, aimed, random.uniform(-1.5, 1.5, (8, 2))).gap < 0.005
    with pytest.warns(jaxpod.TrustWarning, match="beyond the samples"):
        law.aim([2.0, 0])


@pytest.mark.long
def test_the_set_point_changes_while_running(spring, law):
    def switching(y, t):
        return law.aim(jnp.where(t < 9, 0.9, -0.3) * np.array([1, 0]))(y, t)

    states = simulate(dataclasses.replace(spring, horizon=18.0, steps=120), switching).states
    np.testing.assert_allclose(states[[60, 120], 0], [0.9, -0.3], atol=2e-3)


def test_a_target_that_cannot_be_held_gives_way_to_the_nearest_that_can(spring):
    moving = dataclasses.replace(spring, cost=Quadratic(0.1, target=[0.5, 0.3]))
    with pytest.warns(jaxpod.TrustWarning, match="nearest steady state, 0.3 away"):
        regulator = jaxpod.lqr(moving)
    assert regulator([0.5, 0], 0.0) == approx(0.5**3 - 0.5)


def test_an_output_or_your_own_cost_finds_its_steady_state(spring):
    own = jaxpod.Cost(lambda y, u, t: (y[0] - 0.5) ** 2 + (u[0] + 0.375) ** 2)
    for cost in Quadratic(0.1, target=0.5, output=[1, 0]), own:
        assert jaxpod.lqr(dataclasses.replace(spring, cost=cost))([0.5, 0], 0.0) == approx(-0.375)


def test_a_model_that_is_singular_at_zero_finds_its_steady_state_from_the_start():
    def tanks(y, u, t):
        flows = jnp.append(u, 0.5 * jnp.sqrt(y))
        return flows[:-1] - flows[1:]

    cost = Quadratic(0.5, output=[0, 0, 1], target=2.0)
    model = jaxpod.general_model(np.zeros((3, 3)), tanks, 1)
    regulator = jaxpod.lqr(Problem(model, 1.5, 40.0, 80, Interval(0, 1), cost, infinite=True))
    assert regulator(np.full(3, 2.0), 0.0) == approx(0.5**0.5)


@pytest.mark.long
def test_a_longer_step_than_the_law_was_solved_for_warns(spring, law):
    with pytest.warns(jaxpod.TrustWarning, match="raise the steps with it"):
        simulate(dataclasses.replace(spring, horizon=12.0), law)


def test_what_cannot_be_held_or_stabilised_is_refused(spring):
    with pytest.raises(ValueError, match="beyond the bounds"):
        solve(dataclasses.replace(spring, cost=Quadratic(target=[3, 0])))
    with pytest.raises(ValueError, match="cannot stabilise"):
        solve(Problem(jaxpod.linear_model(np.eye(2), B), 1.0, 1.0, 10, FREE, infinite=True))


@pytest.mark.long
def test_starts_that_no_law_can_hold_are_counted_and_the_rest_served():
    """y' = y + u with |u| ≤ 1 runs away from beyond |y| = 1."""
    problem = Problem(
        jaxpod.linear_model([[1]], [1]),
        0.5,
        10.0,
        50,
        Interval(-1, 1),
        Quadratic(0.1),
        infinite=True,
    )
    starts = np.concatenate([np.linspace(-0.9, 0.9, 90), np.linspace(1.2, 1.5, 10)])
    with pytest.warns(jaxpod.TrustWarning) as caught:
        controller = solve(problem, Region(starts))
    assert any("does not hold 10 of the 100" in str(each.message) for each in caught)
    assert jaxpod.assess(problem, controller, [-0.85, 0.33, 0.7]).gaps.max() < 1e-3


def test_quadratic_drag_has_a_rest_though_jax_has_no_derivative_there():
    A = np.array([[0, 1], [-1, -0.2]])
    models = (
        jaxpod.linear_model(A, [0, 1]),
        jaxpod.semilinear_model(A, [0, 1], lambda y: -y * jnp.linalg.norm(y)),
    )
    for infinite in True, False:
        problems = [
            Problem(each, 0.0, 4.0, 20, Interval(-1, 1), infinite=infinite) for each in models
        ]
        linear, dragged = (jaxpod.lqr(each)(np.ones(2), 0.0) for each in problems)
        assert dragged == approx(linear, rel=1e-6)
