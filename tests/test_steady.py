"""Steady states and their Riccati laws: bounds, minima, unseen modes and units."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
from helpers import approx, spot
from jax.tree_util import Partial

import jaxpod
from jaxpod import Cost, Interval, Problem, Quadratic, linear_model, lqr, semilinear_model
from jaxpod._problem import check_problem, discretise, with_target
from jaxpod._steady.steady import steady_state

FREE = Interval(-np.inf, np.inf)


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def either_precision(request):
    with jax.enable_x64(request.param):
        yield


def infinite_problem(model, cost, controls=FREE, initial=0.0, step=0.2, **options):
    problem = Problem(model, initial, 40 * step, 40, controls, cost, infinite=True, **options)
    check_problem(problem)
    return problem


def equilibrium_of(*arguments, **options):
    problem = infinite_problem(*arguments, **options)
    assert not problem._doubt
    return np.append(problem._equilibrium.state, problem._equilibrium.control)


@pytest.mark.parametrize(
    "B, R, lower, upper, held",
    [
        ([1, -1], 0.1, 0, 2, [1, 0]),
        ([1, 1], 0.1, -2, [0.2, 2], [0.2, 0.8]),
        ([1, 1, 1], [1, 2, 2], -2, [0.2, 2, 2], [0.2, 0.4, 0.4]),
        ([1, 1, -1], [1, 0, 1], 0, [2, 0.25, 2], [0.75, 0.25, 0]),
        ([1, 1], 0.1, [0.9, -1], [0.9, 1], [0.9, 0.1]),
        ([1e6, -1], [1e12, 1], 0, [2e-6, 2], [1e-6, 0]),
    ],
)
def test_spare_inputs_hold_the_target_within_bounds(B, R, lower, upper, held, either_precision):
    rest = equilibrium_of(linear_model([[-1]], [B]), Quadratic(R, target=1), Interval(lower, upper))
    assert rest == approx([1, *held], rel=1e-7, abs=1e-9)


def test_a_nonlinear_model_rests_on_a_bound_and_beyond_all_is_refused(either_precision):
    model = jaxpod.general_model([[0]], lambda y, u, t: u[:1] - y * u[1] - y**3, 2)
    assert equilibrium_of(model, Quadratic(target=2), Interval(0, 9)) == approx([2, 8, 0], abs=1e-5)
    with pytest.raises(ValueError, match="beyond the bounds"):
        infinite_problem(model, Quadratic(target=2), Interval(0, 7.99))


def falling(y):
    return jnp.stack([0.0, -9.81 * jnp.sin(y[0])])


def upright(y, u, t):
    return 2 * (1 + jnp.cos(y[0])) + 0.1 * y[1] ** 2 + 0.1 * u[0] ** 2


@pytest.mark.parametrize("seed", range(4))
def test_a_target_is_held_from_within_the_bounds_though_a_smaller_control_beyond_would_do(seed):
    random = np.random.default_rng(seed)
    unit, sign = 10 ** random.uniform(-3, 3), (-1) ** seed
    outside, inside = unit * sign * random.uniform([-0.2, 0.4], [0.1, 0.95])
    model = jaxpod.general_model(
        [[-1.0]], lambda y, u, t: 1 + (u - outside) * (u - inside) / unit**2, 1
    )
    box = Interval(*sorted(unit * sign * np.array([0.3, 1 if seed < 2 else np.inf])))
    assert equilibrium_of(model, Quadratic(unit**-2, target=1), box) == approx([1, inside], 1e-6)


def test_a_pendulum_rests_at_the_minimum_of_its_cost(either_precision):
    model = semilinear_model([[0, 1], [0, -0.1]], [0, 1], falling)
    for angle in -0.3, 0.0, 3.0:
        problem = infinite_problem(model, Cost(upright), initial=[angle, 0], step=0.05)
        assert problem._equilibrium.state == approx([np.copysign(np.pi, angle), 0], abs=1e-5)
    assert lqr(problem).gains[0, 0] == approx([18.612, 5.849], rel=2e-4)


def swinging(units, y, u, t):
    angle, speed = y / units[:2]
    return units[:2] * jnp.stack([speed, u[0] / units[2] - 9.81 * jnp.sin(angle) - 0.1 * speed])


def upright_in(units, y, u, t):
    return upright(y / units[:2], u / units[2], t)


@pytest.mark.parametrize("either_precision", [False], indirect=True)
def test_your_own_cost_has_the_same_minimum_in_any_units(either_precision):
    for units in *(1e6 ** np.eye(3)), *(1e-6 ** np.eye(3)):
        model = jaxpod.general_model(np.zeros((2, 2)), Partial(swinging, units), 1)
        cost = Cost(Partial(upright_in, units))
        problem = infinite_problem(model, cost, initial=units[:2] * [0.3, 0], step=0.05)
        assert problem._equilibrium.state / units[:2] == approx([np.pi, 0], abs=1e-5), units
        gain = lqr(problem).gains[0, 0] * units[:2] / units[2]
        assert gain == approx([18.612, 5.849], rel=5e-4), units


def test_your_own_cost_is_least_among_the_steady_states_within_bounds(either_precision):
    lag = linear_model([[-1]], [1])
    wells = Cost(lambda y, u, t: (y[0] ** 2 - 1) ** 2 + 0.1 * u[0] ** 2)
    assert equilibrium_of(lag, wells, initial=-0.01) == approx(-np.sqrt([0.95, 0.95]), rel=1e-5)
    # The second input makes up for what the first cannot give.
    far = Cost(lambda y, u, t: (y[0] - 3) ** 2 + u @ u)
    problem = infinite_problem(linear_model([[-1]], [[1, 1]]), far, Interval(-5, [0.5, 5]))
    assert lqr(problem)([1.75], 0.0) == approx([0.5, 1.25], rel=1e-5)


def test_a_harvest_rests_where_its_growth_rate_is_the_discount():
    """For y' = y (1 − y) − u the golden rule is 1 − 2 y = λ, whatever the concave reward."""
    model = semilinear_model([[1]], [-1], lambda y: -(y**2))
    reward = Cost(lambda y, u, t: u[0] ** 2 - u[0])
    for discount in 0.0, 0.2:
        y = (1 - discount) / 2
        problem = Problem(model, 0.7, 8.0, 40, Interval(0, 1), reward, discount, infinite=True)
        assert np.concatenate(steady_state(discretise(problem))[:2]) == approx([y, y * (1 - y)])


@pytest.mark.parametrize("discount", [0.0, 0.3])
def test_a_position_that_the_cost_does_not_see_is_left_alone(discount, either_precision):
    cart, speed = linear_model([[0, 1], [0, -0.5]], [0, 1]), Quadratic(0.1, output=[0, 1])
    problem = infinite_problem(cart, speed, step=0.1, discount=discount)
    alone = infinite_problem(
        linear_model([[-0.5]], [1]), Quadratic(0.1), step=0.1, discount=discount
    )
    gain = lqr(alone).gains.item()
    assert discount or gain == approx(2.3187, rel=1e-4)
    assert lqr(problem).gains[0, 0] == approx([0, gain], rel=1e-5, abs=1e-6)
    assert abs(problem._equilibrium.modes_that_settle()).ravel() == approx([0, 1], abs=1e-5)


def test_unseen_modes_need_not_be_coordinates_and_may_swing(either_precision):
    """A lag that is seen drives a swing and a drift that are not."""
    A = np.array([[-0.5, 0, 0, 0], [0, 0, 1, 0], [1, -4, 0, 0], [1, 0, 0, 0]])
    for T in np.eye(4), np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]:
        model, cost = linear_model(T @ A @ T.T, T[:, 0]), Quadratic(0.1, output=T[:, 0])
        assert lqr(infinite_problem(model, cost, step=0.1)).gains[0, 0] @ T == approx(
            [2.3187, 0, 0, 0], abs=5e-3
        )
        cruise = Problem(model, 0.0, 4.0, 40, FREE, Quadratic(0.1, target=1, output=T[:, 0]))
        lag = Problem(linear_model([[-0.5]], [1]), 0.0, 4.0, 40, FREE, Quadratic(0.1, target=1))
        offsets = [lqr(each, infinite=True).offsets.item() for each in (cruise, lag)]
        assert offsets[0] == approx(offsets[1], rel=5e-3)


def test_an_unseen_mode_that_grows_is_held_and_a_seen_one_out_of_reach_refused(either_precision):
    A, cost = np.diag([-1, 0.5]), Quadratic(0.1, output=[1, 0])
    problem = infinite_problem(linear_model(A, [1, 1]), cost)
    step = scipy.linalg.expm(0.2 * np.block([[A, np.ones((2, 1))], [np.zeros((1, 3))]]))[:2]
    poles = np.linalg.eigvals(step[:, :2] - step[:, 2:] @ lqr(problem).gains[0])
    assert (
        abs(poles).max() == approx(np.exp(-0.1), rel=1e-5) and problem._equilibrium.neutral is None
    )
    with pytest.raises(ValueError, match="cannot stabilise"):
        infinite_problem(linear_model(np.diag([-1, 0]), [1, 0]), Quadratic(0.1))


def test_no_weight_hides_another(either_precision):
    plain = linear_model(-np.eye(2), np.eye(2))
    loud = Quadratic(0.1, output=np.diag([1e6, 1]), target=[1e6, 1])
    assert equilibrium_of(plain, loud) == approx([1, 1, 1, 1])
    assert lqr(infinite_problem(plain, loud))([1, 1], 0.0) == approx([1, 1], rel=1e-5)
    strong = linear_model(-np.eye(2), np.diag([1e6, 1]), weight=np.diag([1e-12, 1]))
    assert equilibrium_of(strong, Quadratic(0.1, target=[1e6, 1])) == approx([1e6, 1, 1, 1])
    assert "cannot hold" in infinite_problem(linear_model(-np.eye(2), [1, 0]), loud)._doubt
    model = linear_model(np.diag([-1, -0.5]), np.diag([300, 1]), weight=np.diag([300.0**-2, 1]))
    aimed = with_target(infinite_problem(model, Quadratic(0.1)), np.array([-150, -0.6]))
    assert aimed._equilibrium.state == approx([-150, -0.6])


@pytest.mark.parametrize("size", [80, 2000], ids=["dense", "sparse"])
def test_a_rod_holds_two_outputs_in_different_units(size):
    h = 1 / (size + 1)
    x = h * np.arange(1, size + 1)
    A = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(size, size)) * 0.1 / h**2
    B = np.stack([spot(0.2, 0.03, 1e6)(x), spot(0.8, 0.03, 1)(x)], axis=1)
    C = np.stack([spot(0.3, 0.04, 1e-6 * h)(x), spot(0.6, 0.04, h)(x)])
    target = C @ np.sin(3 * x)
    model = semilinear_model(A, B, lambda y: -(y**3), weight=h * scipy.sparse.eye_array(size))
    y, u = np.split(equilibrium_of(model, Quadratic([1e12, 1], output=C, target=target)), [size])
    assert C @ y == approx(target, rel=1e-8) and abs(A @ y - y**3 + B @ u).max() < 1e-6


@pytest.mark.long
def test_a_large_rod_rests_where_your_own_cost_is_least():
    model = jaxpod.advection_diffusion((0, 1), 1 / 3000, 0.1, actuator=spot(0.4, 0.1, 1))
    parts, cost = model.matrices(), Cost(lambda y, u, t: jnp.mean((y - 1) ** 2) + 0.1 * u @ u)
    response = -scipy.sparse.linalg.spsolve(parts["A"], parts["B"][:, 0])
    best = response.mean() / (np.mean(response**2) + 0.1)
    assert equilibrium_of(model, cost) == approx(best * np.append(response, 1), rel=1e-6)


def test_an_insulated_rod_rests_at_its_mean_with_no_heat():
    A = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(600, 600)).tolil()
    A[0, 0] = A[-1, -1] = -1
    model = linear_model(1e4 * A.tocsr(), np.arange(600) < 50)
    rest = equilibrium_of(model, Quadratic(target=2, output=np.ones(600) / 600))
    assert rest == approx([2] * 600 + [0], abs=1e-7)


def cubic(rate, units, y):
    return -rate * units * (y / units) ** 3


def in_units(seed, states, inputs, outputs, time, level):
    """Three laws and their warnings, for one random problem, as gains in units of one."""
    random = np.random.default_rng(seed)
    A, B, C = (random.normal(size=shape) for shape in [(4, 4), (4, 2), (2 + seed % 2, 4)])
    if seed % 3 == 0:  # A chain, which ends on an integrator.
        A, B = np.tril(A) * [1, 1, 1, 0], B * np.eye(4, 2)
    target, outputs = level * random.normal(size=len(C)) / 4, outputs[: len(C)]
    A, B = A * np.outer(states, 1 / states) / time, B * np.outer(states, 1 / inputs) / time
    model = linear_model(A, B)
    if seed % 4 == 1:
        model = semilinear_model(A, B, Partial(cubic, 0.1 / time, states * level))
    cost = Quadratic(0.1 / inputs**2, output=outputs[:, None] * C / states, target=outputs * target)
    found = []
    for is_infinite, is_constant in (True, False), (False, False), (False, True):
        problem = Problem(model, level * states, 2.0 * time, 10, FREE, cost, infinite=is_infinite)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            law = lqr(problem, infinite=is_constant)
        gains, offsets = law.gains[0] * np.outer(1 / inputs, states), law.offsets[0] / inputs
        rest = problem._equilibrium.state / states / level if is_infinite else np.zeros(4)
        found.append((gains, offsets / level, rest, [str(each.message)[:30] for each in caught]))
    return found


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.long), 2, 3])
@pytest.mark.long
def test_units_change_no_law_and_no_warning(seed, either_precision):
    ones = [np.ones(4), np.ones(2), np.ones(3), 1.0, 1.0]
    expected, random = in_units(seed, *ones), np.random.default_rng(seed)
    trials = []
    for kind in 0, 1, 3, 4:
        for factor in 1e-6, 1e6:
            units = [np.copy(each) for each in ones]
            units[kind].flat[random.integers(units[kind].size)] = factor
            trials.append(units)
    states, inputs, (time,) = np.split(10 ** random.uniform(-6, 6, 7), [4, 6])
    trials.append([states, inputs, ones[2], time, 1.0])
    for units in trials:
        for (*ours, warned), (*true, due) in zip(in_units(seed, *units), expected, strict=True):
            assert warned == due, units
            for each, exact in zip(ours, true, strict=True):
                assert abs(each - exact).max() <= 1e-3 * abs(exact).max(), units


@pytest.mark.parametrize("seed", [0])
def test_an_outputs_unit_changes_no_steady_state_that_holds_it(seed, either_precision):
    def rest(outputs):
        return in_units(seed, np.ones(4), np.ones(2), np.array(outputs), 1.0, 1.0)[0][2:]

    for factor in 1e-6, 1e6:
        assert rest([1, factor]) == (approx(rest([1.0, 1.0])[0], rel=1e-6), [])
