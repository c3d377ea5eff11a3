"""Models from logs as they really are: one long run, lagging sensors, gaps, units and feedback."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from helpers import approx

import jaxpod
from jaxpod import Interval, Problem, Quadratic, TrustWarning, fit_model

SEEDS = pytest.mark.parametrize("seed", range(3))
ANY = Interval(-np.inf, np.inf)


def board(seed, length=400, noise=0.01):
    """A heater, whose sensor lags it and also feels the weather. Gives y, u and the weather."""
    random = np.random.default_rng(seed)
    u, weather = (np.repeat(random.uniform(0, 1, length // n), n) for n in (8, 20))
    poles = np.poly(random.uniform([0.9, 0.6], [0.95, 0.8]))
    y = scipy.signal.lfilter([0, 0, 5 * poles.sum()], poles, u)
    return 20 + y + random.normal(0, noise, length), u, weather


def predicted(model, start, controls):
    problem = Problem(model, start, len(controls) * float(model.dt), len(controls), ANY)
    return np.asarray(jaxpod.simulate(problem, np.reshape(controls, (len(controls), -1))).states)


@SEEDS
def test_a_lagging_sensor_gets_a_history_in_any_units(seed):
    (y, u, _), unit = board(seed), 10.0 ** (3 * seed - 3)
    model = fit_model(unit * y[:301], u[:300] / unit, 2.0)
    ours = predicted(model, model.start(unit * y[:301], u[:300] / unit), u[300:-1] / unit)[:, 0]
    error = np.std(ours / unit - y[300:]) / y.std()
    assert model.size > 1 and error < 0.08 and model.fit_error < 0.08
    assert fit_model(y[:301], u[:300], 2.0, lags=2).size == 5


def test_a_measured_disturbance_is_held_in_the_state_and_drawn():
    y, u, weather = board(0)
    y = y + scipy.signal.lfilter([0, 0.5], [1, -0.9], weather)
    with pytest.warns(TrustWarning, match="disturbances"):
        fit_model(y, u, 1.0)
    model = fit_model(y, u, 1.0, disturbances=weather)
    start = model.start(y[:381], u[:380], weather[:381])
    assert model.inputs == 1 and start[-1] == weather[380]
    assert predicted(model, start, u[380:-1])[:, 0] == approx(y[380:], abs=0.1)
    logged, ours = jaxpod.plots.prediction(model, y, u, weather).lines
    assert ours.get_ydata() == approx(logged.get_ydata()[-len(ours.get_ydata()) :], abs=0.3)


def test_a_table_with_dates_gaps_and_nullable_types_reads_as_its_arrays_do(random):
    y, u, _ = board(1)
    times = 3 * np.arange(len(y)) + random.uniform(-0.2, 0.2, len(y))
    table = pd.DataFrame({"y": y, "u": u}, pd.to_datetime(times, unit="s")).convert_dtypes()
    table.iloc[50, 0], kept = pd.NA, np.r_[:100, 110:400]
    y[50] = np.nan
    timed = fit_model(y[kept], u[kept], times[kept])
    y[100:110] = np.nan
    errors = [
        x.fit_error for x in (timed, fit_model(table.iloc[kept][["y"]], table.u.iloc[kept], 3))
    ]
    assert errors == approx([fit_model(y, u, 3.0).fit_error] * 2) and timed.dt == approx(3, 0.01)


@pytest.mark.filterwarnings("ignore:Over whole runs")
def test_many_gaps_are_named(random):
    y, u, _ = board(0)
    with pytest.warns(TrustWarning, match="touch a gap"):
        fit_model(np.where(random.random(len(y)) < 0.3, np.nan, y), u, 1.0)


@SEEDS
def test_an_input_that_never_moves_is_named_and_spoils_nothing(seed):
    (y, u, _), level = board(seed), 3.3 * 100.0**seed
    both = np.c_[u, np.full(len(u), level)]
    with pytest.warns(TrustWarning, match="input 1 is constant"):
        model = fit_model(y, both, 1.0)
    ours = predicted(model, model.start(y[:301], both[:300]), both[300:-1])[:, 0]
    assert ours == approx(y[300:], abs=0.1)


@SEEDS
def test_a_column_in_small_units_among_many_is_kept(seed):
    random, place = np.random.default_rng(seed), [0, 70, 150][seed]
    u = random.normal(size=(300, 2))
    a, b = (scipy.signal.lfilter([0, 1], [1, -0.8], each) for each in u.T)
    y = np.insert(np.outer(a, np.linspace(1, 2, 150)), place, 1e-7 * b, axis=1)
    ours = predicted(fit_model(y, u, 1.0), y[0], u[:20])
    assert 1e7 * ours[:, place] == approx(b[:21], abs=1e-3)


@SEEDS
@pytest.mark.filterwarnings("ignore:Over whole runs")
def test_feedback_is_named_unless_the_plant_felt_the_noise_on_its_controls(seed):
    def logged(felt):
        random = np.random.default_rng(seed)
        gain, y, u = random.uniform(1, 2), [0.0], []
        for k in range(600):
            wanted, noise = -np.tanh(gain * y[-1]), random.normal(0, 0.05)
            u.append(wanted + noise)
            y.append(0.95 * y[-1] + 0.2 * (wanted + felt * noise) + random.normal(0, 0.02))
            y[-1] = random.uniform(-1, 1) if k % 15 == 14 else y[-1]
        return np.reshape(y[:-1], (40, 15, 1)), np.reshape(u, (40, 15, 1)), 1.0

    with pytest.warns(TrustWarning, match="feedback"):
        fit_model(*logged(False))
    assert predicted(fit_model(*logged(True)), 0.0, [0.5])[1] == approx(0.1, abs=0.03)


@SEEDS
def test_a_smooth_input_is_not_taken_for_feedback(seed):
    random = np.random.default_rng(seed)
    u = scipy.signal.lfilter(*scipy.signal.butter(3, 0.05), random.normal(size=800))
    y = scipy.signal.lfilter([0, 0, 0.1], np.poly([0.9, 0.7]), u) + random.normal(0, 2e-3, 800)
    assert fit_model(y, u, 1.0, lags=4).fit_error < 0.05


@pytest.mark.long
def test_a_law_on_a_model_with_a_history_takes_set_points():
    y, u, _ = board(2)
    model = fit_model(y, u, 1.0)
    starts = np.array([model.start(y[:k], u[:k]) for k in range(40, 400, 2)])
    cost = Quadratic(0.01, target=[22.5], output=np.eye(1, model.size))
    problem = Problem(model, starts[0], 40.0, 40, Interval(0, 1), cost, infinite=True)
    law = jaxpod.solve(problem, jaxpod.Region(starts, targets=[[21.5], [23.5]], goal=0.01))
    state = starts[-1]
    for _ in range(60):
        state = predicted(model, state, [law.aim([23.0])(state, 0.0)])[1]
    assert state[0] == approx(23.0, abs=0.02)


@pytest.mark.filterwarnings("ignore:Over whole runs", "ignore:The controls", "ignore:Input")
@pytest.mark.parametrize("rows, marker", [([100], -9999), ([7, 8, 9], 1e30), ([50, 200], 999)])
def test_a_marker_for_a_bad_reading_is_named(rows, marker):
    y, u, _ = board(0)
    y[rows] = marker
    with pytest.warns(TrustWarning, match="marks a bad reading"):
        fit_model(y, u, 1.0, lags=1)


def test_tables_must_share_their_dates_which_may_stand_for_dt():
    y, u, _ = board(0)
    table = pd.DataFrame({"y": y, "u": u}, pd.date_range("2020", periods=400, freq="2s", tz="UTC"))
    assert fit_model(table.y, table.u, table.index, lags=4).dt == 2
    with pytest.raises(ValueError, match="different dates"):
        fit_model(table.y[:-20], table.u[20:], 2.0)


def test_a_duration_is_a_step_and_text_or_too_few_rows_are_named(random):
    u = random.normal(size=60)
    y, dates = np.cumsum(u) - u, pd.date_range("2020-01-01", periods=60, freq="5s")
    model = jaxpod.fit_model(y, u, pd.Timedelta("5s"), lags=1)
    assert model.dt == 5
    with pytest.raises(ValueError, match="Give 2 rows"):
        model.start(y[:1], u[:0])
    with pytest.raises(ValueError, match="are text"):
        jaxpod.fit_model(y, u, pd.Series(dates.astype(str)))
