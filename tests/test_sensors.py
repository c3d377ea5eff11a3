"""Control from a few noisy readings."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.io
import scipy.linalg
from helpers import ROOT, approx

import jaxpod
from jaxpod import Interval, Problem, Quadratic, Region, Sensors, simulate, solve
from jaxpod._cli import main


def mean_cost(problem, law, starts):
    seeds = np.arange(len(starts))
    return jax.vmap(lambda y, seed: simulate(problem, law, y, seed=seed).cost)(starts, seeds).mean()


def test_three_sensors_do_as_well_as_a_full_order_filter(bistable, loop, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from benchmarks.sensors import full_order_costs

    starts, samples = (
        jaxpod.cases.starts("bistable", count, seed) for count, seed in [(16, 1), (1024, 0)]
    )
    assert (
        mean_cost(bistable, loop, starts)
        < 1.02 * full_order_costs(bistable, loop, starts, samples).mean()
    )
    assert 1 < loop.report.cost_with_sensors / loop.report.cost_with_state < 1.05


def test_stepping_by_hand_repeats_a_run_whose_readings_have_their_noise(bistable, loop):
    run = simulate(bistable, loop, seed=5)
    _, controls = jax.lax.scan(loop.step, loop.start(), run.readings)
    np.testing.assert_allclose(controls, run.controls, atol=1e-9)
    assert np.std(run.readings - run.states[:-1] @ loop.sensors.C.T) == approx(0.05, rel=0.2)
    assert bistable.model.norm(run.estimates - run.states[:-1])[10:].max() < 0.1
    assert simulate(bistable, loop, seed=5).cost == run.cost != simulate(bistable, loop).cost
    assert jaxpod.plots.overview(bistable, loop, run).axes[2].get_ylabel() == "norm"
    plt.close("all")


def test_a_missing_reading_is_no_reading(loop):
    fewer = loop.with_sensors(Sensors(loop.sensors.C[:2], 0.05))
    memory, u = loop.step(loop.start(), [0.3, -0.5, np.nan])
    np.testing.assert_allclose(u, fewer.step(fewer.start(), [0.3, -0.5])[1], rtol=1e-4)
    slope = jax.grad(lambda r: loop.step(memory, r)[1][0])(jnp.array([0.3, np.nan, 0.1]))
    assert slope[1] == 0 and np.isfinite(slope).all() and slope.any()


@pytest.mark.long
def test_a_delay_or_a_lost_sensor_costs_little(bistable, loop, unseen):
    C, cost = loop.sensors.C, mean_cost(bistable, loop, unseen)
    late, fewer = (
        loop.with_sensors(each) for each in (Sensors(C, 0.05, delay=1), Sensors(C[::2], 0.05))
    )
    assert cost < mean_cost(bistable, late, unseen) < 1.1 * cost
    assert mean_cost(bistable, fewer, unseen) < 1.1 * cost
    run = simulate(bistable, late)
    assert np.isnan(run.readings[0]).all()
    np.testing.assert_allclose(run.readings[1], C @ run.states[0], atol=0.2)


def test_the_cost_differentiates_in_a_sensors_place(bistable, loop):
    @jax.jit
    @jax.value_and_grad
    def cost(place):
        sensors = Sensors(jaxpod.point_sensors(bistable.model, place[None]), 0.05)
        return simulate(bistable, loop.with_sensors(sensors)).cost

    (behind, _), (_, slope), (ahead, _) = (cost(jnp.array(0.31 + h)) for h in (-1e-6, 0, 1e-6))
    assert slope == approx((ahead - behind) / 2e-6, rel=1e-4)


def test_it_saves_and_closes_a_python_control_loop(bistable, loop, tmp_path):
    control = pytest.importorskip("control")
    jaxpod.save(loop, tmp_path / "loop.npz")
    run, system = simulate(bistable, loop), jaxpod.as_iosystem(jaxpod.load(tmp_path / "loop.npz"))
    response = control.input_output_response(
        system, np.asarray(run.times[:-1]), np.asarray(run.readings).T
    )
    np.testing.assert_allclose(np.ravel(response.outputs), run.controls[:, 0], atol=1e-6)


def test_a_loop_is_not_called_or_run_at_another_step(bistable, loop):
    with pytest.raises(ValueError, match=r"loop\.step"):
        loop(bistable.initial, 0.0)
    with pytest.raises(ValueError, match="Keep the step"):
        simulate(dataclasses.replace(bistable, horizon=6.0), loop)
    with pytest.raises(ValueError, match=r"needs \(3,\)"):
        loop.step(loop.start(), [1.0])


A, B = np.array([[1.05, 0.1, 0], [0, 0.9, 0.1], [0, 0, 0.8]]), np.array([[0.0], [0], [1]])
LINEAR = Problem(
    jaxpod.sampled_model((A, B), dt=1.0),
    1.0,
    40.0,
    40,
    Interval(-np.inf, np.inf),
    Quadratic(1),
    infinite=True,
)


@pytest.mark.long
@pytest.mark.optimised(0)
def test_a_linear_loop_is_scipys_lqg():
    C, Q = np.array([[1.0, 0, 0]]), 0.01 * np.eye(3)
    loop = solve(LINEAR, Region(np.eye(3), 0.1 * np.eye(3)), sensors=Sensors(C, 0.2))
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(3), 1)
    S = scipy.linalg.solve_discrete_are(A.T, C.T, Q, 0.04)
    K, L = B.T @ P @ A / (1 + B.T @ P @ B), S @ C.T / (C @ S @ C.T + 0.04)
    readings, x = np.sin(np.arange(200.0))[:, None], np.zeros(3)
    for reading in readings:
        x = x + L @ (reading - C @ x)
        x, u = (A - B @ K) @ x, -K @ x
    np.testing.assert_allclose(jax.lax.scan(loop.step, loop.start(), readings)[1][-1], u, rtol=1e-5)
    poles = [abs(np.linalg.eigvals(each)).max() for each in (A - B @ K, A - A @ L @ C)]
    assert loop.report.slowest_rate == approx(np.log(max(poles)), rel=1e-3)


@pytest.mark.long
def test_sensors_that_cannot_see_an_unstable_mode_warn():
    with pytest.warns(jaxpod.TrustWarning) as caught:
        solve(LINEAR, Region(np.eye(3), 0.1 * np.eye(3)), sensors=Sensors([0, 1, 0], 0.2))
    messages = " ".join(str(each.message) for each in caught)
    assert "cannot see an unstable mode" in messages and "leaves it unstable" in messages


@pytest.mark.long
def test_the_command_line_takes_sensors_from_a_file_and_exports(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("plant.mat", {"A": A, "B": B, "C": [[1.0, 0, 0]], "Ts": 1.0})
    np.savetxt("starts.csv", np.random.default_rng(0).standard_normal((40, 3)), delimiter=",")
    settings = "--horizon 40 --steps 40 --bounds -inf inf --control-weight 1 --infinite"
    options = "--starts starts.csv --sensors 0.01 --json --no-baselines --out ."
    assert main(["run", "plant.mat", *settings.split(), *options.split()]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["cost_with_state"] < summary["cost_with_sensors"] and summary["slowest_rate"] < 0
    assert main(["export", "controller.npz", "law.c"]) == 0
    assert "law_step" in (tmp_path / "law.h").read_text()
    assert main(["export", "controller.npz", "law.c"]) == 1


@pytest.mark.long
def test_a_loop_with_no_end_still_answers_a_kick_long_after_its_start(random):
    A, dt = np.array([[0, 1], [-1, -0.02]]), 0.2
    problem = Problem(jaxpod.linear_model(A, [0, 1]), 1.0, 10.0, 50, Interval(-9, 9), infinite=True)
    loop = solve(problem, Region(random.standard_normal((64, 2))), sensors=Sensors([1, 0], 0.01))
    kick = np.zeros((1050, 2))
    kick[1000] = 1 / dt
    later = dataclasses.replace(problem, horizon=1050 * dt, steps=1050)
    assert abs(simulate(later, loop, disturbance=kick).states[-1]).max() < 0.05
    assert loop.report.slowest_rate < -0.3 and "given the state" in repr(loop)


@pytest.mark.long
@pytest.mark.optimised(0)
def test_a_very_fine_sensor_does_as_well_in_single_precision(random):
    """A covariance that is kept whole, and not as a root, turns indefinite here."""
    A = [[0, 1, 0, 0], [-1, 0, 0.5, 0], [0, 0, 0, 1], [0.5, 0, -2, 0]]
    model = jaxpod.linear_model(A, [0, 1, 0, 0])
    problem = Problem(model, [1, 0, -0.5, 0.3], 10.0, 100, Interval(-99, 99), Quadratic(0.1))
    loop = solve(problem, Region(random.normal(size=(64, 4))), sensors=Sensors([1, 0, 0, 0], 1e-4))
    run = simulate(problem, loop)
    with jax.enable_x64(False):
        single = jax.device_put(jax.device_get(loop))
        _, controls = jax.lax.scan(single.step, single.start(), np.float32(run.readings))
    assert controls.dtype == np.float32
    assert np.linalg.norm(controls - run.controls) < 0.02 * np.linalg.norm(run.controls)
