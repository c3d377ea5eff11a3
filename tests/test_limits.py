"""Limits on outputs, and on how fast a control may change."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
from helpers import approx, optimised
from in_c import Exported, needs_compiler

import jaxpod
from jaxpod import Interval, Limits, Problem, Quadratic, Region, Sensors, simulate, solve

RATE, STEP, FASTEST = 10.0, 0.15, 0.6
STARTS = np.random.default_rng(0).uniform([-1.5, -0.3], [1.5, 0.3], (288, 2))


def hardening(y):
    return jnp.array([0, -0.3]) * y[0] ** 3


@pytest.fixture(scope="module")
def spring():
    """It must be brought to rest by a slow actuator, without moving too fast."""
    model = jaxpod.semilinear_model([[0, 1], [0, -0.2]], [0, 1], hardening)
    controls, cost = Interval(-3, 3, rate=RATE), Quadratic(0.02, output=[1, 0], move_weight=1e-3)
    limits = Limits(-FASTEST, FASTEST, [0, 1])
    return Problem(model, [1.4, 0], 30 * STEP, 30, controls, cost, limits=limits)


@pytest.fixture(scope="module")
def guarded(spring):
    with warnings.catch_warnings(), optimised(1):
        # Its margins cost about the 1% at which a solve warns. A test below bounds that.
        warnings.filterwarnings("ignore", ".*price of its margin")
        return solve(spring, Region(STARTS[32:]), sensors=Sensors(np.eye(2), 0.005))


def test_the_constrained_optimum_is_slsqps():
    A, B, steps = np.array([[1, 0.2], [0, 0.95]]), np.array([0.02, 0.2]), 15
    controls, cost = Interval(-2, 2, rate=4, before=0.3), Quadratic(0.05, move_weight=0.02)
    model, limits = jaxpod.sampled_model((A, B[:, None]), dt=0.2), Limits(-0.4, output=[0, 1])
    problem = Problem(model, [1.0, 0], 3.0, steps, controls, cost, limits=limits)

    def states(u):
        found = [np.array([1.0, 0])]
        for each in u:
            found.append(A @ found[-1] + B * each)
        return np.array(found)

    def moves(u):
        return np.diff(u, prepend=0.3)

    best = scipy.optimize.minimize(
        lambda u: 0.2 * (np.sum(states(u)[:-1] ** 2) + 0.05 * u @ u) + 0.02 * moves(u) @ moves(u),
        np.zeros(steps),
        method="SLSQP",
        bounds=[(-2, 2)] * steps,
        constraints={
            "type": "ineq",
            "fun": lambda u: np.hstack([states(u)[:, 1] + 0.4, 0.8 - moves(u), 0.8 + moves(u)]),
        },
        tol=1e-12,
    )
    run = jaxpod.open_loop(problem)
    assert run.cost == approx(best.fun, rel=2e-4) and run.excess < 1e-4
    free = jaxpod.open_loop(dataclasses.replace(problem, limits=None))
    assert simulate(problem, free.controls).excess == approx(-0.4 - free.states[:, 1].min()) != 0


def test_assess_counts_the_runs_that_break_a_bound_or_a_rate():
    problem = Problem(jaxpod.linear_model([[-1]], [1]), 1.0, 1.0, 5, Interval(-1, 1, rate=2))
    counts = [jaxpod.assess(problem, u, [1.0, 0.5]).inadmissible for u in (0.4, 0.5)]
    free = dataclasses.replace(problem, controls=Interval(-1, 1))
    assert counts == [0, 2] and "2 broke a bound" in repr(jaxpod.assess(free, -1.1, [1.0, 0.5]))


def test_assess_warns_of_a_law_that_is_cheap_because_it_passes_a_limit():
    model, limits = jaxpod.linear_model([[0, 1], [0, 0]], [0, 1]), Limits(-0.2, output=[0, 1])
    cost, starts = Quadratic(0.02, output=[1, 0]), [[1.0, 0], [0.8, 0]]
    problem = Problem(model, starts[0], 3.0, 10, Interval(-3, 3), cost, limits=limits)
    with pytest.warns(jaxpod.TrustWarning, match="only because it passes a limit"):
        assert jaxpod.assess(problem, jaxpod.lqr(problem, clip=True), starts).gap < 0
    assert jaxpod.assess(problem, 0.0, starts).gap > 0


@pytest.mark.long
def test_the_warning_names_the_limit_that_is_passed_whatever_the_others_units(spring):
    limits = Limits([-3000, -np.inf], [3000, FASTEST / 2], [[1000, 0], [0, 1]])
    problem = dataclasses.replace(spring, limits=limits)
    with pytest.warns(jaxpod.TrustWarning) as caught:
        law = solve(problem, Region(STARTS[32:] * [1, 0.1], rounds=0))
    named = f"upper limit of output 1 by {law.report.excess:.3g}"
    assert any(named in str(each.message) for each in caught)


@pytest.mark.long
def test_the_law_keeps_the_limits_that_lqr_passes_and_both_keep_the_rate(spring, guarded):
    ours, rival = (
        jax.vmap(lambda y, law=law: simulate(spring, law, y))(STARTS[:32])
        for law in (guarded.controller, jaxpod.lqr(spring, clip=True))
    )
    assert abs(ours.states[..., 1]).max() < FASTEST + 2e-3 < 0.8 * abs(rival.states[..., 1]).max()
    for runs in ours, rival:
        moves = abs(np.diff(runs.controls, axis=1, prepend=0))
        assert moves.max() == approx(RATE * STEP, rel=1e-12)
    assert jaxpod.assess(spring, guarded.controller, STARTS[:6]).gap < 0.02


@pytest.mark.long
def test_noisy_sensors_seldom_pass_a_limit(spring, guarded):
    runs = jax.vmap(lambda y, seed: simulate(spring, guarded, y, seed=seed))(
        STARTS[:32], np.arange(32)
    )
    assert np.mean(abs(runs.states[..., 1]) > FASTEST + 1e-3) < 0.01
    assert guarded.report.excess < 0.02


@pytest.mark.long
def test_a_start_beyond_a_limit_is_brought_back_at_the_full_rate(spring, guarded):
    run = simulate(spring, guarded.controller, [-1.0, 1.1])
    assert run.controls[0, 0] == approx(-RATE * STEP) and run.excess > 0.2
    assert run.states[3:, 1].max() < FASTEST + 0.01


@pytest.mark.long
def test_it_saves_whole_and_its_limits_are_drawn(spring, guarded, tmp_path):
    jaxpod.save(guarded, tmp_path / "loop.npz")
    again, run = jaxpod.load(tmp_path / "loop.npz"), simulate(spring, guarded)
    np.testing.assert_array_equal(simulate(spring, again).controls, run.controls)
    assert repr(again) == repr(guarded)
    levels = {float(line.get_ydata()[0]) for line in jaxpod.plots.limits(spring, run).lines}
    assert {-FASTEST, FASTEST} <= levels
    assert (
        "limit"
        in jaxpod.plots.overview(spring, guarded, run).axes[2].get_legend_handles_labels()[1]
    )
    plt.close("all")


@pytest.mark.long
@needs_compiler
@pytest.mark.parametrize("precision, tolerance", [("double", 1e-8), ("float", 2e-3)])
def test_c_agrees_and_keeps_the_rate_exactly(precision, tolerance, spring, guarded, tmp_path):
    code, run = Exported(guarded, tmp_path, precision), simulate(spring, guarded)
    controls = code.run(run.readings)
    np.testing.assert_allclose(controls, run.controls, atol=tolerance)
    assert abs(np.diff(controls, axis=0, prepend=0)).max() <= RATE * STEP * (1 + 1e-6)
    for y, previous in zip(2.5 * STARTS[:20], STARTS[20:40, :1], strict=True):
        expected = guarded.controller(y, 0.4, previous)
        np.testing.assert_allclose(code.call("control", y, 0.4, previous), expected, atol=tolerance)


@pytest.mark.long
def test_the_inputs_unit_does_not_matter_under_a_rate_and_a_limit():
    A, limits = [[0, 1], [-1, -0.3]], Limits(-FASTEST, FASTEST, [0, 1])
    costs = []
    for unit in 1e-5, 1e5:
        controls = Interval(-3 * unit, 3 * unit, rate=RATE * unit)
        cost = Quadratic(0.05 / unit**2, output=[1, 0])
        model = jaxpod.linear_model(A, [0, 1 / unit])
        problem = Problem(model, [1.0, 0], 15 * STEP, 15, controls, cost, limits=limits)
        law = solve(problem, Region(0.7 * STARTS[32:]))
        costs.append(simulate(problem, law).cost)
    assert costs == approx([jaxpod.open_loop(problem).cost] * 2, rel=0.01)


def test_what_cannot_be_kept_is_refused_at_once(spring):
    with pytest.raises(ValueError, match="lower"):
        Limits(1, 0)
    with pytest.raises(ValueError, match="target"):
        dataclasses.replace(spring, cost=Quadratic(target=[0, 1.0]))
    for method in jaxpod.Tube(), jaxpod.AllaFalcone():
        with pytest.raises(ValueError, match="Region"):
            solve(spring, method)


@pytest.mark.long
def test_the_guard_alone_brakes_a_slow_actuator_in_time(spring):
    cart = dataclasses.replace(spring, model=jaxpod.linear_model([[0, 1], [0, -0.2]], [0, 1]))
    law = solve(cart, Region(STARTS[32:], rounds=0))
    runs = jax.vmap(lambda y: simulate(cart, law, y))(STARTS[:32])
    assert runs.excess.max() < 1e-6 and abs(runs.states[..., 1]).max() == approx(FASTEST, 1e-4)
