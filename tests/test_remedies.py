"""A warning names its cause, and doing what it says removes it. Any other warning is an error."""

import numpy as np
import pytest

import jaxpod
from jaxpod import Interval, Limits, Problem, Quadratic, Region, TrustWarning, assess, solve
from jaxpod._methods.region.testing.optima import compare

pytestmark = pytest.mark.long
STARTS = np.random.default_rng(0).uniform(-1.5, 1.5, (260, 1))


def runaway(bound):
    """A control can hold y' = y³ + u only where |y| is below the cube root of its bound."""
    model = jaxpod.semilinear_model([[0.0]], [1.0], lambda y: y**3)
    return Problem(model, 0.5, 2.0, 20, Interval(-bound, bound), Quadratic(0.1))


def said(work):
    with pytest.warns(TrustWarning) as caught:
        work()
    return " ".join(str(each.message) for each in caught)


def gap(problem, starts, **settings):
    return assess(problem, solve(problem, Region(starts[4:], **settings)), starts[:4]).gap


def test_starts_that_nothing_holds_are_held_within_wider_bounds():
    assert "Widen the bounds" in said(lambda: solve(runaway(1.5), Region(STARTS)))
    assert gap(runaway(6.0), STARTS) < 0.005


def test_a_law_that_was_cut_short_converges_with_more_rounds():
    assert "`rounds`" in said(lambda: solve(runaway(6.0), Region(STARTS, rounds=1)))
    assert gap(runaway(6.0), STARTS, rounds=100) < 0.005


def test_a_check_whose_optimiser_gives_up_says_so_and_assess_measures_the_gap(monkeypatch):
    def giving_up(*arguments):
        found = compare(*arguments)
        runs = found.runs._replace(costs=1.1 * found.runs.costs)
        return found._replace(runs=runs, has_converged=~found.has_converged)

    monkeypatch.setattr("jaxpod._methods.region.checking.gap.compare", giving_up)
    with pytest.warns(TrustWarning, match="optimiser did not converge.*assess"):
        law = solve(runaway(6.0), Region(STARTS[4:]))
    assert 0 < assess(runaway(6.0), law, STARTS[:4]).gap < 0.005


def test_a_poor_reduction_is_cured_by_more_modes():
    starts = np.random.default_rng(0).uniform(-1, 1, (260, 3))
    model = jaxpod.linear_model([[-1, 2, 0], [-2, -1, 1], [0, -1, -0.2]], [1, 0, 1])
    problem = Problem(model, starts[0], 2.0, 10, Interval(-0.5, 0.5), Quadratic(0.1))
    assert "`modes`" in said(lambda: solve(problem, Region(starts, modes=1)))
    assert gap(problem, starts, modes=3) < 0.005


def test_a_limit_that_no_control_keeps_is_kept_within_wider_bounds():
    def drifting(bound):
        model, cost = jaxpod.linear_model([[1.0]], [1.0]), Quadratic(5.0)
        return Problem(model, 0.5, 1.0, 10, Interval(-bound, bound), cost, limits=Limits(-1.6, 1.6))

    assert "Widen the limits, the bounds" in said(lambda: solve(drifting(0.5), Region(STARTS)))
    assert gap(drifting(4.0), STARTS) < 0.005
