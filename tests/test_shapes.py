"""States that are pytrees of real and complex arrays, against the same models written flat."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import approx, scipy_cost
from hypothesis import given
from hypothesis import strategies as st

import jaxpod
from jaxpod import Cost, Interval, Limits, Problem, Quadratic, Region, simulate


class Cavity(NamedTuple):
    wave: jax.Array  # complex, shape (1, 1)
    heat: jax.Array  # a scalar


LIKE = Cavity(np.zeros((1, 1), complex), 0.0)
START = Cavity(np.array([[0.5 + 0.2j]]), 0.1)


def rate(y, u, t):
    return Cavity((0.2 + 1j * (1 + y.heat)) * y.wave + u[0], jnp.sum(abs(y.wave) ** 2) - 2 * y.heat)


def flat_rate(y, u, t):
    a, b, heat = y
    return np.array(
        [0.2 * a - (1 + heat) * b + u[0], 0.2 * b + (1 + heat) * a, a * a + b * b - 2 * heat]
    )


def cavity(cost=None, gain=1.0, **fields):
    model = jaxpod.general_model(None, lambda y, u, t: rate(y, gain * u, t), 1, like=LIKE)
    return Problem(model, START, 2.0, 8, Interval(-1, 1), cost or Quadratic(0.1), **fields)


def draw(count, random):
    a, b, heat = random.uniform(-0.5, 0.5, (3, count))
    return Cavity((a + 1j * b)[:, None, None], heat)


@given(
    st.lists(
        st.tuples(st.lists(st.integers(1, 3), max_size=3), st.booleans()), min_size=1, max_size=3
    )
)
def test_states_of_any_shape_come_back_as_they_were(leaves):
    def tree(*leading):
        random = np.random.default_rng(0)
        return {
            f"part{i}": random.normal(size=(*leading, *shape)) * (1 + 2j if is_complex else 1)
            for i, (shape, is_complex) in enumerate(leaves)
        }

    model = jaxpod.sampled_model(lambda y, u: y, inputs=1, dt=1.0, like=tree())
    for leading in (), (1,), (model.size,), (2, 3):
        flat = model.flatten(states := tree(*leading))
        assert flat.size == np.prod(leading) * model.size
        jax.tree.map(np.testing.assert_array_equal, model.unflatten(flat), states)


def test_a_run_with_every_function_shaped_agrees_with_scipy():
    cost = Cost(lambda y, u, t: jnp.sum(y.wave.imag**2) + y.heat + u @ u, lambda y: 3 * y.heat)
    problem = cavity(cost, limits=Limits(upper=0.1, output=lambda y, u, t: y.heat))
    run = simulate(problem, lambda y, t: -y.wave.real[0], disturbance=Cavity(LIKE.wave, 0.0))
    assert isinstance(run.shaped, Cavity) and run.shaped.wave.shape == (9, 1, 1)
    np.testing.assert_allclose(run.controls[:, 0], -run.shaped.wave[:-1, 0, 0].real)
    total = scipy_cost(
        flat_rate, lambda y, u, t: y[1] ** 2 + y[2] + u @ u, [0.5, 0.2, 0.1], run.controls, 0.25
    )
    assert run.cost == approx(total + 3 * run.shaped.heat[-1], 1e-4)
    assert run.excess == approx(run.shaped.heat[1:].max() - 0.1)

    by_leaf = dataclasses.replace(problem, limits=Limits(upper=Cavity(np.inf, 0.1)))
    assert simulate(by_leaf, run.controls).excess == approx(run.excess)


def test_one_number_is_the_value_of_every_entry():
    model = cavity().model
    for given_as, flat in (2.0, [2, 0, 2]), (Cavity(1j, 3), [0, 1, 3]):
        np.testing.assert_array_equal(Problem(model, given_as, 1, 1, Interval(0, 1)).initial, flat)


def test_weights_and_targets_are_shaped():
    weight, target = Cavity(2.0, 5.0), Cavity(np.array([[1j]]), 3.0)
    model = jaxpod.sampled_model(lambda y, u: y, inputs=1, dt=1.0, weight=weight, like=LIKE)
    for each in target, lambda t: target:
        problem = Problem(model, START, 1.0, 1, Interval(-1, 1), Quadratic(target=each))
        assert simulate(problem, 0.0).cost == approx(2 * (0.5**2 + 0.8**2) + 5 * 2.9**2)


@pytest.mark.long
def test_a_law_with_parameters_takes_shaped_states_and_is_saved(random, tmp_path):
    def make(p):
        return cavity(Cost(lambda y, u, t: jnp.sum(abs(y.wave) ** 2) + 0.1 * u @ u), p[0])

    method = Region(draw(128, random), parameters=[[0.8], [1.0], [1.2]], goal=0.003)
    law = jaxpod.solve(make, method).at([1.1])
    assert jaxpod.assess(make([1.1]), law, draw(4, random)).gap < 0.005
    jaxpod.save(law, tmp_path / "law.npz")
    for each in law, jaxpod.load(tmp_path / "law.npz"):
        assert each(START, 0.3) == law([0.5, 0.2, 0.1], 0.3) and each.value(START, 0.3) > 0
        assert jax.vmap(each, (0, None))(draw(5, random), 0.0).shape == (5, 1)
        with pytest.raises(ValueError, match=r"\.wave: complex of shape \(1, 1\)"):
            each({"wave": START.wave, "heat": 0.1}, 0.3)


@pytest.mark.parametrize("size", [40, 600])
def test_the_stiff_part_is_found(size):
    def f(y, u, t):
        return size**2 * (jnp.roll(y, 1) - 2 * y + jnp.roll(y, -1)) / 50 - y**3 + u[0]

    found = jaxpod.general_model(None, f, 1, like=np.zeros(size))
    A = found.matrices()["A"]
    assert scipy.sparse.issparse(A) == (size > 512)
    given = jaxpod.semilinear_model(A, np.ones(size), lambda y: -(y**3))
    start = np.sin(2 * np.pi * np.arange(size) / size)
    np.testing.assert_allclose(A @ start - start**3, f(start, [0], 0), atol=1e-8)
    runs = [simulate(Problem(each, start, 1.0, 5, Interval(-1, 1)), 0.5) for each in (found, given)]
    np.testing.assert_allclose(runs[0].states, runs[1].states, atol=1e-8)


@pytest.mark.parametrize(
    "mistake, cause",
    [
        (lambda: jaxpod.general_model(None, rate, 1), "example of the state"),
        (lambda: jaxpod.general_model(np.eye(2), rate, 1, like=LIKE), "holds 3 real numbers"),
        (lambda: jaxpod.general_model(None, rate, 1, like={"a": "b"}), "real or complex"),
        (lambda: jaxpod.general_model(None, lambda y, u, t: y.wave, 1, like=LIKE), "f returns"),
        (lambda: simulate(cavity(), 0.0, Cavity(np.zeros(2), 0.0)), r"initial holds .*\(2,\)"),
        (lambda: simulate(cavity(), 0.0, Cavity(START.wave, 1j)), "heat is complex"),
        (lambda: simulate(cavity(), 0.0, Cavity(START.wave, np.nan)), "NaN"),
        (lambda: jaxpod.solve(cavity(), Region([START, START])), "but needs"),
        (lambda: Problem(jaxpod.linear_model([[1]], [1]), {"y": 1}, 1, 1, Interval(0, 1)), "like"),
    ],
)
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(ValueError, match=cause):
        mistake()
