"""A solve that can be watched and bounded. Time passes here only when a test says so."""

import functools
import time
import warnings
from unittest import mock

import jax
import numpy as np
import pytest
from helpers import approx

import jaxpod
from jaxpod import Interval, Problem, Quadratic, Region, solve
from jaxpod._base import monitor
from jaxpod._iteration import trust_region
from jaxpod._methods.region.checking import gap

MODEL = jaxpod.semilinear_model([[0.3, 1], [-1, 0]], [0, 1], lambda y: -(y**3))
PROBLEM = Problem(MODEL, [1.0, 0.5], 4.0, 20, Interval(-1, 1), Quadratic(0.1))
STARTS = np.random.default_rng(0).uniform(-2, 2, (288, 2))


@pytest.fixture
def clock(monkeypatch):
    """A stage takes half a minute, and optimising from a start for the report half of one."""
    now = [0.0]

    def taking(function, seconds):
        def call(*arguments):
            now[0] += seconds(*arguments)
            return function(*arguments)

        return call

    monkeypatch.setattr(monitor, "time", mock.Mock(perf_counter=lambda: now[0]))
    monkeypatch.setattr(monitor, "_compilation", lambda: mock.Mock(seconds=0.0))
    monkeypatch.setattr(trust_region, "stage", taking(trust_region.stage, lambda *a: 7.5 * a[3]))
    monkeypatch.setattr(gap, "compare", taking(gap.compare, lambda *a: 0.5 * len(a[3])))
    return now


@functools.cache
def unhurried():
    return solve(PROBLEM, Region(STARTS[32:]))


@pytest.mark.long
def test_a_goal_ends_the_rounds_sooner_and_is_met():
    law = solve(PROBLEM, Region(STARTS[32:], goal=0.02))
    assert len(law.report.costs) < len(unhurried().report.costs) and law.report.converged
    assert jaxpod.assess(PROBLEM, law, STARTS[:32]).gap < 0.02


@pytest.mark.long
def test_a_goal_that_is_missed_is_warned_of():
    with pytest.warns(jaxpod.TrustWarning) as caught:
        solve(PROBLEM, Region(STARTS[32:], goal=1e-6, rounds=8))
    assert any("and the goal was" in str(each.message) for each in caught)


@pytest.mark.long
def test_a_time_limit_gives_the_best_law_so_far_with_its_own_report(clock):
    with warnings.catch_warnings(action="ignore", category=jaxpod.TrustWarning):
        law = solve(PROBLEM, Region(STARTS[32:], seconds=40.0))
    report = law.report
    assert clock[0] <= 50 and not report.converged and report.costs[-1] < report.costs[0]
    assert report.achieved_cost == approx(jaxpod.simulate(PROBLEM, law).cost, rel=1e-3)
    assert abs(jaxpod.assess(PROBLEM, law, STARTS[:32]).gap - report.gap) < report.gap


@pytest.mark.long
def test_a_limit_that_is_too_short_for_any_round_gives_lqr_and_names_the_remedy():
    late = mock.patch.object(monitor.Monitor, "spent", lambda _: 9.0)
    with late, pytest.warns(jaxpod.TrustWarning, match="Raise Region's `seconds`"):
        assert len(solve(PROBLEM, Region(STARTS[32:], seconds=1.0)).report.costs) == 1


@pytest.mark.long
def test_the_check_takes_at_most_a_quarter_and_says_how_many_starts_it_had(clock):
    report = solve(PROBLEM, Region(STARTS[32:], goal=5e-3)).report
    checking = clock[0] - 30 * (len(report.costs) - 1)
    assert checking == 0.5 * report.gap_starts <= clock[0] / 4
    assert f"among {report.gap_starts} held-back starts" in repr(report)


@pytest.mark.filterwarnings("ignore:.*and the goal was")
@pytest.mark.parametrize("progress", [None, False])
@pytest.mark.long
def test_a_log_hears_of_a_solve_only_after_a_minute(progress, clock, capsys):
    solve(PROBLEM, Region(STARTS[32:], goal=1e-5), progress=progress)
    lines = capsys.readouterr().err.splitlines()
    assert clock[0] > 60 and bool(lines) == (progress is None)
    if lines:
        assert lines[0].startswith("jaxpod, 60 s: training, cost ") and "estimated gap" in lines[0]


@pytest.mark.long
def test_the_display_names_the_phase_the_cost_and_the_gap(capsys):
    solve(PROBLEM, Region(STARTS[32:]), progress=True)
    assert "training, cost " in (shown := capsys.readouterr().err) and "estimated gap" in shown


def test_compilation_counts_against_the_limit_but_not_in_the_pace(clock, monkeypatch):
    def after(compiling):
        compilation = mock.Mock(seconds=0.0)
        monkeypatch.setattr(monitor, "_compilation", lambda: compilation)
        with monitor.monitored(False, 40.0) as watch:
            clock[0] += 10 + compiling
            compilation.seconds += compiling
            return watch.spent(), watch.has_time(5.0), watch.deadline_for_check().left > 0

    assert [after(each) for each in (0, 20, 40)] == [(10, 1, 1), (10, 0, 1), (10, 0, 0)]


def test_nested_compilations_are_timed_once():
    def slow_to_trace(x):
        time.sleep(0.1)
        return jax.jit(lambda x: time.sleep(0.1) or x)(x)

    before, began = monitor._compilation().seconds, time.time()
    jax.jit(slow_to_trace)(1.0)
    assert 0.2 <= monitor._compilation().seconds - before <= time.time() - began


@pytest.mark.parametrize(
    "setting", [{"goal": 0}, {"goal": 5}, {"goal": np.nan}, {"seconds": -1}, {"seconds": "long"}]
)
def test_a_senseless_goal_or_limit_is_refused(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        Region(STARTS, **setting)
