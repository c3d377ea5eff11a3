"""Limits, targets and functions count as the user wrote them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, approx

import jaxpod
from jaxpod import Interval, Limits, Problem, Quadratic, linear_model, simulate

RAMP = linear_model([[0.0]], [1.0])


@pytest.mark.parametrize("x64", [False, True])
def test_a_limit_holds_at_the_very_time_that_it_names(x64, random):
    for horizon in (0.7, 1.0, 3.0, 24.0, *random.uniform(0.1, 9, 4).round(1)):
        times = [horizon, horizon * 3 / 10] if horizon.is_integer() else [horizon]
        for when in times:
            limits = Limits(upper=0.0, output=lambda y, u, t, s=when: jnp.where(t == s, y[0], -1.0))
            with jax.enable_x64(x64):
                problem = Problem(RAMP, 0.0, horizon, 10, Interval(-1, 1), limits=limits)
                assert simulate(problem, 1.0).excess == approx(when, 1e-5)


@pytest.mark.parametrize("output", [lambda y, u, t: y * jnp.cos(t), lambda y, u, t: y + (t > 1)])
def test_with_no_end_a_limit_may_not_depend_on_time(output):
    with pytest.raises(ValueError, match="nor may the limits"):
        Problem(RAMP, 0.0, 2.0, 10, Interval(-1, 1), infinite=True, limits=Limits(-5, 5, output))


def test_a_law_says_that_it_does_not_read_another_target_of_the_problem():
    law = jaxpod.load(ROOT / "tests" / "data" / "format3.npz").controller
    own, model = (
        np.asarray(law._law.point[:1]),
        linear_model(-np.eye(law._law.size), np.ones(law._law.size)),
    )
    cost = Quadratic(0.1, target=own, output=np.eye(len(own), law._law.size))
    problem = Problem(model, 0.0, 5 * float(law._law.dt), 5, Interval(-1, 1), cost)
    simulate(problem, law)
    other = dataclasses.replace(problem, cost=dataclasses.replace(cost, target=own + 0.05))
    with pytest.warns(jaxpod.TrustWarning, match="aimed at another target"):
        simulate(other, law)
    simulate(other, law.aim(own + 0.05))  # the remedy


def test_a_signal_of_targets_may_be_shaped_as_the_state(random):
    like = {"level": np.zeros((2, 2)), "speed": 0.0}
    model = jaxpod.general_model(
        None, lambda y, u, t: jax.tree.map(lambda x: u[0] - x, y), 1, like=like
    )
    problem = Problem(model, like, 1.0, 4, Interval(-1, 1))
    signal = {"level": random.normal(size=(5, 2, 2)), "speed": random.normal(size=5)}
    flat = np.c_[signal["level"].reshape(5, 4), signal["speed"]]
    costs = [simulate(problem, 0.5, targets=each).cost for each in (signal, flat)]
    assert costs[0] == approx(costs[1]) and costs[0] != approx(simulate(problem, 0.5).cost)


@pytest.mark.parametrize("power", [3.0, 2.5, 1 + 0.5j])
def test_f_may_raise_a_complex_number_to_any_power(power):
    model = jaxpod.semilinear_model([[0.0]], [0.0], lambda y: jnp.real((y + 0.5j) ** power))
    run = simulate(Problem(model, 0.3, 1e-4, 1, Interval(-1, 1)), 0.0)
    assert (run.states[1, 0] - 0.3) / 1e-4 == approx(np.real((0.3 + 0.5j) ** power), 1e-3)
