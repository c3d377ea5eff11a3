"""One law for a range of parameters, and no offset on a plant that differs from its model."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx
from in_c import Exported, needs_compiler

import jaxpod
from jaxpod import Interval, Problem, Quadratic, Region, Sensors, simulate, solve
from jaxpod._systems.spline import Extent, choose_nodes, through

RANDOM = np.random.default_rng(0)
STARTS, BOX = RANDOM.uniform(-1, 1, (320, 2)), np.array([[-0.5, 0.5, 0.05], [1, 2, 0.3]])
POINTS = RANDOM.uniform(*BOX, (320, 3))


def oscillator(p):
    """Its growth, its actuator's gain and its control weight vary."""
    A, B = jnp.array([[0, 1], [-1, p[0]]]), jnp.array([0, p[1]])
    model = jaxpod.semilinear_model(A, B, lambda y: jnp.array([0, -(y[0] ** 2) * y[1]]))
    return Problem(model, [1.0, 0], 4.0, 20, Interval(-1.5, 1.5), Quadratic(p[2]))


@pytest.fixture(scope="module")
def adaptive():
    method = Region(STARTS[64:], parameters=POINTS[64:])
    return solve(oscillator, method, sensors=Sensors(np.eye(2), 0.01))


@pytest.mark.long
def test_each_unseen_p_has_a_law_near_its_optimum(adaptive):
    law, cost = adaptive.controller, jax.jit(lambda p, law, y: simulate(oscillator(p), law, y).cost)
    optimum, trials = jax.jit(oscillator), list(zip(POINTS[:4], STARTS, strict=False))
    least = sum(jaxpod.open_loop(dataclasses.replace(optimum(p)), y).cost for p, y in trials)
    own, nominal = (sum(cost(p, at(p), y) for p, y in trials) for at in (law.at, lambda _: law))
    assert own / least - 1 < 3e-3 < 0.01 < nominal / least - 1


@pytest.mark.long
def test_at_transforms_compiles_nothing_and_warns_outside_the_range(adaptive, compilations):
    law, p = adaptive.controller, POINTS[0]

    def control(p):
        return law.at(p)(STARTS[0] / 3, 0.5)[0]

    np.testing.assert_allclose(jax.vmap(control)(POINTS[:3]), list(map(control, POINTS[:3])))
    differences = [(control(p + h) - control(p - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(control))(p), differences, rtol=1e-4)
    law.at(p)(STARTS[0], 0.0)
    compilations.clear()
    law.at(POINTS[5])(STARTS[0], 0.0)
    assert not compilations
    with pytest.warns(jaxpod.TrustWarning, match="extrapolates"):
        law.at([0, 3, 0.1])


@pytest.mark.long
def test_the_filter_learns_the_plant_and_says_what_it_cannot_tell(adaptive):
    run = simulate(oscillator(np.array([0.8, 0.7, 0.1])), adaptive)
    memory, _ = jax.lax.scan(adaptive.step, adaptive.start(), run.readings)
    np.testing.assert_allclose(adaptive.parameters(memory)[:2], [0.8, 0.7], atol=0.12)
    assert adaptive.report.untold.tolist() == [2]  # No sensor shows a weight of the cost.


@needs_compiler
@pytest.mark.long
def test_it_saves_and_c_takes_parameters_while_it_runs(adaptive, tmp_path):
    jaxpod.save(adaptive, tmp_path / "loop.npz")
    tell = "void law_tell(law_memory *m, double p, double *u)"
    tell += "{ m->point[2] = *u = p; m->is_told[2] = 1; }"
    code, p = Exported(jaxpod.load(tmp_path / "loop.npz"), tmp_path, extra=tell), POINTS[1]
    readings = simulate(oscillator(p), adaptive).readings
    memory, before = jax.lax.scan(adaptive.step, adaptive.start(), readings[:8])
    _, after = jax.lax.scan(adaptive.at([np.nan, np.nan, 0.07]).step, memory, readings[8:])
    np.testing.assert_allclose(code.run(readings[:8]), before, atol=1e-7)
    code.call("tell", code.memory, 0.07)
    np.testing.assert_allclose(code.steps(readings[8:]), after, atol=1e-7)
    y = STARTS[0] / 3
    assert code.call("control_at", y, 1.0, p) == approx(adaptive.controller.at(p)(y, 1.0), abs=1e-8)


def tanks(gain=1.0, steps=40, **options):
    model = jaxpod.linear_model([[-1, 0], [1, -0.5]], [gain, 0])
    cost = Quadratic(0.1, target=[1.0], output=[0, 1])
    return Problem(model, 0.0, steps / 5, steps, Interval(0, 1), cost, **options)


@pytest.fixture(scope="module")
def offset_free():
    method = Region(STARTS + 0.5, offset_free=True)
    return solve(tanks(infinite=True), method, sensors=Sensors(np.eye(2), 0.01))


@pytest.mark.parametrize("gain", [0.7, 1.4])
@pytest.mark.long
def test_a_plant_with_another_gain_settles_on_the_set_point(gain, offset_free):
    assert simulate(tanks(gain, 600), offset_free).states[300:, 1].mean() == approx(1, abs=3e-3)
    assert abs(simulate(tanks(gain, 600), offset_free.controller).states[-1, 1] - 1) > 0.03


@pytest.mark.long
def test_a_long_spell_at_a_bound_winds_nothing_up(offset_free):
    def recovery(spell):
        leak = np.zeros((600, 2))
        leak[300 - spell : 300, 0] = -0.8
        run = simulate(tanks(1.0, 600), offset_free, disturbance=leak)
        assert run.controls[299, 0] == 1
        return run.states[300:, 1].max()

    assert recovery(300) == approx(recovery(100), abs=0.01)


@needs_compiler
@pytest.mark.long
def test_an_offset_free_loop_agrees_in_c(offset_free, tmp_path):
    run = simulate(tanks(0.7, 600), offset_free)
    np.testing.assert_allclose(
        Exported(offset_free, tmp_path).run(run.readings), run.controls, atol=1e-7
    )


def test_too_few_sensors_or_inputs_are_named():
    problem, method = tanks(infinite=True), Region(STARTS, offset_free=True)
    with pytest.raises(ValueError, match="sensors are too few"):
        solve(problem, method, sensors=Sensors([1, 0], 0.01))
    with pytest.raises(ValueError, match="2 outputs with 1 input"):
        solve(
            dataclasses.replace(problem, cost=Quadratic(target=[0.5, 1])),
            method,
            sensors=Sensors(np.eye(2), 0.01),
        )


@pytest.mark.long
@jax.enable_x64(False)
def test_a_bound_that_varies_is_never_passed_between_the_nodes(random):
    def make(p):
        model = jaxpod.linear_model(jnp.array([[p[0]]]), [1.0])
        return Problem(model, 1.0, 1.0, 4, Interval(-(p[1] ** 2), p[1]), Quadratic(1e-3))

    box = [-1, 1], [0, 2]
    method = Region([[1.0], [-1.0]], parameters=random.uniform(*box, (256, 2)), rounds=0)
    with warnings.catch_warnings(action="ignore"):
        law = solve(make, method)
    points = random.uniform(*box, (200, 2))
    ends = jax.vmap(lambda p: jnp.hstack([law.at(p)([y], 0.0) for y in (1e2, -1e2)]))(points)
    shares = np.asarray(ends) / np.stack([-(points[:, 1] ** 2), points[:, 1]], axis=1)
    assert shares.max() <= 1 and shares.min() > 0.95


def unpacking(p):
    growth, gain = p
    return spring([growth, gain])


def spring(p, **options):
    model = jaxpod.linear_model(jnp.array([[0, 1], [-1, p[0]]]), jnp.array([0, p[1]]))
    return Problem(model, [1.0, 0], 1.6, 8, Interval(-1, 1, **options), Quadratic(0.1))


@pytest.mark.parametrize(
    "make",
    [
        spring,
        lambda p: spring([p[0], 1], before=p[1]),
        unpacking,
    ],
)
def test_samples_that_are_too_short_are_refused(make):
    with pytest.raises(ValueError, match=r"2 sample\(s\) of 1 number.*\(count, q\)"):
        solve(make, Region(STARTS, parameters=[0.3, 0.8]))


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_a_point_is_beyond_the_samples_only_if_it_is_far_from_them(size, random):
    def spline(samples):
        nodes = choose_nodes(np.zeros((1, 0)), size * np.array(samples), None, 0)
        return through(nodes, None, nodes.shape[1])

    line = [-0.5, 0.5] + 1.5 * random.random((256, 1)) + random.uniform(-0.03, 0.03, (256, 2))
    assert Extent.of(spline(line)).holds((size * np.array([0.3, 1.31]))[None])
    assert not Extent.of(spline(line)).holds((size * np.array([0.95, 0.55]))[None])
    assert Extent.of(spline([[0.3, 0.8]])).holds((size * np.float32([0.3, 0.8]))[None])
    assert not Extent.of(spline([[0.3, 0.8]])).holds((size * np.array([0.3, 1.0]))[None])
    box = random.random((1000, 6))
    assert Extent.of(spline(box)).holds(0.95 * size * box + 0.025 * size)


@needs_compiler
@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxpod.TrustWarning")
def test_the_control_before_the_first_step_may_be_a_parameter(tmp_path):
    method = Region(STARTS, parameters=np.linspace(-0.5, 0.5, 9), rounds=0)
    loop = solve(
        lambda p: spring([0.2, 1], rate=0.5, before=p[0]), method, sensors=Sensors(np.eye(2), 0.01)
    )
    jaxpod.save(loop, tmp_path / "loop.npz")
    for before in 0.4, -0.45:
        told = jaxpod.load(tmp_path / "loop.npz").at([before])
        _, (first,) = told.step(loop.start(), [1.0, 0])
        assert abs(first - before) <= 0.1
    assert Exported(told, tmp_path).run([[1.0, 0]])[0, 0] == approx(first, abs=1e-8)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxpod.TrustWarning")
def test_a_gain_that_offsets_would_explain_is_not_estimated():
    method = Region(STARTS + 0.5, parameters=np.linspace(0.7, 1.3, 9), offset_free=True, rounds=0)
    loop = solve(lambda p: tanks(p[0], infinite=True), method, sensors=Sensors(np.eye(2), 0.01))
    run = simulate(tanks(0.8, 20_000), loop)
    memory, _ = jax.lax.scan(loop.step, loop.start(), run.readings)
    assert loop.parameters(memory) == approx([1]) and loop.report.untold.tolist() == [0]
    assert run.states[10_000:, 1].mean() == approx(1, abs=3e-3)
