"""The part of a filter's noise that is its model's own error, and so vanishes at rest."""

import jax
import numpy as np
import pytest
from helpers import ROOT
from in_c import Exported, needs_compiler

import jaxpod
from jaxpod._base.tree import updated
from jaxpod._methods.region.finishing.filter import _pooled


def rod(steps=20):
    """An unstable rod, of whose nine unknowns the saved loop knows only two modes."""
    A = 10 * (np.eye(9, k=1) + np.eye(9, k=-1)) - 18.4 * np.eye(9)
    model = jaxpod.semilinear_model(A, np.eye(9)[2] + np.eye(9)[3], lambda y: -(y**3))
    return jaxpod.Problem(model, 0.8, steps / 5, steps, jaxpod.Interval(-5, 5), infinite=True)


@pytest.fixture(scope="module")
def saved():
    return jaxpod.load(ROOT / "tests" / "data" / "format4.npz")


def test_the_pooled_rows_give_back_each_noise(random):
    errors, others = random.normal(size=(9, 4)), random.normal(size=(2, 4)) * [1e3, 1, 1, 1e-3]
    root, shares = _pooled(errors, others)
    np.testing.assert_allclose((shares * root.T) @ root, errors.T @ errors, atol=1e-7)
    np.testing.assert_allclose(((1 - shares) * root.T) @ root, others.T @ others, atol=1e-7)


@pytest.mark.long
def test_the_actuator_is_calmer_at_rest_and_the_loop_cheaper(saved):
    constant = updated(saved, _filter=updated(saved._filter, fading=None))
    problem = rod(60)

    def measured(loop):
        runs = jax.vmap(lambda seed: jaxpod.simulate(problem, loop, seed=seed))(np.arange(16))
        return np.std(runs.controls[:, -20:]), runs.cost.mean()

    (noise, cost), (other_noise, other_cost) = measured(saved), measured(constant)
    assert noise < other_noise and cost < other_cost


@needs_compiler
def test_c_agrees_with_python_from_far_out_to_rest(saved, tmp_path):
    readings = np.array(jaxpod.simulate(rod(), saved, np.full(9, 2.0)).readings)
    readings[3:6] = np.nan
    expected = jax.lax.scan(saved.step, saved.start(), readings)[1]
    np.testing.assert_allclose(Exported(saved, tmp_path).run(readings), expected, atol=1e-7)
