"""Dead bands, square roots at zero, norms at rest, pulses and tables that step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import approx, scipy_cost

import jaxpod
from jaxpod import Cost, Interval, Limits, Problem, Quadratic, open_loop, simulate, solve
from jaxpod._base.functions import checked_function

BOX = Interval(-1, 1)


def pushed(force, controls=BOX):
    model = jaxpod.general_model([[0, 1], [0, -1]], lambda y, u, t: force(u) * jnp.eye(2)[1], 1)
    return Problem(model, [1, 0], 4.0, 20, controls, Quadratic(0.01))


def dead_band(u):
    return 3 * (u - jnp.clip(u, -0.3, 0.3))


@pytest.mark.long
@jax.enable_x64(False)
def test_a_dead_band_does_not_pass_for_an_optimum():
    problem = pushed(dead_band)
    assert open_loop(problem).cost == approx(1.1637, rel=1e-3)
    assert solve(problem).report.achieved_cost == approx(1.1637, rel=1e-3)
    assert jaxpod.assess(problem, 0.0, [[1, 0]]).gap > 2


@pytest.mark.long
@pytest.mark.parametrize(
    "force, controls",
    [(lambda u: 2 * u**3, BOX), (lambda u: -jnp.maximum(u - 2, 0), Interval(0, np.inf))],
    ids=["a cube", "a valve with no upper bound"],
)
def test_other_flat_spots_are_left(force, controls):
    problem = pushed(force, controls)
    cost = jax.jit(jax.value_and_grad(lambda u: simulate(problem, u).cost))
    box, guess = [(controls.lower, controls.upper)] * 20, np.zeros(20)
    guess[:4] = -0.9 if controls is BOX else 3
    best = scipy.optimize.minimize(cost, guess, jac=True, bounds=box).fun
    assert open_loop(problem).cost < 1.002 * best < 2


@pytest.mark.long
@jax.enable_x64(False)
def test_a_norm_at_rest_poisons_no_law():
    def drag(y):
        return jnp.append(jnp.zeros(2), -0.5 * jnp.linalg.norm(y[2:]) * y[2:])

    model = jaxpod.semilinear_model(np.eye(4, k=2), np.eye(4)[:, 2:], drag)
    problem = Problem(model, [2, 1, 0, 0], 4.0, 20, Interval(-2, 2), Quadratic(0.1))
    assert solve(problem).report.achieved_cost == approx(6.7785, rel=1e-4)


@pytest.mark.parametrize(
    "function, slope",
    [
        (lambda y: jnp.sqrt(jnp.maximum(y[0] - 2, 0)) + y[1], [0, 1]),
        (lambda y: jnp.linalg.norm(y - 1) * (y[0] - 1) + y[1], [0, 1]),
        (lambda y: jnp.where(y[0] == y[1], y[0], (y[0] ** 2 - y[1] ** 2) / (y[0] - y[1])), [1, 0]),
        (lambda y: jnp.where(y[0] > 1, jnp.log(y[0] - 1), 0) + abs(y[1] - 1) ** 1.5, [0, 0]),
        (lambda y: jax.lax.fori_loop(0, 2, lambda _, x: x + jnp.cbrt(x - 1) * 0, y[0]), [1, 0]),
        (lambda y: jnp.arctan2(y[0] - 1, y[1] - 1) + jnp.arccos(y[0]) + y[1] ** 2.0, [0, 2]),
    ],
)
def test_a_slope_is_finite_at_a_kink_and_unchanged_elsewhere(function, slope):
    checked, kink, smooth = (
        checked_function("f", function, (2,), shape=()),
        jnp.ones(2),
        jnp.array([0.5, 3]),
    )
    assert checked(kink) == function(kink) and jax.grad(checked)(kink).tolist() == slope
    assert np.isfinite(jax.hessian(checked)(kink)).all()
    differences = [(function(smooth + h) - function(smooth - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(checked)(smooth), differences, rtol=1e-6, atol=1e-8)


def test_tanks_at_one_level_are_optimised():
    def flows(y, xp=jnp):
        between = xp.sign(y[0] - y[1]) * xp.sqrt(abs(y[0] - y[1]))
        return 0.3 * xp.stack([-between, between - xp.sqrt(xp.maximum(y[1], 0))])

    model = jaxpod.semilinear_model(np.zeros((2, 2)), [1, 0], flows)
    problem = Problem(model, [0.5, 0.5], 2.0, 8, Interval(0, 1), Quadratic(0.1, target=[1.5, 1]))
    run = open_loop(problem)

    def running(y, u, t):
        return np.sum((y - [1.5, 1]) ** 2) + 0.1 * u @ u

    exact = scipy_cost(
        lambda y, u, t: flows(y, np) + np.append(u, 0), running, [0.5, 0.5], run.controls, 0.25
    )
    assert run.cost == approx(exact, rel=1e-3) and run.cost < simulate(problem, 0.7).cost


@pytest.mark.parametrize(
    "power, utility, discount, controls",
    [
        (0.5, lambda c: c**-3 / 3, 0.2, Interval(0.1, 3)),
        (0.3, lambda c: -jnp.log(c), 0.05, Interval(0.01, np.inf)),
        (0.7, lambda c: -2 * jnp.sqrt(c), 0.5, Interval(0, 10)),
    ],
)
@jax.enable_x64(False)
@pytest.mark.long
def test_a_growth_model_rests_at_its_modified_golden_rule(power, utility, discount, controls):
    model = jaxpod.semilinear_model([[-0.2]], [-1], lambda k: k**power)
    cost = Cost(lambda y, u, t: utility(u[0]))
    problem = Problem(model, 1.0, 8.0, 20, controls, cost, discount, infinite=True)
    capital = ((0.2 + discount) / power) ** (1 / (power - 1))
    assert problem._equilibrium.state == approx([capital], rel=1e-4)
    assert problem._equilibrium.control == approx([capital**power - 0.2 * capital], rel=1e-4)


def pulse(shape):
    model = jaxpod.general_model([[-1]], lambda y, u, t: shape(t) * jnp.ones(1), 1)
    return simulate(Problem(model, 1.0, 4.0, 20, BOX), 0.0).cost


def after_impulse(time):
    return (1 - np.exp(-2 * time) + (1 + np.exp(-time)) ** 2 * (1 - np.exp(2 * time - 8))) / 2


@jax.enable_x64(False)
def test_a_narrow_pulse_is_resolved_or_its_error_is_told():
    assert pulse(lambda t: 100.0 * ((t >= 1.062) & (t < 1.072))) == approx(1.3398, rel=2e-3)
    smooth = pulse(lambda t: jnp.exp(-(((t - 2.03) / 1e-3) ** 2)) / 1e-3 / np.pi**0.5)
    assert smooth == approx(after_impulse(2.03), rel=2e-3)
    with pytest.warns(jaxpod.TrustWarning, match="pulse or a jump") as caught:
        error = pulse(lambda t: 1e3 * ((t >= 1.0621) & (t < 1.0631))) / after_impulse(1.0626) - 1
    told = float(str(caught[0].message).split("about ")[1].split("%")[0]) / 100
    assert told / 2 < abs(error) < 2 * told


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("hour", [1.0, 0.1])
def test_a_table_that_steps_at_the_end_of_a_step_belongs_to_the_next(hour, x64):
    table, controls = np.array([3, 2, 1, 1, 2, 4, 6, 5, 3, 2, 4, 5.0]), np.cos(np.arange(12))

    def read(t):
        return jnp.asarray(table)[jnp.floor(t / hour).astype(int)]

    with jax.enable_x64(x64):
        model = jaxpod.general_model([[0]], lambda y, u, t: read(t) * jnp.ones(1), 1)
        problem = Problem(model, 0.0, 12 * hour, 12, BOX, Cost(lambda y, u, t: read(t) * u[0]))
        run = jax.jit(lambda u: simulate(problem, u))(controls)
    assert run.cost == approx(hour * table @ controls, rel=1e-5)
    assert run.states[-1, 0] == approx(hour * table.sum(), rel=1e-5)


def test_limits_with_no_room_between_them_are_kept_by_standing_still():
    model, limits = jaxpod.linear_model([[0, 1], [0, -0.2]], [0, 1]), Limits(0, 0, [0, 1])
    run = open_loop(Problem(model, [1.4, 0], 3.0, 15, Interval(-3, 3), limits=limits))
    assert abs(run.controls).max() < 1e-3
