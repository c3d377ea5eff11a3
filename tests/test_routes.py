"""Several local optima: the search for better routes, by the optimiser and by the rounds."""

from dataclasses import replace

import device_worker
import jax
import numpy as np
import pytest
from helpers import ROOT, approx, scipy_cost

import jaxpod
from jaxpod import Cost, Interval, Problem, Quadratic, Region
from jaxpod._base.monitor import monitored
from jaxpod._base.tree import take, updated
from jaxpod._iteration.draws import Detour, Draws, Guide
from jaxpod._iteration.evaluation import Lookahead, evaluate, total_costs
from jaxpod._iteration.exploration import Exploration
from jaxpod._iteration.sampling import NOMINAL
from jaxpod._methods.method import Task
from jaxpod._methods.region.training import restart
from jaxpod._methods.region.training.trainee import Trainee, validated_first
from jaxpod._policies.policy import Corrected


@pytest.fixture
def swing(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from benchmarks import hard

    return hard.swing()


@pytest.mark.long
def test_a_falling_pole_is_caught_the_first_time_that_it_comes_up(swing):
    """Each further turn costs about 12, and plain descent settles for two or three."""
    problem, start = swing[0], np.array([-0.2, -0.9, -0.1, -0.8])
    run = jaxpod.open_loop(problem, start)
    assert run.states[20:, 1] == approx(np.full(61, -2 * np.pi), abs=0.5) and run.cost < 13

    def rate(y, u, t):
        s, c = np.sin(y[1]), np.cos(y[1])
        forces = [u[0] + 0.1 * s * y[3] ** 2, 9.81 * s]
        return [*y[2:], *np.linalg.solve([[1.2, 0.1 * c], [c, 0.5]], forces)]

    def running(y, u, t):
        return y[0] ** 2 + 10 * (1 - np.cos(y[1])) + 0.1 * y[2:] @ y[2:] + 0.02 * u @ u

    # Without feedback the pole stays up for only so long, but little cost is left by then.
    assert run.cost == approx(scipy_cost(rate, running, start, run.controls[:40], 0.05), rel=2e-3)


def test_a_cost_that_curves_down_in_the_state_still_has_its_exact_optimum():
    """For y⁺ = y + u and the cost u² − y²/50, the total is a convex quadratic in the controls."""
    model = jaxpod.sampled_model(([[1.0]], [[1.0]]), dt=1.0)
    cost = Cost(lambda y, u, t: u @ u - y @ y / 50)
    sums = np.tri(8, k=-1)
    best = np.linalg.solve(50 * np.eye(8) - sums.T @ sums, sums.sum(axis=0))
    run = jaxpod.open_loop(Problem(model, 1.0, 8.0, 8, Interval(-9, 9), cost))
    assert run.cost == approx(best @ best - np.sum((1 + sums @ best) ** 2) / 50, rel=1e-5)


def test_a_chosen_detour_saves_what_it_claims_and_a_better_law_is_followed(random):
    _, closed, training, _ = jax.device_put(device_worker.first_stage())
    good, steps = training.best.network, closed.length
    biased = [*good[:-1], np.vstack([good[-1][:-1], [[3.0]]])]
    draws = Draws(closed.sampler.family.held_back[:32], np.zeros(32, int), None)

    @jax.jit
    def compared(network, incumbent, uniforms):
        chosen = Exploration().chosen(closed, network, incumbent, draws, steps, uniforms)
        own, taken = (
            evaluate(closed, network, each, Lookahead(steps, 1.0), incumbent).costs[:, 0]
            for each in (draws, chosen)
        )
        return chosen.detour, 1 - taken / own

    is_free = (np.arange(32) < 8) | (np.arange(32) % 4 != 2)  # The rest must take a detour.
    detour, saved = compared(biased, good, random.random((32, 6)))
    assert (
        saved == approx(detour.gain, abs=1e-9)
        and np.mean(detour.guide[is_free] == Guide.INCUMBENT) > 0.7
    )
    detour, saved = compared(good, biased, random.random((32, 6)))
    assert saved[is_free].min() > -1e-9 and not np.any(detour.guide == Guide.INCUMBENT)


@pytest.mark.long
def test_a_demonstration_costs_what_its_own_set_point_does_at_best(random):
    model = jaxpod.semilinear_model([[0.5, 1], [-1, 0]], [0, 1], lambda y: -(y**3))
    cost = Quadratic(0.1, output=[1, 0], move_weight=0.05)
    problem = Problem(model, 0.5, 2.0, 10, Interval(-1, 1), cost)
    method = Region(random.normal(size=(64, 2)), targets=[[-0.5], [0.5]], rounds=8, runs=16)
    with monitored(False) as monitor:
        design = method._design(Task(problem, monitor))
        found = restart._optimised_runs(design.prepared, design.law)
    shown, closed = restart._demonstrations(design.prepared, found.paths), design.trainee.closed
    closed = closed._replace(sampler=updated(closed.sampler, demonstrations=shown))
    rows = np.arange(4)
    paths, scenarios = jax.tree.map(lambda part: part[rows], shown)
    starts, zero = paths.states[:, 0], 0 * rows
    led = Detour(
        zero, zero + 10, zero + Guide.DEMONSTRATION, 0 * starts, np.zeros((4, 1)), rows, zero
    )
    draws, nodes = Draws(starts, scenarios, None, led), scenarios - NOMINAL
    costs = jax.jit(total_costs)(closed, design.law.network, draws, 10)
    starts = take(design.law.spaces, 0).decode(starts[:, :2])
    optima = [
        jaxpod.open_loop(replace(problem, cost=replace(cost, target=target)), start).cost
        for target, start in zip(design.law.spline.nodes[nodes], starts, strict=True)
    ]
    assert len(set(nodes)) > 1 and costs == approx(np.array(optima), rel=0.01)


@pytest.mark.long
@pytest.mark.optimised(1)
def test_two_routes_are_found_named_and_explored(swing, random):
    """The benchmark's `difficult` measures how good the law becomes."""
    problem, draw = swing
    with pytest.warns(jaxpod.TrustWarning) as caught:
        report = jaxpod.solve(problem, Region(draw(256, random), rounds=96, runs=32)).report
    assert any("several local" in str(each.message) for each in caught)
    assert report.costs[-1] < report.costs[0] / 2


@pytest.mark.long
def test_a_stalled_law_is_tried_again_without_lqr_and_a_good_one_is_left(random):
    model = jaxpod.linear_model([[0, 1], [-1, 0.1]], [0, 1])
    problem = Problem(model, 0.5, 4.0, 12, Interval(-0.5, 0.5), Quadratic(0.01))
    with monitored(False) as monitor:
        design = Region(random.uniform(-1, 1, (128, 2)), runs=32)._design(Task(problem, monitor))
        prepared, good = design.prepared, design.trainee
        # So far beyond a bound, a small change to the network changes nothing.
        *hidden, last = good.law.network
        law = good.law.changed(Corrected, network=[*hidden, np.vstack([last[:-1], [[99.0]]])])
        stalled = validated_first(prepared, Trainee.of(law, *good[1:4], 32))
        kept, new = (restart.Restart().if_stalled(prepared, each) for each in (good, stalled))
    assert stalled.training.best.costs.mean() > 1.5 * good.costs[-1]
    assert kept is good and new.law.scales.fade and new.costs[-1] == approx(good.costs[-1], 5e-3)


@pytest.mark.long
def test_a_lost_start_is_probed_first_and_a_restart_that_fails_is_followed_by_one_that_explores(
    random, monkeypatch
):
    model = jaxpod.semilinear_model([[0.0]], [1.0], lambda y: y**3)
    problem = Problem(model, 0.5, 2.0, 20, Interval(-6, 6), Quadratic(0.1))
    explored = []

    def failing(self, prepared, old, found, explores):
        explored.append(explores)
        return prepared, old

    with monitored(False) as monitor:
        design = Region(random.uniform(-1.5, 1.5, (256, 1)))._design(Task(problem, monitor))
        prepared, good = design.prepared, design.trainee
        # This law does nothing, so that the runs from beyond about ±0.5 blow up.
        law = good.law.without_network()
        law = law.changed(Corrected, riccati=updated(law.riccati, gain=0 * law.riccati.gain))
        first, *others = abs(restart._costliest(prepared, law)[:3, 0])
        idle = validated_first(prepared, Trainee.of(law, *good[1:4], 128))
        monkeypatch.setattr(restart.Restart, "_from_optimised_runs", failing)
        assert restart.Restart().if_needed(prepared, idle)[2].has_restarted
    assert first > 0.55 > max(others) and explored == [False, True]
