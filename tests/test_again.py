"""A second solve with new numbers compiles nothing, and padding changes no result."""

import dataclasses
import gc
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, scipy_cost
from numpy.testing import assert_allclose

import jaxpod
from jaxpod import Cost, Interval, Limits, Problem, Quadratic, Region, Sensors, Tube, solve
from jaxpod._base import compiling, padding
from jaxpod._learning.fitted import Fitted
from jaxpod._optimiser.paths import hold
from jaxpod._problem import discretise, repartitioned
from jaxpod._stepping.panelwise import Panelwise
from jaxpod._stepping.partition import Partition

STARTS = np.random.default_rng(0).uniform(-1, 1, (320, 2))
QUICK = Region(STARTS, goal=0.01)


def oscillator(a=1.0, horizon=3.0, steps=15, f=None, **settings):
    f = f or (lambda y: -a * y**3)
    model = jaxpod.semilinear_model([[0.3, 1], [-1, 0]], [0, 1], f)
    settings = {"cost": Quadratic(0.1)} | settings
    return Problem(model, [1.0, 0.5], horizon, steps, Interval(-2, 2), **settings)


@pytest.fixture
def needed(monkeypatch):
    """The programs that were not in memory, whether they were then compiled or loaded."""
    names, fingerprint = [], compiling.fingerprint
    spy = lambda call, *rest: names.append(call.function.__name__) or fingerprint(call, *rest)  # noqa: E731
    monkeypatch.setattr(compiling, "fingerprint", spy)
    return names


def field(a):
    model = jaxpod.allen_cahn((0, 1), 1 / 15, diffusion=0.05, reaction=a, field=True)
    starts = STARTS @ np.cos(np.pi * np.outer([0, 1], model.nodes))
    problem = Problem(model, starts[0], 0.5, 5, Interval(-1, 1), Quadratic(0.1))
    return solve(problem, Region(starts, goal=0.01))


def priced(a):
    cost = Cost(lambda y, u, t: (a + t / 9) * y @ y + u @ u / 9)
    return solve(oscillator(steps=15 - (a > 1), cost=cost), QUICK)


def limited(a, steps=15):
    limits = Limits(upper=1.3 * a, output=lambda y, u, t: -y[1] - 0.1 * a * y[0] ** 2)
    return solve(oscillator(a, 2.0, steps, limits=limits), QUICK)


def sensed(a, steps=15):
    return solve(oscillator(a, steps=steps), QUICK, sensors=Sensors([[1, 0.1 * a]], 0.01 * a))


def varied(a):
    method = dataclasses.replace(QUICK, parameters=np.linspace(0.8, 1.2, 20), goal=0.1)
    return solve(lambda p: oscillator(f=lambda y: -a * p[0] * y**3, infinite=True), method)


SOLVES = {
    "f": lambda a: solve(oscillator(a), QUICK),
    "a cost": priced,
    "the horizon": lambda a: solve(oscillator(horizon=3 * a), QUICK),
    "the steps": lambda a: solve(oscillator(steps=15 - int(20 * (a - 1))), QUICK),
    "the samples": lambda a: solve(oscillator(), Region(STARTS[: int(280 * a)], goal=0.01)),
    "a limit": lambda a: limited(a, 15 - (a > 1)),
    "sensors": lambda a: sensed(a, 15 - (a > 1)),
    "parameters": varied,
    "a field": field,
    "a tube": lambda a: solve(oscillator(a, 3 * a), Tube(rank=2)),
}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*at the last round")
@pytest.mark.parametrize("change", SOLVES)
def test_a_second_solve_compiles_nothing(change, compilations, needed):
    first = SOLVES[change](1.0)
    compilations.clear(), needed.clear()
    second = SOLVES[change](1.1)
    assert (compilations, needed) == ([], [])
    assert second.report.achieved_cost != first.report.achieved_cost


@pytest.mark.long
def test_no_renewal_within_learn_compiles_and_nor_does_another_plant(compilations, needed):
    def learnt(a):
        def reset(seed):
            y[:] = np.random.default_rng(seed).uniform(-1, 1, 2)
            return y.copy()

        def step(u):
            y[:] += 0.1 * np.array([y[1], a * u[0] - y[0]]) - 0.02 * a * y**3
            return y.copy()

        y, plant = np.zeros(2), jaxpod.Simulator(reset, step, 1, 0.1)
        return jaxpod.learn(plant, 2.0, 20, Interval(-2, 2), Quadratic(0.1), budget=800)

    def counting(fitted):
        counts.append(len(compilations) + len(needed))
        return renewed(fitted)

    counts, renewed = [], Fitted.renewed
    with mock.patch.object(Fitted, "renewed", counting):
        learnt(1.0)
    assert len(counts) >= 2 and len(set(counts)) == 1
    compilations.clear(), needed.clear()
    learnt(1.1)
    assert (compilations, needed) == ([], [])


@pytest.mark.long
def test_a_new_f_needs_only_the_programs_that_call_it(needed):
    solve(oscillator(), QUICK)
    needed.clear()
    solve(oscillator(f=lambda y: -y * jnp.sin(y) ** 2), QUICK)
    assert set(needed) == {"_rate_of_f", "_run_ensemble", "_cross", "descend", "evaluated"}


@pytest.mark.long
@pytest.mark.parametrize(
    "settings", [{}, {"infinite": True}, {"limits": Limits(-1.2, 1.5)}], ids=str
)
def test_padding_changes_no_law(settings):
    problem, method = oscillator(steps=13, **settings), Region(STARTS, rounds=4, goal=0.5)
    with mock.patch("jaxpod._base.checks.warn"):
        with_it = solve(problem, method)
        with mock.patch.object(padding, "_LONGEST_DOUBLED", 1):
            without = solve(problem, method)
    assert_allclose(with_it.report.costs, without.report.costs, 1e-5)
    for t in 0.0, 2.9:
        assert_allclose(with_it(STARTS[0], t), without(STARTS[0], t), 1e-3)
        assert_allclose(with_it.value(STARTS[0], t), without.value(STARTS[0], t), 0.02)


def test_one_program_runs_every_partition_and_nearby_steps_as_scipy_does(needed, random):
    def rate(y, u, t):
        return [0.3 * y[0] + y[1], u[0] - y[0]] - y**3

    for steps, partition in (13, (2, 0)), (16, (1, 3)), (9, (3, 1)):
        needed.clear()
        problem, controls = oscillator(steps=steps, discount=0.2), random.uniform(-1, 1, (steps, 1))
        runs = hold(repartitioned(problem, Partition(*partition)), STARTS[:1], controls)
        running = lambda y, u, t: np.exp(-0.2 * t) * (y @ y + 0.1 * u @ u)  # noqa: E731
        assert runs.totals[0] == approx(
            scipy_cost(rate, running, STARTS[0], controls, 3 / steps), 3e-4
        )
        assert runs.states.shape == (1, steps + 1, 2)
    assert not needed


@pytest.mark.parametrize("partition", [(1, 0), (2, 2), (9, 0)])
def test_a_traced_partition_has_the_slopes_of_a_fixed_one(partition):
    @jax.jit
    def slopes(plant):
        def total(y, u, push):
            after, cost = plant.step(2, y, u, push)
            return after @ STARTS[3] + cost

        return jax.value_and_grad(total, (0, 1, 2))(STARTS[0], STARTS[1, :1], STARTS[2])

    plant = discretise(repartitioned(oscillator(discount=0.2), Partition(*partition)))
    jax.tree.map(assert_allclose, slopes(Panelwise.of(plant)), slopes(plant))


def test_a_sweep_of_coefficients_keeps_nothing_of_them(compilations):
    def sweep(coefficients):
        for a in coefficients:
            jaxpod.simulate(oscillator(a, steps=3, cost=Cost(lambda y, u, t, a=a: a * y @ y)), 0.0)
        gc.collect()
        return len(gc.get_objects()), len(jax.live_arrays())

    before = sweep(np.linspace(0.1, 0.2, 5))
    compilations.clear()
    after = sweep(np.linspace(0.1, 0.2, 40))
    assert not compilations and after[1] <= before[1] and after[0] - before[0] < 40 * 5
