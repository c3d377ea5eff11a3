"""Large models: the first reduction, and hyper-reduction."""

import dataclasses
import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import ROOT, approx, gap, spot
from jax.tree_util import Partial

import jaxpod
from jaxpod import Interval, Problem, Quadratic, Region, solve
from jaxpod._reduction import hyper
from jaxpod._reduction.forms import Polynomial, ProjectedFunction, projected
from jaxpod._reduction.hyper import hyper_reduced
from jaxpod._reduction.subspace import Subspace

X = np.linspace(0, 1, 3000)
MODES = np.cos(np.pi * np.arange(6)[:, None] * X)
BLUR = np.exp(-(((X[:, None] - X[None, ::3]) / 0.1) ** 2)) / 1000


def spectral(y, u, t):
    return jnp.fft.irfft(jnp.fft.rfft(jnp.tanh(y)) / (1 + np.arange(1501) ** 2))


def substepped(y, u, t):
    def smooth(_, y):
        return y.at[1:-1].set(jnp.sin(y[:-2] + y[2:]) / 2).at[0].set(u[0])

    return jax.lax.fori_loop(0, 3, smooth, y)


def on_a_plate(y, u, t):
    y = jnp.pad(y.reshape(50, 60), 1, constant_values=0.1).T
    return (jax.nn.relu(1 + y[1:-1, 1:-1]) ** 3 * (y[2:, 1:-1] + y[1:-1, :-2])).T.ravel()


def penalty(y, u, t):
    return (X * y) @ y + jnp.sum(jnp.maximum(abs(y[1500:]) - 0.1, 0) ** 2) + jnp.max(u * u)


FEW, ALL = range(1, 1500), [3000]
FUNCTIONS = {
    "pointwise": (lambda y, u, t: jnp.sin(y) * jnp.cos(t) + u[0] * y, FEW),
    "with coefficients": (lambda y, u, t: np.exp(X) * y**3 + MODES[:1].T @ u, FEW),
    "quadratic": (lambda y, u, t: y * jnp.roll(y, 1) + X * u[0] * y, [0]),
    "quadratic, but in time": (lambda y, u, t: t * y * jnp.roll(y, 1), FEW),
    # Its slope jumps at each knot, and no few entries give that to 1%.
    "from a table": (lambda y, u, t: jnp.interp(y, X[::150] - 0.5, np.sin(9 * X[::150])), ALL),
    "with a mean": (lambda y, u, t: y * jnp.mean(y**2), FEW),
    "with a dense kernel": (lambda y, u, t: y * (BLUR @ jnp.tanh(y[::3])), FEW),
    "spectral": (spectral, FEW),
    "substepped": (substepped, FEW),
    "on a plate": (on_a_plate, FEW),
    "shifted by its own peak": (lambda y, u, t: jnp.roll(y, jnp.argmax(y)) ** 2, ALL),
    "a long recurrence": (lambda y, u, t: jax.lax.scan(lambda c, v: (v, c * v**2), t, y)[1], ALL),
    "a quadratic cost": (lambda y, u, t: y @ y + u @ u, [0]),
    "a cost with a penalty": (penalty, FEW),
    "a penalty that no sample meets": (lambda y, u, t: t + jnp.sum(jax.nn.relu(y - 3)), ALL),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.long
def test_a_function_takes_the_cheapest_form_that_reproduces_it(name, random):
    function, entries = FUNCTIONS[name]
    is_cost = jax.eval_shape(function, X, X[:1], 0.0).shape == ()
    whole = ProjectedFunction(Partial(function), 0.1 * X, MODES, None if is_cost else MODES / 3000)
    x, u = random.uniform(-0.3, 0.3, (320, 6)), random.uniform(-1, 1, (320, 1))
    cheap = hyper_reduced(whole, (x, u, random.random(320)))
    assert (0 if isinstance(cheap, Polynomial) else len(cheap.centre)) in entries

    inner = Subspace(np.full(6, 0.05), np.eye(6)[:2], np.eye(6)[:2])
    tests, point = None if is_cost else inner.duals, (np.array([0.2, -0.1]), np.array([0.4]), 0.3)

    def value_and_slope(function):
        small = projected(function, inner, tests)
        return jax.jit(lambda *at: (small(*at), jax.jacrev(small)(*at)))(*point)

    exact = Partial(lambda *at: whole(*at))
    for ours, true in zip(value_and_slope(cheap), value_and_slope(exact), strict=True):
        np.testing.assert_allclose(ours, true, atol=(1e-2 if is_cost else 1e-3) * abs(true).max())


@pytest.mark.long
def test_a_fine_nonlinear_model_with_an_offset_is_solved_on_a_small_one():
    model = jaxpod.allen_cahn((-1, 1), 1 / 270, 0.2, actuator=spot(-0.2, 0.4, 1))
    problem = Problem(
        model,
        1 + np.cos(np.pi * model.nodes),
        2.0,
        20,
        Interval(-4, 4),
        Quadratic(0.1, target=-0.3),
    )
    controller = solve(problem)
    assert controller.report.reduction_error < 3e-3 and gap(problem, controller) < 1e-3
    assert controller.report.uncontrolled_cost == approx(
        jaxpod.simulate(problem, 0.0).cost, rel=2e-3
    )


@pytest.mark.long
def test_a_large_model_takes_sensors_set_points_and_no_end(random, tmp_path):
    model = jaxpod.advection_diffusion((0, 1), 1 / 530, 0.1, actuator=spot(0.4, 0.2, 3))
    C = jaxpod.point_sensors(model, [0.3, 0.6])
    problem = Problem(
        model,
        0.0,
        4.0,
        40,
        Interval(-2, 2),
        Quadratic(0.01, target=0.3, output=C[1]),
        infinite=True,
    )
    starts = random.uniform(-1, 1, (64, 3)) @ np.sin(np.pi * np.arange(1, 4)[:, None] * model.nodes)
    loop = solve(problem, Region(starts, targets=[[0.0], [0.6]]), sensors=jaxpod.Sensors(C, 1e-3))
    jaxpod.save(loop, tmp_path / "loop.npz")
    run = jaxpod.simulate(problem, jaxpod.load(tmp_path / "loop.npz").aim(0.45), starts[0])
    assert C[1] @ run.states[-1] == approx(0.45, abs=2e-3)


@pytest.mark.long
def test_a_family_with_your_own_f_and_cost_is_solved_on_a_few_entries(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    problem, starts = importlib.import_module("benchmarks.growth").reactor(600)
    forms = []
    monkeypatch.setattr(
        hyper, "hyper_reduced", lambda *a: forms.append(hyper_reduced(*a)) or forms[-1]
    )
    verdict = jaxpod.assess(problem, solve(problem, Region(starts[4:])), starts[:2])
    assert abs(verdict.gaps).max() < 3e-4 and max(len(each.centre) for each in forms) < 500


def rod(size):
    x = np.linspace(0, 1, size + 2)[1:-1]
    line = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(size, size))
    return x, (size + 1) ** 2 * line, np.exp(-(((x - 0.4) / 0.1) ** 2))


@pytest.mark.long
@pytest.mark.optimised(0)
def test_a_large_dense_model_is_reduced_first():
    x, line, heater = rod(520)
    problem = Problem(
        jaxpod.linear_model(0.05 * line, heater), np.sin(np.pi * x), 1.0, 10, Interval(-2, 2)
    )
    dense = dataclasses.replace(problem, model=jaxpod.linear_model(0.05 * line.toarray(), heater))
    controller = solve(dense)
    assert controller.report.reduction.endswith("vectors") and gap(problem, controller) < 1e-3


@pytest.mark.long
@pytest.mark.optimised(0)
def test_the_slowest_rate_is_the_full_models():
    """The input and the starts are even, so no reduction holds the slow mode, which is odd."""
    x, line, _ = rod(601)
    model = jaxpod.linear_model(0.01 * line + 0.3 * scipy.sparse.eye_array(601), np.ones(601))
    problem = Problem(model, np.sin(np.pi * x), 8.0, 16, Interval(-9, 9), infinite=True)
    report = solve(problem, Region(np.outer([1, -0.5], problem.initial))).report
    assert report.slowest_rate == approx(0.3 - 0.01 * (2 * np.pi) ** 2, abs=5e-3)
    # The law of a linear problem is LQR, and both were run on the full model.
    assert report.full_cost == approx(report.lqr_cost, rel=1e-3)
    assert f"from {report.full_starts} start(s)" in repr(report)


def test_lqr_with_no_end_reduces_a_model_that_is_too_large(monkeypatch):
    """A wave grows as it travels, so the gain lies upstream of all that the input reaches."""
    x, line, heater = rod(200)
    drift = scipy.sparse.diags_array([100.0, -100], offsets=[-1, 1], shape=line.shape)
    A = 0.02 * line + drift + scipy.sparse.diags_array(16.0 * (abs(x - 0.5) < 0.3))
    problem = Problem(
        jaxpod.linear_model(A, heater), heater, 2.0, 20, Interval(-9, 9), infinite=True
    )
    exact = jaxpod.lqr(problem).gains
    monkeypatch.setattr(importlib.import_module("jaxpod._baselines.lqr"), "LARGEST_RICCATI", 100)
    np.testing.assert_allclose(jaxpod.lqr(problem).gains, exact, atol=0.05 * abs(exact).max())


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxpod.TrustWarning")  # It is given few rounds.
def test_a_large_model_takes_parameters_and_limits(random):
    def make(p):
        model = jaxpod.advection_diffusion((0, 1), 1 / 600, 0.05, p[0], actuator=spot(0.4, 0.2, 3))
        limits = jaxpod.Limits(upper=1.1, output=np.eye(1, model.size, 240))
        cost = Quadratic(0.01, target=1.0, output=np.eye(1, model.size, 300))
        return Problem(model, 0.0, 1.0, 10, Interval(-3, 3), cost, limits=limits)

    x = make([0.0]).model.nodes
    starts = random.uniform(-0.3, 0.3, (32, 2)) @ np.sin(np.pi * np.arange(1, 3)[:, None] * x)
    controller = solve(make, Region(starts, parameters=np.linspace(-0.1, 0.5, 9), rounds=8))
    assert controller.report.reduction_error < 0.01 and controller.report.excess < 0.03
    verdict = jaxpod.assess(make([0.45]), controller.at([0.45]), starts[:1])
    assert abs(verdict.gap) < 0.03 and verdict.excess.max() < 0.03
