"""Limits that are moved while a law runs, and limits that a wrong model would pass."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, approx
from in_c import Exported, needs_compiler

import jaxpod
from jaxpod import Interval, Limits, Problem, Quadratic, Region, Sensors, simulate, solve
from jaxpod._base.tree import updated
from jaxpod._policies.policy import Corrected

STARTS = np.random.default_rng(0).uniform([-2.5, -0.2], [2.5, 0.2], (264, 2))
FASTEST = np.linspace(0.4, 1.0, 16)


def cart(p, limits=None, **settings):
    model, cost = jaxpod.linear_model([[0, 1], [0, -0.2]], [0, 1]), Quadratic(0.05, output=[1, 0])
    limits = limits or Limits(-p[0], p[0], [0, 1])
    return Problem(model, [2.4, 0], 4.0, 16, Interval(-3, 3), cost, limits=limits, **settings)


@pytest.mark.parametrize(
    "limits",
    [
        lambda p: Limits(-p[0], p[0], [0, 1]),
        lambda p: Limits(-1, 1, jnp.array([0, 1 / p[0]])),
        lambda p: Limits(upper=1, output=lambda y, u, t: abs(y[1]) / p[0]),
    ],
    ids=["levels", "matrix", "function"],
)
def test_a_signal_sets_the_limit_at_the_end_of_each_step(limits):
    signal = np.repeat([2.0, 0.5, 4.0], [4, 3, 10])
    run = simulate(lambda p: cart(p, limits(p)), -0.5, parameters=signal)
    speed = -float(
        run.states[7, 1]
    )  # It rises throughout, and step 6 is the last of the slow ones.
    assert run.excess == approx(speed - 0.5 if limits([2.0]).upper == 2 else speed / 0.5 - 1)


def test_a_limit_may_not_come_and_go():
    def make(p):
        return cart(p, Limits(-1, jnp.where(p[0] > 0.8, jnp.inf, p[0]), [0, 1]))

    with pytest.raises(ValueError, match="which limits are infinite"):
        solve(make, Region(STARTS, parameters=FASTEST))


@needs_compiler
@pytest.mark.parametrize("signs", [(-1, -1), (-1, 1), (1, -1)], ids=str)
def test_the_guard_acts_where_the_spline_takes_a_curvature_below_zero(signs, tmp_path):
    law = jaxpod.load(ROOT / "tests" / "data" / "format8.npz").controller.at([0.6])
    inner, y, previous = law._law, np.array([0.68, 0.0]), np.zeros((2, 2))
    riccati = updated(inner.riccati, curvature=inner.riccati.curvature * np.array([[signs]]))
    bent = updated(law, _law=inner.changed(Corrected, riccati=riccati))
    u, unguarded = bent(y, 0.0, previous), inner.with_guard(None)(y, 0.0, previous)
    assert u == approx(law(y, 0.0, previous)) and u[0] < unguarded[0] - 0.01
    assert Exported(bent, tmp_path).call("control", y, 0.0, previous) == approx(u)


@pytest.fixture(scope="module")
def loop():
    return solve(cart, Region(STARTS[8:], parameters=FASTEST), sensors=Sensors(np.eye(2), 1e-4))


@pytest.mark.long
@pytest.mark.parametrize("fastest", [0.47, 0.93])
def test_a_cart_rides_a_limit_that_it_was_not_solved_for(fastest, loop):
    problem, law = cart([fastest]), loop.controller.at([fastest])
    for each in law, loop.at([fastest]):
        assert abs(simulate(problem, each).states[:, 1]).max() == approx(fastest, 0.01)
    verdict = jaxpod.assess(problem, law, STARTS[:8])
    assert verdict.gap < 5e-3 and verdict.excess.max() < 1e-3


@pytest.mark.long
@needs_compiler
def test_a_saved_law_and_its_c_move_their_limit_alike(loop, tmp_path):
    jaxpod.save(loop, tmp_path / "loop.npz")
    loop = jaxpod.load(tmp_path / "loop.npz").at([0.47])
    run, code = simulate(cart([0.47]), loop), Exported(loop, tmp_path)
    np.testing.assert_allclose(code.run(run.readings), run.controls, atol=1e-7)
    for y in STARTS[:8] * [1, 4]:
        expected = loop.controller.at([0.93])(y, 0.5)
        np.testing.assert_allclose(code.call("control_at", y, 0.5, [0.93]), expected, atol=1e-7)


@pytest.mark.long
def test_a_law_that_looks_ahead_brakes_before_its_limit_falls(random):
    def signals(count):
        return np.repeat(random.uniform(0.4, 1.0, (count, 4, 1)), 6, axis=1)

    def slow(p):  # It takes two steps to shed 0.6.
        model, cost = cart(p).model, cart(p).cost
        return Problem(model, [2.4, 0], 4.0, 16, Interval(-1.2, 1.2), cost, limits=cart(p).limits)

    law = solve(slow, Region(STARTS[8:], parameters=signals(256), ahead=3))
    signal = np.repeat([0.95, 0.45], [6, 11])
    run = simulate(slow, law, parameters=signal)
    speeds = -run.states[1:, 1]
    assert run.excess < 0.01 and speeds.max() > 0.9 and speeds[6:9] == approx([0.45] * 3, 0.03)


@pytest.mark.long
@needs_compiler
@pytest.mark.filterwarnings("ignore:.*price of its margin")  # for a first step at an unknown gain
def test_an_offset_free_loop_keeps_a_limit_on_what_it_reads(tmp_path):
    def tanks(gains, steps):
        model = jaxpod.linear_model([[-1, 0], [gains[1], -0.5]], [gains[0], 0])
        cost, limits = Quadratic(0.1, target=[1], output=[0, 1]), Limits(upper=0.6, output=[1, 0])
        return Problem(
            model, 0, steps / 5, steps, Interval(0, 2), cost, infinite=True, limits=limits
        )

    method = Region(np.random.default_rng(0).uniform(0, 0.5, (256, 2)), offset_free=True)
    loop = solve(tanks((1, 1), 16), method, sensors=Sensors(np.eye(2), 0.002))
    run = simulate(tanks((1.4, 0.9), 150), loop)
    assert run.estimates[-50:].mean(0) == approx(run.states[-50:].mean(0), abs=0.005)
    assert run.states[-50:, 1].mean() == approx(1, 0.005)

    # This plant would need a level of 0.67 for its set-point, where the model needs 0.5.
    model = jaxpod.linear_model([[-1, 0], [0.75, -0.5]], [1.2, 0])
    run = simulate(Problem(model, 0, 30.0, 150, Interval(0, 2)), loop)
    assert 0.58 < run.states[-50:, 0].min() < run.states[-50:, 0].max() < 0.605
    np.testing.assert_allclose(Exported(loop, tmp_path).run(run.readings), run.controls, atol=1e-7)
