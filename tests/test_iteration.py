"""The damped policy iteration: what it never does, and what it no longer needs of a problem."""

import device_worker
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import ROOT, approx

import jaxpod
from jaxpod import Cost, Interval, Problem, Region, simulate, solve
from jaxpod._iteration.trust_region import stage


@pytest.fixture(scope="module")
def after_a_stage():
    iteration, closed, training, none = device_worker.first_stage()
    first = stage(iteration, closed, training, none)
    return iteration, closed, stage(iteration, closed, first, np.int32(4))


@pytest.mark.parametrize("learning_rate", [3.0, np.nan])
def test_a_stage_that_does_harm_is_undone_and_the_next_is_damped(learning_rate, after_a_stage):
    iteration, closed, good = after_a_stage
    reckless = good._replace(learning_rate=np.float64(learning_rate))
    later = stage(iteration, closed, reckless, np.int32(4))
    jax.tree.map(np.testing.assert_array_equal, (later.learner, later.best), good[:2])
    assert later.damping > good.damping and later.rounds == good.rounds + 4


def test_a_last_fit_that_has_gone_astray_spoils_only_two_stages(after_a_stage):
    iteration, closed, good = after_a_stage
    fit = good.learner.fit._replace(network=[-9 * layer for layer in good.learner.fit.network])
    training = good._replace(learner=good.learner._replace(fit=fit))
    for _ in range(3):
        training = stage(iteration, closed, training, np.int32(4))
    assert training.best.costs.mean() < good.best.costs.mean()


def test_a_law_that_loses_its_runs_at_once_is_not_taken_for_a_cheap_one(after_a_stage):
    good = jax.device_get(after_a_stage[2].best)
    lost = good._replace(costs=0 * good.costs, is_lost=~good.is_lost)
    assert good.gains_of(lost).max() < 0 < lost.gains_of(good).min()


def harvest(y, u, t):
    return jnp.stack([y[0] * (1 - y[0]) - u[0] * y[0]])


@pytest.mark.long
def test_a_cost_that_is_linear_in_the_control_has_scipys_optimum():
    """A fishery: the best effort is at a bound, then holds the stock at one half, then a bound."""
    model = jaxpod.sampled_model(lambda y, u: y + 0.25 * harvest(y, u, 0), 1, 1, dt=0.25)
    problem = Problem(model, 0.3, 5.0, 20, Interval(0, 1), Cost(lambda y, u, t: -u[0] * y[0]))
    law = solve(problem, Region(np.random.default_rng(0).uniform(0.1, 1, (256, 1))))

    def cost(efforts, y):
        total = 0.0
        for u in efforts:
            total, y = total - 0.25 * u * y, y + 0.25 * y * (1 - y - u)
        return total

    for start in 0.15, 0.55, 0.95:
        best = scipy.optimize.minimize(cost, np.full(20, 0.5), (start,), bounds=[(0, 1)] * 20)
        assert simulate(problem, law, start).cost == approx(best.fun, rel=2e-3)


@pytest.mark.long
@pytest.mark.optimised(1)
def test_a_convex_problem_with_a_very_slow_actuator_needs_no_warning(monkeypatch, random):
    """The benchmark's `limits` also has it with a horizon."""
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from benchmarks.limited import lane_keeping

    problem, draw = lane_keeping(infinite=True)
    law = solve(problem, Region(draw(1024, random)))
    assert jaxpod.assess(problem, law, draw(16, random)).gap < 2e-3


@pytest.mark.long
def test_a_law_that_is_cut_short_is_not_said_to_have_several_optima(monkeypatch, random):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from benchmarks.limited import lane_keeping

    problem, draw = lane_keeping(False)
    with pytest.warns(jaxpod.TrustWarning) as caught:
        solve(problem, Region(draw(1024, random), rounds=8))
    messages = " ".join(str(each.message) for each in caught)
    assert "more than optimised runs" in messages and "optima" not in messages
