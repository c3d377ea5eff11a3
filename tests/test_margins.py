"""Margins against python-control and against runs at their edges, and Monte Carlo studies."""

import dataclasses

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import ROOT, approx
from test_fading import rod

import jaxpod
from jaxpod import Interval, Problem, Quadratic
from jaxpod._margins import linearising

FREE = Interval(-np.inf, np.inf)
A, B = np.array([[0, 1.0], [1, -0.2]]), np.array([[0], [1.0]])


def upright(gain=1.0, steps=40, **fields):
    model = jaxpod.linear_model(A, gain * B)
    return Problem(
        model, [0.1, 0], steps / 10, steps, FREE, Quadratic(0.1), infinite=True, **fields
    )


def grows(problem, law, kick=1e-3):
    """Whether a small departure is larger in the last quarter of a run than in the second."""
    run = jax.jit(lambda y: jaxpod.simulate(problem, law, y))(kick * problem.initial)
    _, early, _, late = np.array_split(np.linalg.norm(run.states, axis=1), 4)
    return not late.max() < early.max()


@pytest.mark.parametrize("delay", [0, 2])
def test_one_input_agrees_with_python_control(delay):
    problem = upright(delay=delay)
    found = jaxpod.margins(problem, law := jaxpod.lqr(problem))
    # The loop is built again from python-control's own sampling, and the law's gains.
    plant = control.c2d(control.ss(A, B, np.eye(2), 0), 0.1)
    z = control.tf([1, 0], [1], 0.1)
    queue = sum(k * z ** (i - delay) for i, k in enumerate(law.carried[0, 0])) if delay else 0 * z
    L = control.tf(control.ss(plant.A, plant.B, law.gains[0], 0, 0.1)) * z**-delay / (1 + queue)
    rates = np.geomspace(1e-4, np.pi / 0.1 * (1 - 1e-9), 3000)
    np.testing.assert_allclose(found.system(np.exp(0.1j * rates)), L(np.exp(0.1j * rates)), 1e-6)

    gains, phases, _, _, crossovers, _ = control.stability_margins(control.frd(L, rates), True)
    gains = np.append(gains, [-1 / L(end).real for end in (1, -1) if L(end).real < 0])
    assert found.gain == approx((gains[gains < 1].max(), gains[gains > 1].min()), 1e-4)
    assert found.phase == approx(abs(phases).min(), 1e-4)
    assert found.delay == approx((np.radians(phases % 360) / crossovers).min(), 1e-4)
    assert found.disk == approx(control.disk_margins(L, rates)[0], 1e-3)
    assert found.is_stable and not found.by_input


def test_runs_grow_just_beyond_the_gains_and_the_delay():
    law = jaxpod.lqr(upright())
    found = jaxpod.margins(upright(), law)
    for edge, outwards in zip(found.gain, (0.97, 1.03), strict=True):
        assert grows(upright(edge * outwards, 200), law)
        assert not grows(upright(edge / outwards, 200), law)
    steps = int(found.delay / 0.1)
    late = [upright(steps=200, delay=each) for each in (steps, steps + 1)]
    assert [grows(each, lambda y, t: law(y, t)) for each in late] == [False, True]


@pytest.fixture(scope="module")
def saved():
    return jaxpod.load(ROOT / "tests" / "data" / "format4.npz")


def stronger(problem, gain):
    parts = problem.model.matrices()
    model = jaxpod.semilinear_model(parts["A"], gain * parts["B"], lambda y: -(y**3))
    return dataclasses.replace(problem, model=model)


@pytest.mark.long
def test_a_loop_loses_its_rest_at_its_gains(saved):
    found, whole = (jaxpod.margins(rod(), each) for each in (saved, saved.controller))
    assert found.disk < whole.disk

    @jax.jit
    def growth(gain):
        """With no noise, and a kick once the filter has converged."""
        step = control.c2d(
            control.ss(*(rod().model.matrices()[x] for x in "AB"), np.eye(9), 0), 0.2
        )

        def advance(carry, kick):
            y, memory = carry
            memory, u = saved.step(memory, saved.sensors.C @ y)
            return (step.A @ y + gain * step.B @ u + kick, memory), y

        memory = jax.lax.scan(saved.step, saved.start(), jnp.zeros((500, 2)))[0]
        y = jax.lax.scan(advance, (jnp.full(9, 1e-6), memory), jnp.zeros(300))[1]
        return abs(y[-50:] - y[-51:-1]).max() / abs(y[100:150] - y[99:149]).max()

    for edge, outwards in zip(found.gain, (0.98, 1.02), strict=True):
        assert growth(edge / outwards) < 1 < growth(edge * outwards)
    assert jaxpod.margins(stronger(rod(), 1.5), saved).gain == approx(
        np.divide(found.gain, 1.5), 1e-2
    )


def test_several_inputs_in_any_units(random):
    A, B = random.normal(size=(4, 4)), random.normal(size=(4, 2))

    def margins(units):
        model, cost = jaxpod.linear_model(A, B * units), Quadratic(0.3 * units**2)
        problem = Problem(model, 1.0, 4.0, 40, FREE, cost, infinite=True)
        return jaxpod.margins(problem, jaxpod.lqr(problem))

    found, other = margins(np.ones(2)), margins(np.array([1e4, 1e-3]))
    L = found.system

    def radius(*factors):
        return abs(np.linalg.eigvals(L.A - L.B @ np.diag(factors) @ L.C)).max()

    for edge in *found.gain, np.exp(1j * np.radians(found.phase)):
        assert radius(edge, edge) == approx(1, abs=1e-6)
    assert radius(found.by_input[0].gain[1], 1) == approx(1, abs=1e-6)
    assert radius(1, found.by_input[1].gain[1]) == approx(1, abs=1e-6)
    # For two inputs the bound is exact: some pair on the disk's edge reaches instability.
    rim = found.disk * np.exp(1j * np.linspace(0, 2 * np.pi, 41))
    worst = [
        max(radius(a, b) for a in f for b in f)
        for f in ((2 + s * rim) / (2 - s * rim) for s in (0.99, 1.03))
    ]
    assert worst[0] < 1 < worst[1]
    numbers = [[*each.gain, each.phase, each.delay, each.disk] for each in (found, other)]
    np.testing.assert_allclose(*numbers, 1e-4)


@pytest.mark.long
def test_a_large_loop_is_known_by_its_pulses(monkeypatch):
    model = jaxpod.advection_diffusion((0, 1), 1 / 80, 0.05, 0.5, actuator=lambda x: x < 0.3)
    problem = Problem(model, 1.0, 4.0, 20, FREE, Quadratic(1e-3), infinite=True)
    whole = jaxpod.margins(problem, law := jaxpod.lqr(problem))
    settings = linearising.Linearising(whole=0)
    monkeypatch.setattr(linearising, "Linearising", lambda: settings)
    found = jaxpod.margins(problem, law)
    assert found.system.nstates < whole.system.nstates
    assert [*found.gain, found.phase] == approx([*whole.gain, whole.phase], 1e-4)
    with pytest.warns(jaxpod.TrustWarning, match="unstable"):
        jaxpod.margins(problem, lambda y, t: 1.05 * whole.gain[1] * law(y, t))
    assert jaxpod.margins(problem, lambda y, t: 1 + law(y, t)).phase == approx(whole.phase, 1e-4)


def test_a_plant_with_an_offset_is_linearised_where_it_rests():
    model = jaxpod.semilinear_model([[0]], [1], lambda y: 2 - y**3)
    problem = Problem(model, 1.0, 0.1, 10, FREE, Quadratic(target=0.5), infinite=True)
    found = jaxpod.margins(problem, lambda y, t: -y)  # It rests at one, where f' = −3.
    assert found.system.dcgain() == approx(1 / 3, 1e-3)


def test_what_has_no_margins_is_named(problem, controller):
    with pytest.warns(jaxpod.TrustWarning, match="unstable"):
        found = jaxpod.margins(upright(0.1), jaxpod.lqr(upright()))
    assert not found.is_stable and found.gain == (1, 1)
    with pytest.raises(ValueError, match="infinite=True"):
        jaxpod.margins(problem, controller)
    with pytest.raises(ValueError, match="ends at its horizon"):
        jaxpod.margins(upright(), jaxpod.lqr(dataclasses.replace(upright(), infinite=False)))
    with pytest.raises(ValueError, match=r"jax\.numpy"):
        jaxpod.margins(upright(), lambda y, t: -np.asarray(y)[:1])
    drifting = dataclasses.replace(upright(), model=jaxpod.linear_model([[0]], [1]), initial=1)
    with pytest.warns(jaxpod.TrustWarning, match="neither grow nor decay"):
        jaxpod.margins(drifting, lambda y, t: 0 * y)


def beam(p, cost):
    model = jaxpod.semilinear_model(A * p[0], B * p[1], lambda y: jnp.array([0, -1]) * y[0] ** 3)
    return Problem(model, [0.9, 0], 1.0, 10, Interval(-1, 1), cost, 0.1, infinite=True, delay=2)


@pytest.mark.long
@pytest.mark.parametrize(
    "cost",
    [
        Quadratic(0.1, target=0.5, output=[1, 0], move_weight=0.3),
        jaxpod.Cost(lambda y, u, t: (y[0] - 0.5) ** 2 + y[1] ** 2 + 0.1 * u @ u),
    ],
)
def test_plants_with_no_end_are_mapped_as_they_run_alone(cost):
    def run(p):
        return jaxpod.simulate(beam(p, cost), lambda y, t: 0.2 - y[:1] - y[1:]).cost

    samples = np.array([[1, 1], [1.3, 0.8], [1, 0.01]])
    costs = jax.jit(jax.vmap(run))(samples)
    np.testing.assert_allclose(costs[:2], list(map(run, samples[:2])), 2e-3)
    if isinstance(cost, Quadratic):
        assert np.isnan(costs[2])  # No control within the bounds holds the target.
        with pytest.raises(ValueError, match="no derivative"):
            jax.grad(run)(samples[0])


@pytest.mark.long
def test_a_verdict_bounds_the_share_that_is_held():
    """A control within ±1 can hold y' = y + u only from within ±1."""
    problem = Problem(jaxpod.linear_model([[1]], [1]), 0.5, 6.0, 20, Interval(-1, 1), infinite=True)
    starts = np.array([-0.9, -0.5, 0.1, 0.3, 0.6, 0.8, 1.05, -1.1])
    verdict = jaxpod.assess(problem, jaxpod.lqr(problem, clip=True), starts)
    assert list(verdict.held) == list(abs(starts) < 1) and verdict.share == 0.75
    exact = scipy.stats.binomtest(6, 8, alternative="greater").proportion_ci(0.99, "exact").low
    assert verdict.share_bound(0.99) == approx(exact)

    limited = dataclasses.replace(problem, limits=jaxpod.Limits(upper=0.5), infinite=False)
    rising = jaxpod.assess(limited, lambda y, t: 0.6 - 2 * y, [0.0])
    assert rising.share == rising.share_bound() == 0
