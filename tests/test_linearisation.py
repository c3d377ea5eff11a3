"""Equilibria, gains and margins are the plant's own, whatever its scales, sampling and solver."""

import control
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import ROOT, approx

import jaxpod
from jaxpod import Cost, Interval, Problem, Quadratic, TrustWarning, linear_model, lqr, margins

SEEDS = pytest.mark.parametrize("seed", range(3))


@SEEDS
def test_the_golden_rule_is_kept_by_the_gain_of_the_optimal_growth_path(seed):
    power, wear = np.random.default_rng(seed).uniform([0.3, 0.1], [0.6, 0.3])
    capital = (power / wear) ** (1 / (1 - power))
    consumed = capital**power - wear * capital
    model = jaxpod.general_model([[-wear]], lambda k, c, t: k**power - c, 1)
    utility, box = Cost(lambda k, c, t: -jnp.log(c[0])), Interval(0.01, 5 * consumed)
    law = lqr(Problem(model, [capital], 1.0, 100, box, utility, infinite=True))
    assert law([capital], 0.0)[0] == approx(consumed, 1e-4)
    bend = power * (1 - power) * capital ** (power - 2)
    assert -law.gains[0, 0, 0] == approx((consumed * bend) ** 0.5, 0.01)


@pytest.mark.long
def test_an_adaptive_solver_at_rest_gives_the_gain_and_the_margins_of_the_exact_step(random):
    def designed(step):
        model = jaxpod.sampled_model(step, 2, 1, 0.5)
        problem = Problem(
            model, [0.05, 0], 10.0, 20, Interval(-50, 50), Quadratic(0.1), infinite=True
        )
        return [*lqr(problem).gains.ravel(), margins(problem, lqr(problem)).disk]

    for stiffness, push in random.uniform([100, 5], [900, 30], (3, 2)):
        rates = np.array([[0, 1, 0], [-stiffness, -0.5, push], [0, 0, 0]])

        def adaptive(y, u, rates=rates):
            term = diffrax.ODETerm(lambda t, y, u: rates[:2] @ jnp.append(y, u))
            steps = {"args": u, "stepsize_controller": diffrax.PIDController(1e-6, 1e-8)}
            return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 0.5, 0.5, y, **steps).ys[-1]

        flow = scipy.linalg.expm(0.5 * rates)[:2]
        assert designed(adaptive) == approx(
            designed(lambda y, u, E=flow: E @ jnp.append(y, u)), 5e-3
        )


@pytest.mark.parametrize("zero", [0.0, 273.15, -40.0])
def test_an_equilibrium_is_found_in_float32_wherever_a_scale_has_its_zero(zero, random):
    loss, inlet, wanted = random.uniform([0.05, 80, 40], [0.1, 95, 60])

    def pipe(y, u, t):
        return -8 * u * jnp.diff(y - zero, prepend=inlet)[:4] - loss * (y - zero - 15)

    def chain(y, u, t):  # The last cell is a sensor's lag, in which nothing is nonlinear.
        return jnp.append(pipe(y[:4], u, t), 0.7 * (y[3] - y[4]))

    with jax.enable_x64(False):
        start = np.full(5, 70 + zero)
        cost = Quadratic(100.0, target=[wanted + zero], output=np.eye(5)[4])
        model = jaxpod.general_model(None, chain, 1, like=start)
        rest = Problem(model, start, 60.0, 20, Interval(0.01, 1), cost, infinite=True)._equilibrium
    kept = ((wanted - 15) / (inlet - 15)) ** 0.25
    assert rest.control[0] == approx(loss * kept / (1 - kept) / 8, 1e-3)


@pytest.mark.parametrize("rate", [1e2, 5e3, 1e6])
def test_an_unstable_loop_has_no_margins_or_blames_float32_at_any_sampling_rate(rate):
    with (
        jax.enable_x64(False),
        pytest.warns(TrustWarning, match="unstable|lost in float32") as said,
    ):
        model = linear_model([[0, 1], [-1, 0.2]], [0, 1])
        problem = Problem(model, [0.1, 0], 100 / rate, 100, Interval(-50, 50), infinite=True)
        found = margins(problem, lambda y, t: -0.1 * y[1:])
    assert not found.is_stable or "float32" in str(said[0].message)
    if found.is_stable:  # Follow the remedy.
        model = linear_model([[0, 1], [-1, 0.2]], [0, 1])
        problem = Problem(model, [0.1, 0], 100 / rate, 100, Interval(-50, 50), infinite=True)
        with pytest.warns(TrustWarning, match="unstable"):
            assert not margins(problem, lambda y, t: -0.1 * y[1:]).is_stable


@pytest.mark.parametrize("box", [(0, 5), (-2, 0)])
def test_margins_on_a_bound_are_doubted(box):
    model = linear_model([[-1.0]], [1.0])
    problem = Problem(model, 1.0, 4.0, 20, Interval(*box), Quadratic(0.1), infinite=True)
    with pytest.warns(TrustWarning, match="rests on a bound"):
        margins(problem, lqr(problem, clip=True))


def test_python_control_linearises_a_law_in_float32():
    with jax.enable_x64(False):
        law = jaxpod.load(ROOT / "tests" / "data" / "format3.npz").controller
        at = np.array([0.003, -0.001])
        before = np.asarray(law._law.first_previous)
        found = control.linearize(jaxpod.as_iosystem(law), 0, at).D.ravel()
        assert found == approx(jax.jacfwd(law)(jnp.asarray(at), 0.0, before).ravel(), 1e-3)
        assert found.all()
