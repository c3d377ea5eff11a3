"""Large sparse models: the first reduction, and hyper-reduction."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, gap, spot
from jax.tree_util import Partial

import jaxpod
from jaxpod import Interval, Problem, Quadratic, Region, solve
from jaxpod._reduction.hyper import Polynomial, Projected, hyper_reduced, projected
from jaxpod._reduction.subspace import Subspace

X = np.linspace(0, 1, 3000)
MODES = np.cos(np.pi * np.arange(6)[:, None] * X)
FUNCTIONS = {
    "pointwise": (lambda y, u, t: jnp.sin(y) * jnp.cos(t) + u[0] * y, Projected, 600),
    "quadratic": (lambda y, u, t: y * jnp.roll(y, 1) + X * u[0] * y, Polynomial, 0),
    "neither": (lambda y, u, t: y * jnp.mean(y**2), Projected, 3000),
    "quadratic, but in time": (lambda y, u, t: t * y * jnp.roll(y, 1), Projected, 3000),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_takes_the_cheapest_form_that_reproduces_it(name, random):
    function, kind, most_entries = FUNCTIONS[name]
    whole = Projected(Partial(function), 0.1 * X, MODES, MODES / 3000)
    samples = (
        random.uniform(-0.3, 0.3, (300, 6)),
        random.uniform(-1, 1, (300, 1)),
        random.random(300),
    )
    cheap = hyper_reduced(whole, samples)
    assert isinstance(cheap, kind) and len(getattr(cheap, "centre", [])) <= most_entries
    inner = Subspace(np.full(6, 0.05), np.eye(6)[:2], np.eye(6)[:2])
    x, u = np.array([0.2, -0.1]), np.array([0.4])
    exact = whole(inner.decode(x), u, 0.3)[:2]
    np.testing.assert_allclose(
        projected(cheap, inner, inner.duals)(x, u, 0.3), exact, atol=1e-4 * abs(exact).max()
    )


def test_a_fine_nonlinear_model_with_an_offset_is_solved_on_a_small_one():
    model = jaxpod.allen_cahn((-1, 1), 1 / 400, 0.2, actuator=spot(-0.2, 0.4, 1))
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


@pytest.mark.slow
def test_a_large_model_takes_sensors_set_points_and_no_end(random, tmp_path):
    model = jaxpod.advection_diffusion((0, 1), 1 / 700, 0.1, actuator=spot(0.4, 0.2, 3))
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
