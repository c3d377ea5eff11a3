"""A sparse model's factors: made once, and gone with the model."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import approx

import jaxpod
from jaxpod._operators import matrices, superlu


class Factors:
    """SciPy's own cannot be referred to weakly."""

    def __init__(self, matrix):
        factors = matrices.lu(matrix)
        self.nnz, self.solve = factors.nnz, factors.solve


@pytest.fixture
def made(monkeypatch):
    """A weak reference to each factorisation for a solve."""
    references = []

    def lu(matrix):
        references.append(weakref.ref(factors := Factors(matrix)))
        return factors

    monkeypatch.setattr(superlu, "lu", lu)
    return references


def alive(references):
    gc.collect()
    return sum(each() is not None for each in references)


def rod(diffusion):
    model = jaxpod.advection_diffusion((0, 1), 1 / 600, diffusion)
    return jaxpod.Problem(model, np.sin(np.pi * model.nodes), 1.0, 10, jaxpod.Interval(-1, 1))


def cost(diffusion):
    return jaxpod.simulate(rod(diffusion), 0.0).cost


def exact(diffusion):
    rate = 2 * np.pi**2 * diffusion
    return -jnp.expm1(-rate) / rate / 2


def test_a_model_is_factorised_once_and_takes_its_factors_with_it(made):
    problem = rod(0.1)
    jaxpod.simulate(problem, 0.0)
    count = len(made)
    jaxpod.simulate(problem, 0.3)
    assert len(made) == alive(made) == count > 0
    del problem
    assert alive(made) == 0


def test_a_sweep_factorises_each_matrix_once(made):
    diffusions = jnp.linspace(0.05, 0.12, 8)
    assert jax.vmap(cost)(diffusions) == approx(exact(diffusions), rel=1e-3)
    assert len(made) == 32 and alive(made) == 0


def test_a_compiled_gradient_factorises_once_for_each_new_model(made):
    slope = jax.jit(jax.grad(cost))
    for count, diffusion in (4, 0.1), (8, 0.1 + 1e-13), (12, 0.07), (12, 0.1):
        assert slope(float(diffusion)) == approx(jax.grad(exact)(diffusion), rel=2e-3)
        assert len(made) == count
    del slope
    assert alive(made) == 0


def test_a_saddle_point_matrix_is_solved_and_a_singular_one_is_not_finite():
    saddle = scipy.sparse.csr_array([[2.0, 0, 1], [0, 3, 1], [1, 1, 0]])
    matrix, right = matrices.on_pattern([(1.0, saddle)], saddle), jnp.array([1.0, 2, 3])
    assert saddle @ np.asarray(superlu.SuperLU(matrix) @ right) == approx(right)
    zero = matrices.Sparse(0 * matrix.values, matrix.columns)
    assert np.isnan(superlu.SuperLU(zero) @ right).all()
