"""What test_devices runs in fresh processes, whose devices and precision it can choose."""

import contextlib
import functools
import ipaddress
import os
import runpy
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.export
import numpy as np
import psutil
from helpers import optimised

import jaxpod
from jaxpod._base.devices import as_accelerator
from jaxpod._iteration import trust_region
from jaxpod._iteration.exploration import Exploration
from jaxpod._methods.grid import design
from jaxpod._methods.tube import method as tube

FIXTURE = Path(__file__).parent / "data" / "format3.npz"
PROBLEMS = runpy.run_path(str(Path(__file__).parent.parent / "scripts" / "gpu.py"))["PROBLEMS"]


def stages():
    for name in "local-actuator", "allen-cahn", "plume":
        problem = jaxpod.cases.problem(name)
        snapshots = np.zeros((12, problem.model.size))
        yield lambda p: jaxpod.simulate(p, 0.0).cost, problem
        yield lambda y, m: jaxpod.pod(y, 4, m).modes, snapshots, problem.model
        if problem.model._is_sparse:  # Its law is designed on a small dense model.
            continue
        shapes = jax.eval_shape(
            functools.partial(design, *caught(tube, "design", problem, jaxpod.Tube()))
        )[0]
        controller = jaxpod.Controller(jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes))
        yield lambda c, p: jaxpod.retune(c, p)._law.ahead.table, controller, problem
        yield lambda c, y: c(y, 0.5), controller, problem.initial
    loop = jaxpod.load(FIXTURE)
    yield lambda loop, r: loop.step(loop.start(), r), loop, np.zeros(1)
    yield lambda c, y: c.aim(y[0]).value(y, 0.5), loop.controller, np.zeros(2)
    settings, *others = first_stage()
    yield trust_region.stage, settings._replace(exploration=Exploration()), *others


def caught(module, name, problem, method):
    """The arguments with which a solve first calls a function."""
    stopped = mock.patch.object(module, name, side_effect=InterruptedError)
    with stopped as function, contextlib.suppress(InterruptedError):
        jaxpod.solve(problem, method)
    return function.call_args.args


def first_stage():
    return caught(trust_region, "stage", small(), jaxpod.Region(np.eye(2)))


def export():
    with as_accelerator():
        for function, *arguments in stages():
            exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
            print(exported.mlir_module(), end="\0")


def small():
    model = jaxpod.linear_model([[0.2, 1], [-1, 0]], [0, 1])
    return jaxpod.Problem(
        model, [1.0, 0.5], 3.0, 15, jaxpod.Interval(-0.5, 0.5), jaxpod.Quadratic(0.1)
    )


def numbers(names, mesh=None):
    return [number for name in names.split(",") for number in PROBLEMS[name](mesh)]


def join(port, process):
    """Both the coordinator and gloo listen on every interface, or the host's, unless told."""
    from jax._src.lib import _jax

    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        2,
        int(process),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    jax.devices()
    check_loopback()


def check_loopback():
    hosts = [ipaddress.ip_address(each.laddr.ip) for each in psutil.Process().net_connections()]
    assert hosts and all((getattr(h, "ipv4_mapped", None) or h).is_loopback for h in hosts), hosts


def solve(names, *cluster):
    if cluster:
        join(*cluster)
    assert jax.device_count() > 1
    mesh = jax.make_mesh((jax.device_count(),), ("any",))
    with contextlib.nullcontext() if cluster else jax.set_mesh(mesh):
        print(*numbers(names, mesh))
    if cluster:
        check_loopback()


if __name__ == "__main__":
    with optimised(0):  # as in the tests that it is compared with
        {"export": export, "solve": solve}[sys.argv[1]](*sys.argv[2:])
