"""A control that is late, signals that are known ahead, limits as functions, and economic costs."""

import dataclasses
from unittest import mock

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
from helpers import approx, scipy_cost
from in_c import Exported, needs_compiler

import jaxpod
from jaxpod import Cost, Interval, Limits, Problem, Quadratic, Region, Sensors, simulate, solve

DT, STEPS = 0.25, 16
A, B = np.array([[1, DT], [-DT / 2, 0.9]]), np.array([0, DT])
STARTS = np.random.default_rng(0).uniform(-1, 1, (264, 2))


def sampled(gain=1.0, **options):
    model = jaxpod.sampled_model((A, gain * B), dt=DT)
    cost = Quadratic(0.02, target=[0.0], output=[1, 0])
    return Problem(model, [1.0, 0], STEPS * DT, STEPS, Interval(-4, 4, before=0.5), cost, **options)


def least_squares(start, delay, targets=np.zeros(STEPS), gains=np.ones(STEPS)):  # noqa: B008
    """The optimum of `sampled`, by a convex solver."""
    acting = np.vstack([0.5 * np.eye(STEPS + 1)[[0] * delay], np.eye(STEPS + 1)[1:]])[:STEPS]
    states = [np.c_[start, np.zeros((2, STEPS))]]
    for gain, u in zip(gains, acting[:-1], strict=False):
        states.append(A @ states[-1] + gain * np.outer(B, u))
    rows = np.vstack([np.array(states)[:, 0], 0.02**0.5 * acting])
    rows[:STEPS, 0] -= targets[:STEPS]
    return 2 * DT * scipy.optimize.lsq_linear(rows[:, 1:], -rows[:, 0], (-4, 4), "bvls").cost


def sines(count, random, length=STEPS + 8):
    sizes, rates, phases = random.uniform([0.3, 0.2, 0], [1, 0.6, 7], (count, 1, 3)).transpose(
        2, 0, 1
    )
    return (sizes * np.sin(rates * np.arange(length) + phases))[..., None]


def test_a_late_control_acts_on_a_stiff_model_as_scipy_says(random):
    rates, controls = np.array([[-1, 1], [0, -3000]]), random.uniform(-1, 1, (8, 2))
    model = jaxpod.linear_model(rates, inputs := np.array([[0, 1], [3000, 0]]))
    problem = Problem(model, [1.0, 0], 2.0, 8, Interval(-1, 1, before=[0.3, -0.2]), delay=3)
    seen = []

    def law(y, t, previous):
        seen.append(np.array(previous))
        return controls[round(float(t) / 0.25)]

    acting = np.vstack([[[0.3, -0.2]] * 3, controls[:5]])
    exact = scipy_cost(
        lambda y, u, t: rates @ y + inputs @ u,
        lambda y, u, t: y @ y + 0.01 * u @ u,
        [1.0, 0],
        acting,
        0.25,
    )
    assert simulate(problem, controls).cost == approx(exact, rel=1e-5)
    assert simulate(problem, law).cost == approx(exact, rel=1e-5)
    np.testing.assert_array_equal(seen[-4], controls[1:4])


@pytest.mark.parametrize("delay", [1, 3])
def test_the_optimiser_and_lqr_wait_out_a_delay(delay):
    problem = dataclasses.replace(sampled(delay=delay), initial=[0.3, 0])
    best = least_squares([0.3, 0], delay)
    assert jaxpod.open_loop(problem).cost == approx(best, rel=1e-6)
    law = jaxpod.lqr(problem)
    assert simulate(problem, law).cost == approx(best, rel=1e-6)
    with pytest.raises(ValueError, match="on their way"):
        law([1.0, 0], 0.0, np.zeros((2, 1)))
    with pytest.raises(ValueError, match=f"delay of {delay}"):
        simulate(sampled(), law)


@pytest.mark.long
def test_only_what_is_beyond_the_samples_is_blamed():
    samples = {"targets": np.linspace(-1, 1, 5)[:, None], "parameters": np.linspace(0.8, 1.2, 5)}
    with mock.patch("jaxpod._base.checks.warn"):
        law = solve(lambda p: sampled(p[0]), Region(STARTS, rounds=0, **samples))
    with pytest.warns(jaxpod.TrustWarning, match="This target"):
        far = law.aim([5.0])
    with pytest.warns(jaxpod.TrustWarning, match="These parameters"):
        odd = law.at([3.0])
    assert far.at([1.1])(STARTS[0], 0.0) != odd.aim([0.5])(STARTS[0], 0.0)  # with no warning


def test_the_optimum_knows_all_of_a_signal(random):
    targets, gains = sines(2, random), 1 + sines(2, random) / 2
    verdict = jaxpod.assess(
        lambda p: sampled(p[0], delay=1), 0.0, STARTS[:2], targets=targets, parameters=gains
    )
    best = list(map(least_squares, STARTS[:2], [1, 1], targets[..., 0], gains[..., 0]))
    assert verdict.optima == approx(best, rel=1e-5)
    assert verdict.loss == approx(np.mean(verdict.costs - best), rel=1e-4)
    with pytest.raises(ValueError, match="function from p"):
        simulate(sampled(), 0.0, parameters=gains[0])
    with pytest.raises(ValueError, match="sample signals"):
        Region(STARTS, targets=targets[..., 0], ahead=3)


@pytest.mark.long
@needs_compiler
def test_a_loop_with_no_end_follows_a_reference_that_it_sees_coming(random, tmp_path):
    """The manual's example has a horizon."""
    problem, sensors = sampled(delay=2, infinite=True), Sensors(np.eye(2), 1e-3, delay=1)
    loop = solve(problem, Region(STARTS[8:], targets=sines(256, random), ahead=6), sensors=sensors)
    jaxpod.save(loop, tmp_path / "loop.npz")
    loop, signals = jaxpod.load(tmp_path / "loop.npz"), 0.9 * sines(4, random)
    assert jaxpod.assess(problem, loop.controller, STARTS[:4], targets=signals).gap < 0.05

    with pytest.warns(jaxpod.TrustWarning, match="aimed at another target"):
        simulate(problem, loop.controller.aim([0.5]))

    run, code = simulate(problem, loop, targets=signals[0]), Exported(loop, tmp_path)
    memory, held = loop.start(), loop.start()
    code.run(run.readings[:0])
    for k, reading in enumerate(run.readings):
        window = signals[0, k : k + 7]
        memory, u = loop.aim(window).step(memory, reading)
        held, late = loop.aim(window[0]).step(held, reading)
        code.call("look", code.memory, window)
        np.testing.assert_allclose([u, code.steps([reading])[0]], [run.controls[k]] * 2, atol=1e-7)
        if k == 5:
            assert abs(late - u) > 1e-2
            at = run.states[k], k * DT, run.controls[k - 2 : k]
            assert code.call("control_ahead", *at, window) == approx(
                loop.controller.aim(window)(*at), abs=1e-8
            )


def store(price=lambda t: 1.0, **options):
    """A leaky tank is filled at a price. The pump's load is limited, more tightly by day."""

    def outputs(y, u, t):
        load = u[0] * (1 + y[0] ** 2) - jnp.where((t > 1.1) & (t < 2.6), 1.2, 2.0)
        return jnp.stack([load, jnp.where(t >= 4.0, 1.0 - y[0], -jnp.inf)])

    model, cost = jaxpod.linear_model([[-0.3]], [1]), Cost(lambda y, u, t: 5 + price(t) * u[0])
    return Problem(
        model,
        0.2,
        4.0,
        STEPS,
        Interval(0, 3),
        cost,
        limits=Limits(upper=0, output=outputs),
        **options,
    )


def test_the_optimum_within_functions_is_slsqps():
    problem, decay, ends = store(), np.exp(-0.3 * DT), DT * np.arange(1, STEPS + 1)

    def room(u):
        y = (
            0.2 * decay ** (ends / DT)
            + np.convolve(u, decay ** np.arange(STEPS))[:STEPS] * (1 - decay) / 0.3
        )
        return np.append(
            np.where((ends > 1.1) & (ends < 2.6), 1.2, 2.0) - u * (1 + y**2), y[-1] - 1
        )

    best = scipy.optimize.minimize(
        lambda u: DT * u.sum(),
        np.full(STEPS, 0.5),
        bounds=[(0, 3)] * STEPS,
        constraints={"type": "ineq", "fun": room},
        tol=1e-10,
    )
    run = jaxpod.open_loop(problem)
    assert run.cost - 20 == approx(best.fun, rel=3e-3) and run.excess < 1e-3
    assert simulate(problem, 0.0).excess == approx(1 - 0.2 * np.exp(-1.2))
    assert jax.jit(lambda u: simulate(problem, u).excess)(3.0) == approx(
        -room(np.full(STEPS, 3.0)).min()
    )
    assert len(jaxpod.plots.limits(problem, run).lines) == 3
    plt.close("all")
    with pytest.raises(ValueError, match="The limits' output must take"):
        dataclasses.replace(problem, limits=Limits(upper=0, output=lambda y: y))


def test_a_mistake_in_a_function_of_limits_is_named():
    def limited(output):
        return sampled(limits=Limits(upper=0.25, output=output))

    assert simulate(limited(lambda y, u, t: [y[0] / 9, u]), 1.0).excess == approx(0.75)
    with pytest.raises(ValueError, match="True or False"):
        limited(lambda y, u, t: y[0] < 1)
    with pytest.warns(jaxpod.TrustWarning, match="output is NaN"):
        simulate(limited(lambda y, u, t: jnp.log(-u)), 1.0)
    with pytest.raises(ValueError, match="output=f"):
        Limits(lambda y, u, t: y, 1)
    with pytest.raises(ValueError, match="must be a Problem"):
        simulate(jaxpod.lqr(sampled()), sampled())


@pytest.mark.long
@needs_compiler
def test_a_law_rides_a_nonlinear_limit_through_a_delay(tmp_path):
    """The cost is linear, and asks for the fullest tank that the pump's load allows."""
    limits = Limits(upper=1.5, output=lambda y, u, t: u[0] * (1 + y[0] ** 2))
    model, cost = jaxpod.linear_model([[-0.3]], [1]), Cost(lambda y, u, t: 3 - y[0])
    problem = Problem(model, 0.2, 4.0, STEPS, Interval(0, 3), cost, limits=limits, delay=1)
    law = solve(problem, Region(0.4 + 0.3 * STARTS[8:, :1]))
    verdict = jaxpod.assess(problem, law, 0.4 + 0.3 * STARTS[:4, :1])
    assert verdict.gap < 2e-3 and verdict.excess.max() < 2e-3
    assert law.report.loss == approx(verdict.loss, abs=0.01)
    run = simulate(problem, law)
    np.testing.assert_allclose(run.controls[:-1, 0] * (1 + run.states[2:, 0] ** 2), 1.5, atol=0.02)
    jaxpod.save(law, tmp_path / "law.npz")
    code = Exported(jaxpod.load(tmp_path / "law.npz"), tmp_path)
    for k in 1, 7:
        assert code.call("control", run.states[k], k * DT, run.controls[k - 1]) == approx(
            run.controls[k], abs=1e-8
        )
