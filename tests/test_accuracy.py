"""The cost of a step, however stiff, against closed forms and SciPy."""

import dataclasses
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import approx, dense, scipy_cost

import jaxpod
from jaxpod import Interval, Problem, Quadratic, simulate
from jaxpod._base import devices
from jaxpod._optimiser.descent import Stop
from jaxpod._optimiser.optimise import Optimiser
from jaxpod._optimiser.paths import uncontrolled

BOX = Interval(-1, 1)


@pytest.mark.parametrize("rate", [0.05, 5, 500, 5e6])
def test_a_decay_of_any_speed(rate):
    problem = Problem(jaxpod.linear_model([[-rate]], [1]), 1.0, 10.0, 50, BOX)
    exact = -np.expm1(-20 * rate) / (2 * rate)
    assert simulate(problem, 0.0).cost == approx(exact, rel=5e-4)
    traced = jax.jit(lambda y: simulate(problem, 0.0, y).cost)(problem.initial)
    assert traced == approx(exact, rel=2e-3)


def modal_cost(rates, start, pushes, controls, dt):
    """Of y' = −rates y + pushes u, with the cost |y|²."""
    total = 0.0
    for u in controls:
        steady = pushes * u / rates
        rest, decay = start - steady, np.exp(-rates * dt)
        total += np.sum(
            steady**2 * dt
            + (2 * steady * rest * (1 - decay) + rest**2 * (1 - decay**2) / 2) / rates
        )
        start = steady + rest * decay
    return total


@pytest.mark.parametrize("size", [200, 600], ids=["dense", "sparse"])
@pytest.mark.parametrize("step", [0.01, 1, 100], ids="{} time scales".format)
def test_a_rough_start_and_rough_controls_in_a_large_model(size, step, random):
    A = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    rates, modes = np.linalg.eigh(-A.toarray())
    start = random.standard_normal(size) + 1
    B = np.eye(size)[size // 3]
    controls = random.uniform(-1, 1, 10)
    dt = step / rates[0]
    problem = Problem(jaxpod.linear_model(A, 0.01 * B), start, 10 * dt, 10, BOX, Quadratic(0))
    exact = modal_cost(rates, start @ modes, 0.01 * B @ modes, controls, dt)
    assert simulate(problem, controls).cost == approx(exact, rel=2e-3)


def test_a_fast_oscillation_is_resolved():
    model = jaxpod.linear_model([[0, 80], [-80, 0]], [0, 1])
    problem = Problem(model, [1, 0], 5.0, 10, BOX, Quadratic(output=[1, 0]))
    assert simulate(problem, 0.0).cost == approx(2.5 + np.sin(800) / 320, rel=1e-3)


@pytest.mark.parametrize("substeps", [None, 2])
def test_a_rough_start_of_a_nonlinear_model(substeps):
    problem = dataclasses.replace(
        jaxpod.cases.problem("hjb_nn"), horizon=0.8, steps=20, substeps=substeps
    )
    (A, B, W), f = dense(problem.model), jax.jit(problem.model._f)
    controls = np.sin(np.arange(20.0))[:, None]
    exact = scipy_cost(
        lambda y, u, t: A @ y + f(y, u, t) + B @ u,
        lambda y, u, t: y @ W @ y + 0.05 * u @ u,
        *(problem.initial, controls, 0.04),
    )
    run = simulate(problem, controls)
    assert run.cost - run.states[-1] @ W @ run.states[-1] == approx(exact, rel=5e-4)


def test_an_f_that_stiffens_later_gets_more_substeps():
    model = jaxpod.semilinear_model([[0]], [1], lambda y: -(y**3))
    exact = scipy_cost(
        lambda y, u, t: u - y**3, lambda y, u, t: y @ y, [0.0], np.full((4, 1), 500.0), 0.25
    )
    problem = Problem(model, 0.0, 1.0, 4, Interval(0, 500), Quadratic(0))
    assert simulate(problem, 500.0).cost == approx(exact, rel=1e-3)


def test_a_law_that_cannot_be_rerun_gets_a_warning():
    model = jaxpod.linear_model([[0, 80], [-80, 0]], [0, 1])
    problem = Problem(model, [1, 0], 5.0, 10, BOX, Quadratic(output=[1, 0]))
    with pytest.warns(jaxpod.TrustWarning, match="Raise Problem's substeps"):
        simulate(problem, lambda y, t: 0 * float(y[0]))


@pytest.mark.parametrize("is_own", [False, True], ids=["Quadratic", "Cost"])
@pytest.mark.long
def test_every_method_minimises_the_true_cost_of_a_stiff_step(is_own):
    """A step is 100 time scales, so the best control is the best steady one, but at first."""
    own = jaxpod.Cost(lambda y, u, t: (y[0] - 1) ** 2 + u @ u)
    problem = Problem(
        jaxpod.linear_model([[-500]], [500]),
        9.0,
        2.0,
        10,
        BOX,
        own if is_own else Quadratic(1, target=1),
    )
    laws = [jaxpod.solve(problem)] + ([] if is_own else [jaxpod.lqr(problem)])
    for run in jaxpod.open_loop(problem), *(simulate(problem, law) for law in laws):
        exact = scipy_cost(lambda y, u, t: 500 * (u - y), own.running, [9.0], run.controls, 0.2)
        assert run.cost == approx(exact, rel=1e-3)
        np.testing.assert_allclose(run.controls[2:-1], 0.5, atol=0.005)
    assert laws[0].report.predicted_cost == approx(exact, rel=2e-3)


def test_a_mass_matrix_that_is_a_permutation(either_path):
    E = scipy.sparse.csr_array(np.roll(np.eye(600), 1, axis=0))
    A = scipy.sparse.diags_array([100.0, -200, 100], offsets=[-1, 0, 1], shape=(600, 600))
    model = jaxpod.linear_model(E @ A, np.ones(600), E, scipy.sparse.eye_array(600))
    start = np.sin(np.pi * np.arange(1, 601) / 601)
    rate = 400 * np.sin(np.pi / 1202) ** 2
    exact = start @ start * -np.expm1(-2 * rate) / (2 * rate)
    assert simulate(Problem(model, start, 1.0, 20, BOX), 0.0).cost == approx(exact, rel=1e-6)


@pytest.mark.long
def test_sparse_solves_map_and_differentiate(either_path):
    def cost(diffusion):
        model = jaxpod.advection_diffusion(((0, 1), (0, 1)), 1 / 24, diffusion, (0.3, 0.1))
        return simulate(
            Problem(model, np.prod(np.sin(np.pi * model.nodes), 0), 0.5, 3, BOX), 0.5
        ).cost

    behind, here, ahead = jax.vmap(cost)(0.05 + 1e-5 * jnp.arange(-1.0, 2))
    assert jax.grad(cost)(0.05) == approx((ahead - behind) / 2e-5, rel=1e-6)
    model = jaxpod.advection_diffusion(((0, 1), (0, 1)), 1 / 24, 0.05, (0.3, 0.1))
    (A, B, W), start = dense(model), np.prod(np.sin(np.pi * model.nodes), 0)
    step = scipy.linalg.expm(np.block([[A, 0.5 * B], [np.zeros((1, 530))]]) / 200)
    path = [np.append(start, 1)]
    for _ in range(100):
        path.append(step @ path[-1])
    exact = scipy.integrate.simpson([y[:-1] @ W @ y[:-1] + 0.0025 for y in path], dx=1 / 200)
    assert here == approx(exact, rel=1e-3)


def test_an_optimum_replayed_on_other_steps_stays_on_its_bound():
    """A small change to the state stands for the finer integration's."""
    problem = Problem(jaxpod.linear_model([[1]], [1]), 0.9, 2.0, 20, Interval(-1, 1))
    optimiser, start = Optimiser.around(problem, np.ones((1, 1))), np.full((1, 1), 0.9)
    optima, _ = optimiser.optimise(uncontrolled(problem), Stop(1e-6, 50))
    replayed = optimiser.runs(problem, start - 1e-3, optima)
    assert (replayed.controls[0, :10] == -1).all()
    assert replayed.totals[0] == approx(jaxpod.open_loop(problem, start[0] - 1e-3).cost, rel=1e-5)


def test_the_optimiser_finds_the_same_in_a_gpus_batches():
    problem = Problem(jaxpod.linear_model([[1]], [1]), 0.9, 2.0, 20, Interval(-1, 1))
    one_by_one = jaxpod.assess(problem, 0.0, [0.9, -0.3, 0.5]).optima
    with devices.as_accelerator():
        assert jaxpod.assess(problem, 0.0, [0.9, -0.3, 0.5]).optima == approx(one_by_one, rel=1e-9)


def test_no_optimum_is_dearer_than_the_laws_own_run():
    """A replay that strays, as an unstable run's can, must not make a gap negative."""
    model = jaxpod.linear_model([[1.0]], [1.0])
    problem = jaxpod.Problem(model, 1.0, 1.0, 5, jaxpod.Interval(-3, 3))
    replay = Optimiser.runs

    def strayed(*arguments):
        runs = replay(*arguments)
        return runs._replace(costs=100 * runs.costs)

    with mock.patch.object(Optimiser, "runs", strayed):
        kept, broken = (jaxpod.assess(problem, u, [[1.0]]) for u in (-1.0, -4.0))
    assert kept.gap == 0 and broken.inadmissible == 1 and broken.gap < 0
