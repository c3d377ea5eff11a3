"""Sizes at which jaxlib 0.10.2, left alone, gives wrong sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpod
from jaxpod._base import faulty_jaxlib
from jaxpod._base.compiling import compiled


@pytest.mark.parametrize("dtype, rows", [(np.float32, 32_769), (np.float64, 16_385)])
def test_a_sum_after_a_product_is_right(dtype, rows, random):
    points, matrix = (random.standard_normal((n, 3)).astype(dtype) for n in (rows, 3))
    squares = compiled()(jax.vmap(lambda x: jnp.sum((matrix @ x) ** 2)))
    np.testing.assert_allclose(squares(points), np.sum((points @ matrix.T) ** 2, 1), atol=1e-3)


@pytest.mark.skipif(not faulty_jaxlib.IS_INSTALLED, reason="This jaxlib is sound.")
def test_a_large_sweep_under_a_transformation_warns(problem):
    controller = jaxpod.solve(problem, jaxpod.Tube(nodes=10))
    with pytest.warns(jaxpod.TrustWarning, match="XLA_FLAGS"):
        jax.eval_shape(jaxpod.retune, controller, problem)
