"""No result depends on the units of a state, an input, an output, a sensor or time."""

import warnings

import jax
import numpy as np
import pytest
import scipy.linalg
from helpers import approx

import jaxpod
from jaxpod import Interval, Problem, Quadratic, Region, Sensors, simulate, solve

A, B = np.array([[0, 1, 0], [0.5, -0.2, 0.5], [0, 0, -1]]), np.array([[0, 0], [1, 0], [0, 1.0]])
STARTS = np.random.default_rng(0).uniform(-1, 1, (136, 3))
TARGETS = np.random.default_rng(1).uniform(-0.3, 0.3, (30, 2))


def softening(gains, state, y):
    return gains * (y / state) ** 3


class Units:
    """One problem, with each quantity multiplied by its own factor of up to 1e6 either way."""

    def __init__(self, seed):
        factors = 10 ** np.random.default_rng(seed).uniform(-6, 6, 10) if seed else np.ones(10)
        self.state, self.input, self.output, self.sensor, (self.time,) = np.split(
            factors, [3, 5, 7, 9]
        )

    def problem(self, is_linear=True, **options):
        state, time = self.state, self.time
        matrices = state[:, None] * A / state / time, state[:, None] * B / self.input / time
        f = jax.tree_util.Partial(softening, -0.3 * state / time, state)
        weight = np.diag(state**-2 / time)
        model = (
            jaxpod.linear_model(*matrices, weight=weight)
            if is_linear
            else jaxpod.semilinear_model(*matrices, f, weight=weight)
        )
        controls, cost = Interval(-self.input, self.input), Quadratic(0.1 / self.input**2 / time)
        return Problem(model, 0.8 * state, 4 * time, 20, controls, cost, **options)


def measured(seed, work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return work(Units(seed)), len(caught)


def assert_same(work, seeds=(1, 2)):
    expected, warned = measured(0, work)
    for seed in seeds:
        assert measured(seed, work) == (approx(expected, rel=5e-4), warned)


@pytest.mark.parametrize("infinite", [False, True])
@pytest.mark.long
def test_the_baselines(infinite):
    def work(units):
        problem = units.problem(infinite=infinite)
        return [
            float(simulate(problem, jaxpod.lqr(problem, clip=True)).cost),
            float(jaxpod.open_loop(problem).cost),
        ]

    assert_same(work)


def test_the_tube():
    assert_same(lambda units: solve(units.problem()).report.achieved_cost)


@pytest.mark.long
def test_a_regional_law_and_its_filter():
    def work(units):
        problem, C = units.problem(False), np.eye(3)[[0, 2]] / units.state
        sensors = Sensors(units.sensor[:, None] * C, 0.02 * units.sensor)
        loop = solve(problem, Region(STARTS[8:] * units.state), sensors=sensors)
        return [
            float(
                jax.vmap(lambda y, law=law: simulate(problem, law, y).cost)(
                    STARTS[:8] * units.state
                ).sum()
            )
            for law in (loop.controller, loop)
        ]

    assert_same(work)


@pytest.mark.long
def test_a_set_point_is_reached_in_each_of_its_units():
    gains = np.array([300.0, 1])
    model = jaxpod.linear_model(np.diag([-1, -0.5]), np.diag(gains), weight=np.diag(gains**-2))
    problem = Problem(model, 0.0, 8.0, 40, Interval(-50, 50), Quadratic(0.1), infinite=True)
    law = solve(problem, Region(STARTS[:, :2] * gains, targets=TARGETS / 0.3 * gains))
    np.testing.assert_allclose(
        simulate(problem, law.aim([-150, -0.6])).states[-1], [-150, -0.6], 1e-4
    )


@pytest.mark.parametrize("unit", [1e-3, 1e3])
@pytest.mark.long
def test_a_linear_problem_needs_no_round_whatever_the_speeds_unit(unit):
    model = jaxpod.linear_model([[0, 1 / unit], [unit, -0.2]], [0, unit])
    cost, starts = Quadratic(0.1, output=np.diag([1, 1 / unit])), STARTS[:, :2] * [1, unit]
    law = solve(
        Problem(model, 0.0, 6.0, 60, Interval(-50, 50), cost, infinite=True), Region(starts)
    )
    # Van Loan's exponential gives the exact cost of a held control.
    F = np.array([[0, 1, 0], [1, -0.2, 1], [0, 0, 0]])
    E = scipy.linalg.expm(0.1 * np.block([[-F.T, np.diag([1, 1, 0.1])], [0 * F, F]]))
    step, W = E[3:5, 3:], E[3:, 3:].T @ E[:3, 3:]
    W = (W + W.T) / 2
    P = scipy.linalg.solve_discrete_are(step[:, :2], step[:, 2:], W[:2, :2], W[2:, 2:], s=W[:2, 2:])
    assert len(law.report.costs) == 1 and law.value([1.0, 0], 0.0) == approx(P[0, 0], rel=5e-3)
