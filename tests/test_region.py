"""One law for a family, judged from starts that it never saw."""

import dataclasses
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ROOT, approx, dense, python, scipy_cost, spot

import jaxpod
from jaxpod import Interval, Problem, Quadratic, Region, assess, cases, plots, simulate, solve


@pytest.fixture(scope="module")
def law(loop):
    return loop.controller


@pytest.fixture(scope="module")
def verdict(bistable, law, unseen):
    return assess(bistable, law, unseen)


def test_unseen_starts_are_near_optimal_where_lqr_is_not(bistable, law, unseen, verdict):
    assert verdict.gap < 1e-3 and verdict.gaps.max() < 0.01 and verdict.gaps.min() > -1e-5
    rival = assess(bistable, jaxpod.lqr(bistable, clip=True), unseen)
    assert rival.gap > 0.05
    np.testing.assert_allclose(rival.optima, verdict.optima, rtol=1e-4)
    assert law.report.gap < 1e-3 and law.report.reduction_error < 0.005 and not law.report.lost


def test_the_costs_are_scipys(bistable, law, unseen, verdict):
    (A, B, W), run = dense(bistable.model), simulate(bistable, law, unseen[0])

    def rate(y, u, t):
        return A @ y + y - y**3 + B @ u

    def running(y, u, t):
        return y @ W @ y + 0.1 * u @ u

    exact = scipy_cost(rate, running, unseen[0], run.controls, 0.05)
    np.testing.assert_allclose([run.cost, verdict.costs[0]], exact, rtol=2e-4)


def test_the_value_predicts_the_cost_and_its_gradient(bistable, law, unseen, verdict):
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(law.value), (0, None)))(unseen, 0.0)
    assert np.mean(abs(values / verdict.costs - 1)) < 0.03
    exact = jax.vmap(jax.grad(lambda y: simulate(bistable, law, y).cost))(unseen)
    along = [np.sum(each * unseen, axis=1) for each in (slopes, exact)]
    assert np.linalg.norm(along[0] - along[1]) < 0.15 * np.linalg.norm(along[1])
    assert law.value(unseen[0], 3.0) == approx(0, abs=1e-9)


def test_a_run_says_when_it_leaves_the_family(bistable, law, unseen):
    assert simulate(bistable, law, unseen[0]).outside == 0
    for start in 5 + unseen[0], unseen[0] + 3 * (-1.0) ** np.arange(41):
        assert simulate(bistable, law, start).outside > 0


def test_it_saves_and_plots(bistable, law, unseen, verdict, tmp_path):
    jaxpod.save(law, tmp_path / "law.npz")
    again = jaxpod.load(tmp_path / "law.npz")
    assert repr(again) == repr(law) and again.value(unseen[0], 1.0) == law.value(unseen[0], 1.0)
    assert len(plots.overview(bistable, again, simulate(bistable, again)).axes) == 6
    np.testing.assert_allclose(plots.gaps(verdict).lines[0].get_ydata(), 100 * verdict.gaps)
    plt.close("all")


@pytest.mark.long
def test_retune_carries_on_and_needs_a_count_of_rounds_to_be_transformed(bistable, law, unseen):
    other = dataclasses.replace(bistable, cost=Quadratic(0.2))
    retuned = jaxpod.retune(law, other)
    assert assess(other, retuned, unseen).gap < 1e-3 < assess(other, law, unseen).gap
    with pytest.raises(ValueError, match="Differentiate simulate"):
        jax.jit(jaxpod.retune)(law, other)


@pytest.mark.long
def test_a_sweep_of_retunes_is_one_call(bistable, law, unseen):
    def costs(weight):
        other = dataclasses.replace(bistable, cost=Quadratic(weight))
        laws = law, jaxpod.retune(law, other, rounds=12)
        return [jax.vmap(lambda y, c=c: simulate(other, c, y).cost)(unseen).sum() for c in laws]

    weights = np.array([0.05, 0.2])
    for weight, old, new in zip(weights, *jax.jit(jax.vmap(costs))(weights), strict=True):
        least = assess(
            dataclasses.replace(bistable, cost=Quadratic(weight)), law, unseen
        ).optima.sum()
        assert new < 1.003 * least < old


@pytest.mark.long
def test_few_samples_are_enough(bistable, unseen):
    controller = solve(bistable, Region(cases.starts("bistable", 64)))
    assert assess(bistable, controller, unseen).gap < 0.003


@pytest.mark.long
def test_new_numbers_compile_nothing(bistable, compilations):
    solve(bistable, Region(cases.starts("bistable", 64, seed=2), seed=3))
    compilations.clear()
    other = dataclasses.replace(bistable, cost=Quadratic(0.11))
    solve(other, Region(cases.starts("bistable", 64)))
    assert not compilations


@pytest.mark.long
def test_a_law_that_is_cut_short_warns_of_its_true_gap(bistable, unseen):
    with pytest.warns(jaxpod.TrustWarning) as caught:
        controller = solve(bistable, Region(cases.starts("bistable"), rounds=0))
    assert any("more than optimised runs" in str(each.message) for each in caught)
    assert controller.report.gap == approx(assess(bistable, controller, unseen).gap, rel=0.6)


def test_assess_takes_a_plain_python_law_and_counts_blow_ups():
    problem = Problem(
        jaxpod.semilinear_model([[0]], [1], lambda y: y**2), 0.0, 2.0, 10, Interval(-2, 2)
    )
    verdict = assess(problem, lambda y, t: 0 * float(y[0]), [-1.0, 1.0])
    assert verdict.costs[0] == approx(2 / 3, rel=1e-3) and verdict.gaps[1] == np.inf
    assert verdict.optima[1] == approx(jaxpod.open_loop(problem, 1.0).cost, rel=1e-3)
    assert "1 blew up" in repr(verdict)


@pytest.mark.long
def test_every_start_that_cooling_can_hold_is_held(monkeypatch, random):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from benchmarks.hard import runaway

    problem, draw = runaway()
    controller = solve(problem, Region(draw(256, random), runs=64))
    assert controller.report.lost == 0 and assess(problem, controller, draw(6, random)).gap < 2e-3


@pytest.mark.long
@pytest.mark.optimised(0)
def test_a_start_at_the_target_is_no_cause_for_doubt():
    problem = dataclasses.replace(oscillator(Interval(-9, 9), infinite=True), initial=0.0)
    assert solve(problem).report.reduction_error < 1e-3


def oscillator(controls, cost=None, **options):
    model = jaxpod.linear_model([[0.1, 1], [-1, 0]], np.eye(2)[:, ::-1] * [1, 0.3])
    return Problem(model, 1.0, 4.0, 20, controls, cost or Quadratic(0.1), **options)


@pytest.mark.long
@pytest.mark.optimised(0)
def test_two_inputs_with_one_sided_bounds_a_moving_output_and_discount(random):
    cost = Quadratic([0.1, 0.02], 1.0, target=np.sin, output=[1, 0])
    problem = oscillator(Interval([0, -0.5], [np.inf, 0.2]), cost, discount=0.3)
    starts = random.uniform(-2, 2, (264, 2))
    verdict = assess(problem, solve(problem, Region(starts[8:])), starts[:8])
    assert verdict.gap < 1e-3 < assess(problem, jaxpod.lqr(problem, clip=True), starts[:8]).gap


@pytest.mark.long
def test_a_finite_set_is_kept_to_and_beats_rounded_lqr(random):
    problem, starts = oscillator(jaxpod.Finite([-0.5, 0, 0.5])), random.uniform(-2, 2, (320, 2))
    laws = solve(problem, Region(starts[64:])), jaxpod.lqr(problem, clip=True)
    ours, rounded = (
        jax.vmap(lambda y, law=law: simulate(problem, law, y))(starts[:64]) for law in laws
    )
    assert set(np.ravel(ours.controls).tolist()) == {-0.5, 0, 0.5}
    assert ours.cost.mean() < rounded.cost.mean()


@pytest.mark.long
def test_windows_save_modes_for_a_narrow_pulse(random):
    model = jaxpod.advection_diffusion((0, 10), 0.025, 0.0, 1.0, actuator=spot(5, 0.1, 4))
    problem = Problem(model, 0.0, 8.0, 80, Interval(-0.3, 0.3))
    starts = np.array(
        [spot(m, 0.06, h)(model.nodes) for m, h in random.uniform((0.5, -2), (0.8, 2), (132, 2))]
    )
    controller = solve(problem, Region(starts[4:]))
    assert len(controller.report.windows) > 2 and assess(problem, controller, starts[:4]).gap < 1e-3


@pytest.mark.long
def test_a_named_family_in_single_precision(name="ceiling"):
    """The benchmark's `regions` measures them all."""
    code = (
        f"import jaxpod as j; p = j.cases.problem({name!r})\n"
        f"c = j.solve(p, j.Region(j.cases.starts({name!r})))\n"
        f"v = j.assess(p, c, j.cases.starts({name!r}, 8, seed=1)); print(v.gap, v.gaps.max())"
    )
    total, worst = map(
        float, python("-W", "error::UserWarning", "-c", code, JAX_ENABLE_X64="0").split()
    )
    assert total < 1e-3 and worst < 0.01


@pytest.mark.long
@pytest.mark.optimised(0)
def test_few_modes_of_a_stable_structure_invent_no_growth(random):
    """In positions and speeds a stiff chain is far from normal, and its projections may grow."""
    K, eye = 900 * (2 * np.eye(20) - np.eye(20, k=1) - np.eye(20, k=-1)), np.eye(20)
    A, B = np.block([[0 * eye, eye], [-K, -1e-3 * K - 0.1 * eye]]), np.eye(40)[20]
    cost, starts = Quadratic(1.0, output=np.eye(40)[25]), np.outer(random.normal(size=64), B)
    model = jaxpod.linear_model(A, B)
    problem = Problem(model, B, 5.0, 50, Interval(-np.inf, np.inf), cost, infinite=True)
    with warnings.catch_warnings(action="ignore", category=jaxpod.TrustWarning):
        controller = solve(problem, Region(starts, modes=12, rounds=8))
    assert simulate(problem, controller).cost < 1.5 * simulate(problem, jaxpod.lqr(problem)).cost


@pytest.mark.long
def test_a_target_that_moves_is_followed_though_the_optimiser_takes_other_panels(bistable, unseen):
    cost = jaxpod.Quadratic(0.1, target=lambda t: np.cos(2 * t) * np.ones(41))
    problem = dataclasses.replace(bistable, cost=cost, discount=0.3)
    law = jaxpod.solve(problem, jaxpod.Region(jaxpod.cases.starts("bistable")))
    assert jaxpod.assess(problem, law, unseen[:4]).gap < 2e-3
