import jax
import matplotlib
import numpy as np
import pytest
from hypothesis import settings

import jaxpod

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")
settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def problem():
    return jaxpod.cases.problem("local-actuator")


@pytest.fixture(scope="session")
def controller(problem):
    return jaxpod.solve(problem)


@pytest.fixture
def random():
    return np.random.default_rng(0)
