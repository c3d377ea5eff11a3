import dataclasses

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxpod
from jaxpod import Finite, Interval, Quadratic, Tube, advection_diffusion, linear_model, solve

EYE, ONES = np.eye(2), np.ones(2)
BASE = jaxpod.Problem(linear_model(-EYE, ONES), ONES, 1.0, 4, Interval(-1, 1))


def changed(**changes):
    return dataclasses.replace(BASE, **changes)


MISTAKES = {
    "must be a square matrix": lambda: linear_model(np.ones((2, 3)), ONES),
    "needs 2 rows": lambda: linear_model(EYE, np.ones(3)),
    "A contains NaN": lambda: linear_model(scipy.sparse.csr_array(np.nan * EYE), ONES),
    "B is complex": lambda: linear_model(EYE, 1j * ONES),
    "mass matrix is singular": lambda: linear_model(EYE, ONES, np.ones((2, 2))),
    "weight is not symmetric": lambda: linear_model(EYE, ONES, weight=[[1, 0.5], [0, 1]]),
    "negative eigenvalue": lambda: linear_model(EYE, ONES, weight=[[1, 2], [2, 1]]),
    "cannot trace f": lambda: jaxpod.semilinear_model(EYE, ONES, np.sin),
    "f must return": lambda: jaxpod.semilinear_model(EYE, ONES, lambda y: y[:1]),
    "does not divide": lambda: advection_diffusion((0, 1), 0.3, 1),
    "Unknown boundary": lambda: advection_diffusion((0, 1), 0.1, 1, boundary="robin"),
    "diffusion must not be negative": lambda: advection_diffusion((0, 1), 0.1, -1),
    "reversed": lambda: Interval(1, -1),
    "bound contains NaN": lambda: Interval(0, np.nan),
    "empty": lambda: Finite([]),
    "control_weight must not be negative": lambda: Quadratic(-1),
    "terminal_weight must not be negative": lambda: Quadratic(1, -1),
    "initial has shape": lambda: changed(initial=np.ones(3)),
    "horizon must be positive": lambda: changed(horizon=0),
    "steps must be a whole number": lambda: changed(steps=2.5),
    "target has shape": lambda: changed(cost=Quadratic(target=np.ones((4, 2)))),
    "a bound has shape": lambda: changed(controls=Interval([0, 0], [1, 1])),
    "rank must be": lambda: Tube(rank=7),
    "Unknown energy": lambda: jaxpod.AllaFalcone(energy="cubed"),
    "stride = 3 must divide": lambda: solve(BASE, jaxpod.AllaFalcone(stride=3)),
    "windows must rise": lambda: solve(BASE, jaxpod.AllaFalcone(windows=[0, 0.5])),
    "method must be": lambda: solve(BASE, "tube"),
    "needs about .* GB": lambda: solve(BASE, Tube(nodes=10**6)),
    "cannot run under jit": lambda: jax.jit(solve)(BASE),
    "Unknown case": lambda: jaxpod.cases.problem("heat"),
    "controls has shape": lambda: jaxpod.simulate(BASE, np.ones(3)),
    "controller returned NaN": lambda: jaxpod.simulate(BASE, lambda y, t: np.nan),
    "does not exist": lambda: jaxpod.load("no such file"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


def test_asymmetry_at_round_off_is_accepted():
    weight = linear_model(EYE, ONES, weight=[[2, 1 + 1e-12], [1, 2]]).matrices()["weight"]
    assert (weight == weight.T).all()


def test_a_blow_up_is_reported_with_its_time():
    model = jaxpod.semilinear_model([[0]], [0.01], lambda y: y**2)  # From 1, it blows up at t = 1.
    with pytest.raises(ValueError, match=r"blew up at t = 1\.[0-2]"):
        solve(jaxpod.Problem(model, 1.0, 2.0, 20, Interval(-1, 1)))


def test_a_controller_checks_what_it_is_given(problem, controller):
    with pytest.raises(ValueError, match=r"needs shape \(49,\)"):
        controller(ONES, 0.0)
    with pytest.raises(ValueError, match="NaN"):
        controller(np.nan * problem.initial, 0.0)
    with pytest.raises(ValueError, match="Use solve"):
        jaxpod.retune(controller, BASE)
