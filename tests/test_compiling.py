"""What we ask of XLA: its options, and sums at sizes where jaxlib 0.10.2 gets them wrong."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import python

import jaxpod
from jaxpod._base import compiling


@pytest.mark.parametrize("option", compiling.HASTE.items(), ids=str)
def test_jax_knows_the_option(option):
    if "fusion_emitters" in option[0] and jax.__version_info__ >= (0, 11):
        pytest.skip("Later releases have dropped it, and `compiled` then leaves it out.")
    assert jax.jit(jnp.negative, compiler_options=dict([option]))(1.0) == -1


@pytest.mark.parametrize("dtype, rows", [(np.float32, 32_769), (np.float64, 16_385)])
def test_a_sum_after_a_product_is_right(dtype, rows, random):
    points, matrix = (random.standard_normal((n, 3)).astype(dtype) for n in (rows, 3))
    squares = jax.jit(jax.vmap(lambda x: jnp.sum((matrix @ x) ** 2)))
    np.testing.assert_allclose(squares(points), np.sum((points @ matrix.T) ** 2, 1), atol=1e-3)


def test_mapped_values_are_those_taken_one_at_a_time(problem, controller, random):
    states = problem.initial * random.uniform(0.8, 1.2, (20_000, 1))
    values = jax.vmap(controller.value, (0, None))(states, 0.0)
    np.testing.assert_allclose(values[::500], [controller.value(y, 0.0) for y in states[::500]])


@pytest.mark.long
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="It needs to pin a process.")
def test_a_process_with_one_core_optimises_several_inputs():
    code = (
        "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); import jaxpod\n"
        "model = jaxpod.linear_model([[-1, 0], [1, -1]], [[1, 0], [0, 1]])\n"
        "problem = jaxpod.Problem(model, 1.0, 1.0, 5, jaxpod.Interval(-1, 1))\n"
        "print(jaxpod.open_loop(problem).cost < jaxpod.simulate(problem, 0.0).cost)"
    )
    assert python("-c", code).strip() == "True"


def test_the_faulty_release_warns_on_import():
    code = (
        "import warnings, jax, jaxlib; jaxlib.__version__ = '0.10.2'\n"
        "with warnings.catch_warnings(record=True) as caught: import jaxpod\n"
        "print([str(each.message) for each in caught])"
    )
    assert "miscompiles" in python("-c", code)


@pytest.mark.long
def test_a_process_can_change_its_precision_between_solves():
    model = jaxpod.semilinear_model(np.eye(6, k=1) - np.eye(6), np.ones(6), jnp.sin)
    costs = []
    for x64 in False, True:
        with jax.enable_x64(x64):
            problem = jaxpod.Problem(model, 1.0, 1.0, 4, jaxpod.Interval(-1, 1))
            costs.append(jaxpod.solve(problem, jaxpod.Tube(rank=1)).report.achieved_cost)
    assert costs[0] == pytest.approx(costs[1], rel=1e-3)
