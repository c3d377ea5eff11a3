"""A control at every node, against closed forms and SciPy's bounded least squares."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from helpers import approx, dense
from in_c import Exported, needs_compiler

import jaxpod
from jaxpod import Cost, Interval, Problem, Quadratic, Region, simulate

SQUARE = (0, 1), (0, 2)


def exact_optimum(problem, start, R):
    """Of a linear problem, by Gauss's rule on its exact steps."""
    (A, B, W), steps, dt = dense(problem.model), problem.steps, problem.horizon / problem.steps
    (n, m), rows = B.shape, []
    points, weights = np.polynomial.legendre.leggauss(8)
    flows = [
        scipy.linalg.expm(s * np.block([[A, B], [np.zeros((m, n + m))]]))[:n]
        for s in dt * np.append((points + 1) / 2, 1)
    ]
    y = np.c_[start, np.zeros((n, steps * m))]
    for k in range(steps):
        u = np.eye(m, 1 + steps * m, 1 + k * m)
        *inner, y = (flow @ np.vstack([y, u]) for flow in flows)
        rows += [np.sqrt(dt * w / 2 * W) @ each for w, each in zip(weights, inner, strict=True)]
        rows.append(np.linalg.cholesky(dt * R).T @ u)
    rows = np.vstack(rows)
    box = [np.resize(each, steps * m) for each in (problem.controls.lower, problem.controls.upper)]
    return 2 * scipy.optimize.lsq_linear(rows[:, 1:], -rows[:, 0], box, tol=1e-9).cost


def stream():
    """The field acts upstream, and its upper bound differs from node to node."""
    model = jaxpod.advection_diffusion((0, 1), 1 / 32, 0.03, 0.6, field=lambda x: x < 0.6)
    controls = Interval(-0.8, 0.3 + model.input_nodes)
    return Problem(model, np.sin(2 * np.pi * model.nodes), 1.0, 8, controls, Quadratic(0.05))


def draw(count, random):
    return random.uniform(-1, 1, (count, 3)) @ np.sin(
        np.pi * np.outer([1, 2, 3], stream().model.nodes)
    )


@pytest.mark.parametrize(
    "field, size",
    [
        (True, 2),
        (lambda x, y: y < 0.6, 0.625),
        ("left", 2),
        ("right", 2),
        ("bottom", 1),
        ("top", 1),
    ],
)
def test_a_field_is_priced_by_its_integral_and_adds_its_flux(field, size):
    model = jaxpod.advection_diffusion(SQUARE, 0.25, 0.3, boundary="neumann", field=field)
    parts = model.matrices()
    assert parts["input_weight"].sum() == approx(size)
    flux = size * (0.3 if isinstance(field, str) else 1)
    assert (parts["weight"] @ parts["B"]).sum() == approx(flux)
    pushed = model.nodes[:, parts["B"].argmax(axis=0)]
    np.testing.assert_allclose(pushed, model.input_nodes)


def test_a_field_on_an_edge_converges_to_laplaces_solution():
    def error(dx):
        model = jaxpod.advection_diffusion(SQUARE, dx, 1.0, field="right")
        (A, B, _), (x, y) = dense(model), model.nodes
        steady = np.linalg.solve(A, -B @ np.sin(np.pi / 2 * model.input_nodes[1]))
        return abs(
            steady - np.sinh(np.pi / 2 * x) / np.sinh(np.pi / 2) * np.sin(np.pi / 2 * y)
        ).max()

    assert error(1 / 8) / error(1 / 16) == approx(4, 0.05)


def test_the_optimum_agrees_with_scipy_for_a_mass_matrix_too():
    problem = stream()
    parts, m = problem.model.matrices(), problem.model.inputs
    mass = scipy.sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(m, m)) / 6 / 32
    model = jaxpod.linear_model(**parts | {"input_weight": mass})
    for each, R in (problem.model, parts["input_weight"]), (model, mass):
        run = jaxpod.open_loop(own := dataclasses.replace(problem, model=each))
        assert run.cost == approx(exact_optimum(own, own.initial, 0.05 * R.toarray()), 1e-4)


def test_a_million_inputs_stay_sparse():
    m = 10**6
    B = scipy.sparse.coo_array((np.full(m, 2 / m), (np.arange(m) % 2, np.arange(m))))
    model, cost = jaxpod.linear_model(np.zeros((2, 2)), B), Quadratic(scipy.sparse.eye_array(m) / m)
    run = simulate(Problem(model, 0.0, 1.0, 1, Interval(-1, 1), cost), 0.5)
    assert run.cost == approx(0.25 * (1 + 2 / 3))


@pytest.fixture(scope="module")
def loop():
    problem = stream()
    sensors = jaxpod.Sensors(jaxpod.point_sensors(problem.model, [0.2, 0.4, 0.6, 0.8]), 1e-3)
    return jaxpod.solve(problem, Region(draw(256, np.random.default_rng(1))), sensors=sensors)


@pytest.mark.long
def test_a_law_is_optimal_and_keeps_its_bounds_at_every_node(loop, random):
    problem, starts = stream(), draw(4, random)
    verdict = jaxpod.assess(problem, loop.controller, starts)
    optima = [exact_optimum(problem, y, 0.05 / 32 * np.eye(problem.model.inputs)) for y in starts]
    np.testing.assert_allclose(verdict.optima, optima, 3e-4)
    assert verdict.gap < 1e-3 and loop.report.gap == approx(verdict.gap, abs=1e-3)
    assert jaxpod.assess(problem, loop, starts).gap < 0.01
    u = np.asarray(simulate(problem, loop, 3 * problem.initial).controls)
    assert u.min() == -0.8 and (u - problem.controls.upper).max() == 0


@pytest.mark.long
@needs_compiler
def test_it_is_the_same_saved_and_in_c(loop, tmp_path):
    run = simulate(problem := stream(), loop)
    jaxpod.save(loop, tmp_path / "loop.npz")
    saved, code = jaxpod.load(tmp_path / "loop.npz"), Exported(loop, tmp_path)
    for found in jax.lax.scan(saved.step, saved.start(), run.readings)[1], code.run(run.readings):
        np.testing.assert_allclose(found, run.controls, atol=1e-7)
    expected = loop.controller(problem.initial, 0.3)
    np.testing.assert_allclose(code.call("control", problem.initial, 0.3), expected, atol=1e-7)
    assert jaxpod.plots.overview(problem, loop, run).axes[1].get_xlabel() == "x"


@pytest.mark.long
def test_more_inputs_than_clusters_in_other_units():
    """A plate in kelvin, with a cost of its own and an input in watts at each of 1089 nodes."""
    plate = jaxpod.allen_cahn(((0, 1), (0, 1)), 1 / 32, 0.05, field=True)
    parts, (x, y) = plate.matrices(), plate.nodes
    model = jaxpod.semilinear_model(
        parts["A"], parts["B"] / 100, lambda T: (T - 300) - (T - 300) ** 3, weight=parts["weight"]
    )
    cost = Quadratic(3e-5 * parts["input_weight"], target=300.0)
    start = 300 + np.cos(np.pi * x) * (0.5 + np.cos(np.pi * y))
    problem = Problem(model, start, 1.0, 5, Interval(-70, 50), cost)
    law = jaxpod.solve(problem)
    assert jaxpod.assess(problem, law, [start]).gap < 2e-3


@pytest.mark.long
def test_a_cheap_control_along_an_edge_does_not_stick_on_its_bounds():
    model = jaxpod.advection_diffusion(
        ((0, 1), (0, 0.5)), (0.2, 0.05), 0.05, (0.8, 0), field="left"
    )
    x, y = model.nodes
    cost = Quadratic(1e-4, target=0.7 * np.sin(2 * np.pi * y) + 0.3 * (y > 0.25))
    problem = Problem(model, np.sin(np.pi * x), 1.0, 8, Interval(0, 1.5), cost)
    assert jaxpod.assess(problem, jaxpod.solve(problem), [problem.initial]).gap < 2e-3


def test_a_cost_of_your_own_that_is_linear_in_the_field():
    model = jaxpod.linear_model(np.zeros((3, 3)), np.eye(3), input_weight=1.0)
    cost = Cost(lambda y, u, t: jnp.sum(u), lambda y: jnp.sum((y - np.array([-1, 1, 9])) ** 2))
    run = jaxpod.open_loop(Problem(model, 0.0, 1.0, 2, Interval(0, 2), cost))
    np.testing.assert_allclose(run.states[-1], [0, 0.5, 2], atol=1e-3)


@pytest.mark.parametrize("field", [True, "top", lambda x, y: x > y])
def test_the_picture_has_each_input_in_its_place(field):
    model = jaxpod.advection_diffusion(SQUARE, 0.25, 0.3, field=field)
    problem, u = Problem(model, 0.0, 1.0, 2, Interval(-9, 9)), model.input_nodes[0]
    run = jaxpod.Run(np.linspace(0, 1, 3), np.zeros((3, model.size)), np.tile(u, (2, 1)), 0.0, 0.0)
    picture = jaxpod.plots.field(problem, run).collections[0].get_array()
    assert (picture == [0.25, 0.5, 0.75]).all() and picture.count() == len(u) * (
        1 + (field == "top")
    )


@pytest.mark.parametrize(
    "mistake, cause",
    [
        (lambda: dataclasses.replace(stream(), controls=jaxpod.Finite([0])), "a Finite set"),
        (lambda: dataclasses.replace(stream(), delay=[0] * 18 + [1]), "a delay for each"),
        (lambda: dataclasses.replace(stream(), cost=Quadratic([1, 2])), "19 input"),
        (lambda: jaxpod.solve(stream(), jaxpod.Tube()), "needs Region"),
        (lambda: jaxpod.lqr(stream()), "open_loop"),
        (lambda: jaxpod.burgers((0, 1), 0.1, 0.1, field="left"), "boundary_control"),
        (lambda: jaxpod.burgers((0, 1), 0.1, 0.1, field=lambda x: x), "use actuator"),
        (lambda: jaxpod.burgers((0, 1), 0.1, 0.1, field=True, actuator=1.0), "only control"),
        (lambda: jaxpod.linear_model([[1]], [[1, 1]], input_weight=[1, 0]), "positive definite"),
    ],
)
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(ValueError, match=cause):
        mistake()
