"""A delay for each input, against a Riccati equation that SciPy solves."""

import jax
import numpy as np
import pytest
import scipy.linalg
from helpers import approx
from in_c import Exported, needs_compiler

import jaxpod
from jaxpod import Interval, Limits, Problem, Quadratic, Region, Sensors, simulate, solve

DT, STEPS, PRICE = 0.25, 16, 0.1
A, B = np.array([[1.05, DT], [-DT / 2, 1]]), DT * np.array([[0.3, 0], [0.2, 1]])
STARTS = np.random.default_rng(0).uniform(-1, 1, (264, 2))


def sampled(delay, bound=20.0, **settings):
    model, controls = jaxpod.sampled_model((A, B), dt=DT), Interval(-bound, bound)
    return Problem(
        model, [1, 0], STEPS * DT, STEPS, controls, Quadratic(PRICE), delay=delay, **settings
    )


def riccati(delays):
    """The value in y, and the closed loop's step, with a chain of registers for each input."""
    size = 2 + sum(delays)
    F, acting = scipy.linalg.block_diag(A, np.zeros((size - 2, size))), np.zeros((2, size + 2))
    first = 2
    for i, delay in enumerate(delays):
        chain = [*range(first, first + delay), size + i]
        acting[i, chain[0]], first = 1, first + delay
        F[chain[:-1], chain[1:]] = 1
    F[:2] += B @ acting
    W = DT * (np.diag(np.arange(size + 2) < 2) + PRICE * acting.T @ acting)
    F, G, R, N = F[:, :size], F[:, size:], W[size:, size:], W[:size, size:]
    P = scipy.linalg.solve_discrete_are(F, G, W[:size, :size], R, s=N)
    return P[:2, :2], F - G @ np.linalg.solve(R + G.T @ P @ G, G.T @ P @ F + N.T)


@pytest.mark.parametrize("delays", [[0, 2], np.array([2, 1])], ids=str)
def test_lqr_and_the_optimiser_have_the_riccati_cost(delays):
    problem, least = sampled(delays, infinite=True), riccati(delays)[0][0, 0]
    assert simulate(problem, jaxpod.lqr(problem)).cost == approx(least, 1e-8)
    assert jaxpod.open_loop(problem).cost == approx(least, 1e-6)


def test_equal_delays_are_one_delay():
    law = jaxpod.lqr(sampled(2))
    assert simulate(sampled([2, 2]), law).cost == simulate(sampled(2), law).cost
    with pytest.raises(ValueError, match=r"delay of 2 step\(s\), but the problem has 0, 2"):
        simulate(sampled([0, 2]), law)


@pytest.mark.parametrize("delay", [[1], [1, 2, 3], [1, -1], [0, 1.5], [[0, 1], 2], [0, 101], "12"])
def test_bad_delays_are_refused(delay):
    with pytest.raises(ValueError, match="delay"):
        sampled(delay)


@pytest.mark.long
@needs_compiler
def test_a_loop_has_the_riccati_cost_and_poles_and_is_the_same_saved_and_in_c(tmp_path):
    problem, (P, closed) = sampled([0, 2], infinite=True), riccati([0, 2])
    loop = solve(problem, Region(STARTS[8:]), sensors=Sensors(np.eye(2), 1e-4, delay=1))
    costs = jax.vmap(lambda y: simulate(problem, loop.controller, y).cost)(STARTS[:8])
    assert costs == approx(np.sum(STARTS[:8] @ P * STARTS[:8], axis=1), 2e-3)
    slowest = np.log(abs(np.linalg.eigvals(closed)).max()) / DT
    assert loop.report.slowest_rate == approx(slowest, 0.01)

    jaxpod.save(loop, tmp_path / "loop.npz")
    run = simulate(problem, jaxpod.load(tmp_path / "loop.npz"))
    # From its second step the filter knows the state, if it knows which controls have acted.
    np.testing.assert_allclose(run.estimates[2:], run.states[2:-1], atol=1e-3)
    np.testing.assert_allclose(Exported(loop, tmp_path).run(run.readings), run.controls, atol=1e-8)


@pytest.mark.long
def test_bounds_and_a_limit_are_kept_through_unequal_delays():
    problem = sampled([2, 1], 1.5, limits=Limits(-0.25, 0.25, [0, 1]))
    starts = STARTS * [1, 0.1]
    verdict = jaxpod.assess(problem, solve(problem, Region(starts[8:])), starts[:8])
    assert verdict.gap < 2e-3 and verdict.excess.max() < 1e-3
    free = jaxpod.lqr(problem, clip=True)
    assert max(simulate(problem, free, y).excess for y in starts[:8]) > 0.1
