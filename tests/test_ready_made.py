"""The Kuramoto-Sivashinsky, Fokker-Planck and Ginzburg-Landau models, against closed forms."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxpod
from jaxpod import fokker_planck, ginzburg_landau, kuramoto_sivashinsky, plots
from jaxpod._pdes.chebyshev import chebyshev


def rate(model, y, u):
    return model._A @ y + model._B @ u + (0 if model._f is None else model._f(y, u, 0.0))


def split(q):
    return np.concatenate([q.real, q.imag])


def wells(x):
    return x**4 / 8 - x**2 / 2


@pytest.mark.parametrize("degree", [1, 2, 7, 16])
def test_chebyshev_collocation_is_exact_for_polynomials(degree, random):
    x, D, weights = chebyshev(degree)
    p = np.polynomial.Polynomial(random.standard_normal(degree + 1))
    assert_allclose(x, np.cos(np.pi * np.arange(degree + 1) / degree), atol=1e-15)
    assert_allclose(D @ p(x), p.deriv()(x), atol=1e-11)
    assert weights @ p(x) == pytest.approx(p.integ()(1) - p.integ()(-1))


@pytest.mark.parametrize("nodes", [32, 33])
def test_the_flame_is_exact_on_a_wave(nodes):
    def build(viscosity, **options):
        return kuramoto_sivashinsky((-3, 19), nodes, viscosity=viscosity, **options)

    model, k, u = build(0.7, actuator=np.cos), 6 * np.pi / 22, np.array([2.0])
    x, y = model.nodes, np.sin(k * model.nodes)
    exact = (k**2 - 0.7 * k**4) * y - y * k * np.cos(k * x) + 2 * np.cos(x)
    assert_allclose(rate(model, y, u), exact, atol=1e-11)
    assert model.norm(y) ** 2 == pytest.approx(11)
    assert build(1.0, mean_square=True).norm(y) ** 2 == pytest.approx(0.5)
    slope = jax.jit(jax.jacfwd(lambda viscosity: rate(build(viscosity), y, u)))(0.7)
    assert_allclose(slope, -(k**4) * y, atol=1e-11)


def test_a_harmonic_well_moves_the_mean_like_an_ornstein_uhlenbeck_process():
    model = fokker_planck((-4, 4), 0.1, 0.5, lambda x: x**2)
    x, density = model.nodes, np.exp(-((model.nodes - 1) ** 2) / 0.2) / np.sqrt(0.2 * np.pi)
    assert_allclose(model.equilibrium, np.exp(-2 * x**2) * np.sqrt(2 / np.pi), atol=3e-3)
    problem = jaxpod.Problem(model, density - model.equilibrium, 1.0, 20, jaxpod.Interval(-1, 1))
    run = jaxpod.simulate(problem, 0.6)
    densities = np.asarray(run.states) + model.equilibrium[None]
    assert_allclose(0.1 * densities.sum(axis=1), 1, atol=1e-9)
    assert_allclose(0.1 * densities @ x, -0.3 + 1.3 * np.exp(-2 * run.times), atol=5e-4)


def test_a_held_control_is_a_change_of_potential():
    shapes, u = [np.sin, lambda x: x**2], np.array([0.4, -0.2])
    model = fokker_planck((-2.5, 2.5), 0.1, 0.5, wells, actuator=shapes)
    moved = fokker_planck((-2.5, 2.5), 0.1, 0.5, lambda x: wells(x) + 0.4 * np.sin(x) - 0.2 * x**2)
    y = moved.equilibrium - model.equilibrium
    assert abs(y).max() > 0.1
    assert_allclose(rate(model, y, u), 0, atol=1e-11)
    sampled = fokker_planck((-2.5, 2.5), 0.1, 0.5, wells(model.nodes))
    assert_allclose(sampled.equilibrium, model.equilibrium, atol=2e-3)


def test_the_mass_decays_so_that_the_riccati_equation_has_a_solution():
    parts = fokker_planck((-2.5, 2.5), 0.1, 0.5, wells).matrices()
    A, B = parts["A"], parts["B"]
    assert_allclose(A.sum(axis=0), -0.5 / 0.1**2)
    P = scipy.linalg.solve_continuous_are(A, B, np.eye(50), np.eye(1))
    assert np.linalg.eigvals(A - B @ B.T @ P).real.max() < -0.1


def test_the_equilibrium_s_variance_follows_a_traced_diffusion():
    def variance(diffusion):
        model = fokker_planck((-4, 4), 0.1, diffusion, lambda x: x**2)
        return 0.1 * model.equilibrium @ model.nodes**2

    assert jax.jit(jax.grad(variance))(0.5) == pytest.approx(0.5, rel=1e-3)


def test_ginzburg_landau_has_the_eigenvalues_of_its_global_modes():
    velocity, diffusion = 2 + 0.4j, 1 - 1j
    spacing = np.sqrt(0.005 * diffusion)
    found = np.linalg.eigvals(ginzburg_landau(nodes=80).matrices()["A"])
    for n in 0, 1:
        exact = 0.37 - velocity**2 / (4 * diffusion) - (2 * n + 1) * spacing
        assert abs(found - exact).min() < 1e-3


def test_ginzburg_landau_splits_every_complex_term():
    def build(cubic, velocity=1j + 2):
        options = {"growth": lambda x: 1j * x, "actuator": [np.cos, np.exp], "diffusion": 1 + 3j}
        return ginzburg_landau((0, 1), 20, velocity=velocity, cubic=cubic, **options)

    model, u = build(0.5 - 2j), np.array([1 + 2j, 3 - 1j])
    x = model.nodes[:20]
    assert_allclose(model.nodes[20:], x)
    q, slope = (1 + 2j) * np.sin(np.pi * x), (1 + 2j) * np.pi * np.cos(np.pi * x)
    exact = -(2 + 1j) * slope + (1j * x - (1 + 3j) * np.pi**2 - (0.5 - 2j) * abs(q) ** 2) * q
    exact += u[0] * np.cos(x) + u[1] * np.exp(x)
    assert_allclose(rate(model, split(q), split(u)), split(exact), atol=1e-8)
    traced = jax.jit(lambda *numbers: rate(build(*numbers), jnp.array(split(q)), split(u)))
    assert_allclose(traced(0.5 - 2j, 2 + 1j), split(exact), atol=1e-8)
    assert model.norm(split(q)) ** 2 == pytest.approx(2.5)


def test_a_complex_state_is_drawn_over_its_own_nodes():
    model = ginzburg_landau((0, 1), 6)
    problem = jaxpod.Problem(model, np.arange(12.0), 0.01, 2, jaxpod.Interval(0, 1))
    run = jaxpod.simulate(problem, 0.0)
    assert_allclose(plots.state(problem, run).collections[0].get_array(), run.states[:, :6])
    animation = plots.animate(problem, run)
    animation.to_jshtml()
    real, imaginary = animation._fig.axes[0].lines
    assert_allclose(real.get_xdata(), model.nodes[:6])
    assert_allclose(imaginary.get_ydata(), run.states[-1, 6:])
    plt.close("all")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kuramoto_sivashinsky(22, 48), "Give domain"),
        (lambda: kuramoto_sivashinsky((0, 200), 48), "damps no wave"),
        (lambda: fokker_planck((-5, 5), 0.1, 0.5, wells), "too steep"),
        (lambda: fokker_planck((-1, 1), 0.1, 0.0, wells), "diffusion must be positive"),
        (lambda: fokker_planck((-1, 1), 0.1, 0.5, [wells, wells]), "one function"),
        (lambda: ginzburg_landau(diffusion=-1 + 1j), "real part of diffusion"),
        (lambda: ginzburg_landau(growth=np.ones(3)), "growth has shape"),
    ],
)
def test_bad_models_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
