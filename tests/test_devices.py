"""A GPU's path, lowered and run, and sharding over devices and processes."""

import functools
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import device_worker
import jax
import numpy as np
import pytest
from helpers import ROOT, python

from jaxpod._base.devices import MESH, as_accelerator, using
from jaxpod._iteration.trust_region import stage

WORKER = ROOT / "tests" / "device_worker.py"


@pytest.mark.parametrize("x64", ["0", "1"])
@pytest.mark.long
def test_every_stage_lowers_for_cuda(x64):
    modules = python(WORKER, "export", JAX_ENABLE_X64=x64).split("\0")[:-1]
    assert len(modules) == 13
    for module in modules:
        assert "callback" not in module and "lapack" not in module
        assert ("f64" in module) == (x64 == "1")
        products = re.findall(r"stablehlo\.dot_general.*", module)
        assert all("HIGHEST" in product for product in products)
        assert max(map(len, module.splitlines())) < 200_000, "A large constant was captured."


@pytest.mark.long
def test_a_stage_of_rounds_needs_nothing_from_the_host():
    iteration, closed, training, none = jax.device_put(device_worker.first_stage())
    four = jax.device_put(np.int32(4))
    with jax.transfer_guard("disallow"):
        first = stage(iteration, closed, training, none)
        later, again = (stage(iteration, closed, first, four) for _ in range(2))
    assert later.best.costs.mean() < first.best.costs.mean()
    jax.tree.map(np.testing.assert_array_equal, later, again)


def numbers(output):
    return np.array(output.splitlines()[-1].split(), float)


@functools.cache
def on_one_cpu(name):
    return device_worker.numbers(name)


@pytest.mark.long
@pytest.mark.parametrize("name", device_worker.PROBLEMS)
def test_an_accelerators_path_gives_the_cpus_answers(name):
    with as_accelerator():
        found = device_worker.numbers(name)
    np.testing.assert_allclose(found, on_one_cpu(name), rtol=5e-3)


@pytest.mark.long
def test_four_devices_match_one_inside_set_mesh():
    output = python(WORKER, "solve", "tube", JAX_ENABLE_X64="1", JAX_NUM_CPU_DEVICES="4")
    np.testing.assert_allclose(numbers(output), on_one_cpu("tube"), rtol=1e-6)


def test_the_mesh_of_set_mesh_is_taken():
    with jax.set_mesh(jax.make_mesh((1,), ("any",))), using(None):
        assert MESH.get().size == 1 and jax.sharding.get_abstract_mesh().empty


@pytest.mark.long
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="Two processes would share one GPU.")
def test_two_processes_match_one_and_stay_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with ThreadPoolExecutor() as pool:
        outputs = pool.map(
            lambda i: python(WORKER, "solve", "loop,large", port, i, JAX_ENABLE_X64="1"), (0, 1)
        )
    for output in outputs:  # Sums are taken in another order, and training amplifies that.
        np.testing.assert_allclose(numbers(output), on_one_cpu("loop") + on_one_cpu("large"), 5e-4)
