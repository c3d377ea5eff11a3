"""The optimiser on generated plants, against SciPy: saddles, limits and growing stiffness."""

import runpy
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, approx

import jaxpod
from jaxpod import Cost, Interval, Limits, Problem, Quadratic, Region, open_loop, simulate
from jaxpod._base.tree import updated
from jaxpod._laws.family import split
from jaxpod._optimiser.descent import Stop
from jaxpod._optimiser.multistart import planned
from jaxpod._optimiser.optimise import Optimiser
from jaxpod._optimiser.paths import hold
from jaxpod._simulation.accuracy import stabilised

Plant = runpy.run_path(str(ROOT / "scripts" / "plants" / "plant.py"))["Plant"]
SEEDS = pytest.mark.parametrize("seed", range(3))


def problem_of(plant):
    (start,), box = plant.starts(1, 0), Interval(plant.lower, plant.upper)
    model = jaxpod.general_model(
        None, lambda y, u, t: plant.dynamics(y, u), len(plant.lower), like=start
    )
    limits = plant.excess and Limits(upper=0.0, output=lambda y, u, t: plant.excess(y))
    cost = Cost(lambda y, u, t: plant.running(y, u))
    return Problem(model, start, plant.horizon, plant.steps, box, cost, limits=limits)


def optimum(plant, start):
    return min(plant.optimum(start, guess) for guess in plant.guesses()[:2])


@SEEDS
def test_doing_nothing_is_not_taken_for_the_optimum_because_it_is_stationary(seed):
    """The input turns the state from a mode that lasts to one that decays."""
    speed, decay, price = np.random.default_rng(seed).uniform([1, 2, 0.02], [3, 4, 0.1])
    plant = Plant(
        dynamics=lambda y, u: speed * u[0] * jnp.array([-y[1], y[0]]) - jnp.array([0, decay]) * y,
        running=lambda y, u: y @ y + price * u @ u,
        start=lambda _: np.array([1.0, 0.0]),
        **{"lower": [-seed / 2], "upper": [1.0], "horizon": 3.0, "steps": 10, "substeps": 8},
    )
    problem = problem_of(plant)
    assert open_loop(problem).cost <= 1.002 * optimum(plant, problem.initial) < 0.6 * 3.0


def stores(seed):
    """Three stores in a row meet a demand. But for the last one's limit, nothing need be paid."""
    random = np.random.default_rng(seed)
    flow, demand, unit = *random.uniform([1.5, 0.5], [3, 1]), 10 ** random.uniform(-4, 4)
    A = -flow * np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    return Plant(
        dynamics=lambda y, u: A @ y + jnp.array([u[0], 0, -demand]),
        running=lambda y, u: unit * (u[0] + 0.3 * u[0] ** 2),
        start=lambda random: random.uniform(0.8, 1.2, 3),
        excess=lambda y: -y[2:],
        **{"lower": [0.0], "upper": [4.0], "horizon": 8.0, "steps": 12, "substeps": 8},
    )


@SEEDS
def test_a_limit_is_priced_though_the_cost_that_ignores_it_is_nothing(seed):
    problem = problem_of(plant := stores(seed))
    run = open_loop(problem)
    assert run.excess < 1e-3 and run.cost == approx(optimum(plant, problem.initial), 2e-3)


def test_a_guess_that_rides_a_limit_is_improved():
    problem = problem_of(plant := stores(0))
    dearer = open_loop(problem_of(Plant(**vars(stores(0)) | {"running": lambda y, u: u @ u})))
    least = optimum(plant, problem.initial)
    assert simulate(problem, dearer.controls).cost > 1.002 * least
    assert open_loop(problem, guess=dearer.controls).cost == approx(least, 1e-3)


@SEEDS
def test_the_step_is_refined_where_a_run_makes_the_model_stiff(seed):
    conduction, aim = np.random.default_rng(seed).uniform([10, 0.8], [30, 1.2])
    plant = Plant(
        dynamics=lambda y, u: conduction * (y[::-1] ** 3 - y**3) + jnp.append(u, 0),
        running=lambda y, u: jnp.sum((y - aim) ** 2) + 0.01 * u @ u,
        start=lambda _: np.array([0.02, 0.01]),
        **{"lower": [0.0], "upper": [4.0], "horizon": 2.0, "steps": 8, "substeps": 100},
    )
    problem = problem_of(plant)
    assert open_loop(problem).cost == approx(optimum(plant, problem.initial), 2e-3)


@SEEDS
def test_a_run_at_the_edge_of_stability_is_refined_though_it_shows_no_error(seed):
    """A valve is as stiff as it is open. Runge-Kutta's edge is at 2.79 decays in a panel."""
    gain, level = np.random.default_rng(seed).uniform([40, 1], [80, 300])
    model = jaxpod.general_model(None, lambda y, u, t: gain * u * (level - y), 1, like=np.ones(1))
    problem = Problem(model, level, 1.0, 10, Interval(0, 2))
    width = 0.1 * problem._partition.widths.max()
    inside, edge = (
        hold(problem, np.array([[level]]), np.array([decays / gain / width])) for decays in (1, 2.7)
    )
    assert np.allclose(edge.states, level)
    assert stabilised(problem, inside) is problem
    assert stabilised(problem, edge)._partition.panels > problem._partition.panels


@SEEDS
def test_a_field_has_its_optimum_though_rows_of_its_mass_matrix_sum_to_less_than_nothing(seed):
    root = np.random.default_rng(seed).normal(size=(6, 12))
    root[0] = -root[1:].sum(axis=0) / 2
    mass = root @ root.T / 12 + 0.2 * np.eye(6)
    assert mass.sum(axis=1).min() < 0

    def least(weight, price):
        model = jaxpod.linear_model(-np.eye(6), mass, weight=mass, input_weight=weight)
        problem = Problem(
            model, np.cos(np.arange(6)), 1.0, 5, Interval(-0.5, 0.5), Quadratic(price)
        )
        return open_loop(problem).cost

    assert least(mass, 0.1) == approx(least(None, 0.1 * mass), 1e-3)


@SEEDS
def test_drawn_starts_keep_the_signs_the_sums_and_about_the_range_of_the_samples(seed):
    shares = np.random.default_rng(seed).dirichlet([0.3, 1, 5], 256)
    family, tests = split(shares, None, shares.mean(axis=0), seed)
    drawn = np.vstack([family.held_back, tests, family.drawn(500, shares.mean(axis=0), [seed])])
    assert drawn.min() > 0 and (drawn.max(axis=0) < 1.05 * shares.max(axis=0)).all()
    assert drawn.sum(axis=1) == approx(np.ones(len(drawn)))
    assert drawn.std(axis=0) == approx(shares.std(axis=0), 0.25)


def swinging():
    """A cart is to stop at the origin, and the second of two masses in tow may not lag far."""

    def dynamics(y, u):
        pulls = -6 * jnp.diff(y[:3])
        return jnp.concatenate([y[3:], u, pulls - jnp.append(pulls[1], 0)])

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: y[2] ** 2 + 0.1 * y[5] ** 2 + 0.1 * u @ u,
        start=lambda random: random.uniform(1, 2) * np.repeat([1.0, 0.0], 3),
        excess=lambda y: jnp.array([1, -1]) * (y[2] - y[1]) / 0.12 - 1,
        **{"lower": [-2.0], "upper": [2.0], "horizon": 5.0, "steps": 20, "substeps": 6},
    )


@pytest.mark.long
@pytest.mark.parametrize("plant", [stores(1), swinging()], ids=["unpriced", "late"])
def test_a_law_keeps_a_limit_that_its_input_reaches_late(plant):
    law, starts = jaxpod.solve(problem_of(plant), Region(plant.starts(128, 1))), plant.starts(3, 2)
    costs, excesses, _ = zip(*(plant.closed_loop(law, start) for start in starts), strict=True)
    assert max(excesses) < 5e-3
    assert sum(costs) == approx(sum(optimum(plant, start) for start in starts), 5e-3)


@pytest.mark.long
def test_the_nominal_run_does_not_stick_where_it_first_meets_a_curved_limit(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from plants.sixth import lettuce_climate

    problem = problem_of(plant := lettuce_climate())
    with warnings.catch_warnings(action="ignore", category=jaxpod.TrustWarning):
        law = jaxpod.solve(problem, Region(problem.initial[None], rounds=0))
    cost, excess, _ = plant.closed_loop(law, problem.initial)
    assert excess < 5e-3 and cost == approx(optimum(plant, problem.initial), 5e-3)


def annealing(seed):
    """A hot slab is cooled. Stress relaxes only while it is hot, and the face's is limited."""
    steepness, lag, most = np.random.default_rng(seed).uniform([20, 1.5, 0.06], [30, 2.5, 0.08])

    def stress(y):
        return y[2:] + y[0] - y[1]

    def dynamics(y, u):
        core, face = lag * (y[1] - y[0]), lag * (y[0] - y[1]) + 3 * (u[0] - y[1])
        return jnp.append(jnp.array([core, face]), -4 * stress(y) * jnp.exp(steepness * (y[0] - 1)))

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: 0.01 * u[0] + 30 * y[2] ** 2 + 0.1 * y[0] ** 2,
        start=lambda _: np.array([1.0, 1.0, 0.0]),
        excess=lambda y: stress(y) / most - 1,
        **{"lower": [0.0], "upper": [1.0], "horizon": 12.0, "steps": 20, "substeps": 16},
    )


@SEEDS
def test_forty_iterations_find_the_optimum_along_a_steeply_curved_limit(seed):
    problem = problem_of(plant := annealing(seed))
    known = hold(problem, problem.initial[None], np.ones(1))
    (found,), _ = Optimiser.around(problem, known.states[:, 0]).optimise(known, Stop(1e-5, 40))
    assert found.excess < 1e-3 and found.cost < 1.005 * optimum(plant, problem.initial)


def test_only_a_descent_that_runs_out_of_iterations_goes_over_to_second_order_steps():
    def has_crept(plant, iterations):
        problem = problem_of(plant)
        known = hold(problem, problem.initial[None], np.ones(1))
        optimiser = Optimiser.around(problem, known.states[:, 0])
        return optimiser.optimise(known, Stop(1e-5, iterations), explore=False)[0][0].has_crept

    assert has_crept(annealing(0), 10) and not has_crept(stores(0), 100)


def test_a_second_order_step_prices_the_curvature_of_the_dynamics_by_the_costate():
    model = jaxpod.sampled_model(lambda y, u: y + jnp.exp(u), 1, 1, 1.0)
    cost = Cost(lambda y, u, t: 0 * u[0], lambda y: 3 * y[0])
    problem = Problem(model, 0.0, 2.0, 2, Interval(-1, 1), cost)
    known = hold(problem, np.zeros((1, 1)), np.array([0.5]))
    landscape = updated(Optimiser.around(problem, np.zeros((1, 1))).landscape, is_second_order=True)
    plan = planned(landscape, (known.states[0], known.controls[0]))
    assert 2 * plan.curvatures.ravel() == approx(np.full(2, 3 * np.exp(0.5)))


@pytest.mark.long
@SEEDS
def test_too_few_panels_in_the_reduced_model_are_refined_and_not_blamed_on_its_modes(
    seed, monkeypatch
):
    """Beside the hours that this plant's clock counts, a step's error in the rest seems small."""
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from plants.fourth import jet_lag

    starts = (plant := jet_lag()).starts(128, seed)
    lags = np.exp(1j * np.pi / 12 * (starts[:, 3] - 16.5)) * (starts[:, 0] + 1j * starts[:, 1])
    one_way = Region(starts[(-1) ** seed * lags.imag > 0], rounds=8, runs=32)
    with warnings.catch_warnings(action="ignore", category=jaxpod.TrustWarning):
        assert jaxpod.solve(problem_of(plant), one_way).report.reduction_error < 1e-3
