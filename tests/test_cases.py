"""The default method and the baselines, against optima from a separate NumPy code."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import gap, python, spot

import jaxpod
from jaxpod import Interval, Quadratic, cases, simulate, solve
from jaxpod._laws.report import doubts

# The cost with no control, the optimum, and the optimum from 1.15 y0.
REFERENCE = {
    "heat-smooth": (2.0419, 0.27467, 0.40377),
    "heat-kink": (2.7052, 0.2996, 0.41837),
    "tracking": (6.0769, 0.019129, 0.036962),
    "tracking-offset": (8.7566, 0.27718, 0.51703),
    "local-actuator": (1.1006, 0.4597, 0.60796),
    "sharp-pulse": (1.8096, 0.6535, 0.86425),
    "allen-cahn": (7.3515, 3.8284, 4.1457),
    "plume": (0.07575, 0.036494, 0.048263),
}


MARKS = dict.fromkeys(["heat-smooth", "heat-kink", "sharp-pulse", "plume"], pytest.mark.long)


@pytest.mark.parametrize("name", [pytest.param(n, marks=MARKS.get(n, ())) for n in REFERENCE])
def test_the_feedback_and_the_baseline_reach_the_optimum(name):
    problem, (uncontrolled, optimum, from_further) = cases.problem(name), REFERENCE[name]
    controller = solve(problem)
    run, report = simulate(problem, controller), controller.report
    assert run.cost == pytest.approx(optimum, rel=0.001)
    further = simulate(problem, controller, 1.15 * problem.initial)
    assert further.cost == pytest.approx(from_further, rel=0.005)
    assert report.uncontrolled_cost == pytest.approx(uncontrolled, rel=0.005)
    assert report.achieved_cost == pytest.approx(run.cost) and run.outside == 0
    assert report.predicted_cost == pytest.approx(optimum, rel=0.01)
    assert jaxpod.open_loop(problem).cost == pytest.approx(optimum, rel=0.001)


def test_a_finite_set_is_kept_to():
    problem = cases.problem("tracking-finite")
    run = simulate(problem, solve(problem))
    assert run.cost <= 0.0202 and set(np.ravel(run.controls).tolist()) == {-1, 0, 1}


@pytest.mark.long
def test_single_precision_is_enough_and_importing_changes_no_setting():
    code = (
        "import jaxpod, sys; assert 'matplotlib' not in sys.modules\n"
        "problem = jaxpod.cases.problem('tracking')\n"
        "cost = jaxpod.simulate(problem, jaxpod.solve(problem)).cost; print(cost.dtype, cost)"
    )
    dtype, cost = python("-W", "error::UserWarning", "-c", code, JAX_ENABLE_X64="0").split()
    assert dtype == "float32" and float(cost) == pytest.approx(0.019129, rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize("units", [(1e3, 1, 1), (1, 1e-3, 1), (1, 1, 1e3), (1e-3, 1e3, 1e-3)])
def test_units_do_not_matter(units):
    (y, u, t), base = units, cases.problem("tracking")
    parts = base.model.matrices()
    model = jaxpod.linear_model(parts["A"] / t, parts["B"] * y / u / t, weight=parts["weight"])
    cost = Quadratic(0.01 * y**2 / u**2, target=y * base.cost.target)
    scaled = jaxpod.Problem(model, y * base.initial, 3 * t, 75, Interval(-u, u), cost)
    expected = solve(base).report.achieved_cost * y**2 * t
    assert solve(scaled).report.achieved_cost == pytest.approx(expected, rel=3e-4)


def channel(velocity, actuator, start, controls, growth=0.0, **options):
    model = jaxpod.advection_diffusion((-1, 4), 0.1, 0.03, velocity, actuator=actuator)
    parts = model.matrices()
    grown = jaxpod.linear_model(parts["A"] + growth * np.eye(49), parts["B"], None, parts["weight"])
    return jaxpod.Problem(grown, start(model.nodes), 3.0, 75, controls, **options)


OTHERS = {
    "one-sided, leftward": lambda: channel(
        -0.7, spot(1, 0.4, 2), spot(2.5, 0.4, 1), Interval(-1, 0)
    ),
    "zero is not allowed": lambda: channel(0.3, None, spot(1, 1, -1), Interval(0.1, 2)),
    "bounds that never bind": lambda: channel(
        1, spot(2, 0.3, 4), spot(0, 0.4, 1), Interval(-1e4, 1e4)
    ),
    "no bounds": lambda: channel(1, spot(2, 0.3, 4), spot(0, 0.4, 1), Interval(-np.inf, np.inf)),
    "one bound": lambda: channel(1, spot(2, 0.3, 4), spot(0, 0.4, 1), Interval(-0.2, np.inf)),
    "unstable": lambda: channel(0.2, spot(1, 0.8, 2), spot(1, 0.6, 0.5), Interval(-1, 1), 1.0),
    "from rest, discounted, to a target": lambda: channel(
        0.8,
        spot(0, 0.5, 2),
        np.zeros_like,
        Interval(0, 1),
        cost=Quadratic(0.01, 2, 1),
        discount=0.5,
    ),
    "nonlinear, with no bounds": lambda: dataclasses.replace(
        cases.problem("allen-cahn"), controls=Interval(-np.inf, np.inf)
    ),
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.long
def test_other_problems_come_within_a_percent(name):
    problem = OTHERS[name]()
    controller = solve(problem)
    assert -1e-3 < gap(problem, controller) < 0.01 and gap(problem, controller, 1.15) < 0.01


def test_feedback_answers_disturbances_as_well_as_lqr(problem, controller):
    push = spot(0.5, 0.3, 0.5)(problem.model.nodes) - spot(1.2, 0.2, 0.3)(problem.model.nodes)
    laws = controller, jaxpod.lqr(problem, clip=True), jaxpod.open_loop(problem).controls
    hjb, lqr, replay = (simulate(problem, law, disturbance=push) for law in laws)
    assert hjb.cost < 1.01 * lqr.cost < replay.cost and hjb.outside > 0


def test_other_numbers_and_windows_compile_nothing(problem, controller, compilations):
    model = jaxpod.advection_diffusion((-1, 4), 0.1, 0.4, -0.1, actuator=spot(1, 1, 1))
    other = dataclasses.replace(problem, model=model, horizon=2)
    assert len(solve(other).report.windows) != len(controller.report.windows)
    assert not compilations
    jax.jit(lambda x: x + 17)(1.0)
    assert compilations


def test_a_doubtful_result_warns(problem, controller):
    with pytest.warns(jaxpod.TrustWarning) as caught:
        solve(cases.problem("tracking"), jaxpod.Tube(passes=1, noise=0.5))
    messages = " ".join(str(each.message) for each in caught)
    for words in "had not settled", "more than the optimum", "predicts a cost", "Raise":
        assert words in messages
    worse = dataclasses.replace(controller.report, uncontrolled_cost=0.4)
    assert "more than no control" in doubts(worse, 0.0, "")[0]
