"""What test_devices runs in fresh processes, whose devices and precision it can choose."""

import functools
import ipaddress
import os
import sys

import jax
import jax.export
import numpy as np
import psutil

import jaxpod
from jaxpod._methods.law import design
from jaxpod._problem.plant import discretise
from jaxpod._reduction.frames import blank_frames
from jaxpod._reduction.pod import draw_sketch, sketched_pod
from jaxpod.hjb._value import Layout


def export():
    for name in "local-actuator", "allen-cahn", "plume":
        problem = jaxpod.cases.problem(name)
        plant, size = discretise(problem), problem.model.size
        frames = blank_frames(2, 12, size, problem.steps, problem.model.inputs)
        shapes = design.eval_shape(plant, frames, None, Layout(12, (9, 9, 9)), 7, None)
        controller = jaxpod.Controller(jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes))
        snapshots, mixing = np.zeros((5, 8, size)), draw_sketch((5, 8, size), 4, 0)
        stages = [
            (lambda p: jaxpod.simulate(p, 0.0).cost, problem),
            (lambda y, m: jaxpod.pod(y, 4, m).modes, snapshots[0], problem.model),
            (lambda y, w, r: sketched_pod(y, 0, 4, w, r, 4).modes, snapshots, plant.inner, mixing),
            (lambda c, p: jaxpod.retune(c, p)._law.ahead.table, controller, problem),
            (lambda c, y: c(y, 0.5), controller, problem.initial),
        ]
        for function, *arguments in stages:
            exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
            print(exported.mlir_module(), end="\0")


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


def solve(*cluster):
    if cluster:
        join(*cluster)
    assert jax.device_count() > 1
    problem = jaxpod.cases.problem("local-actuator")
    controller = jaxpod.solve(problem, mesh=jax.make_mesh((jax.device_count(),), ("any",)))
    if cluster:
        check_loopback()
    print(controller.report.achieved_cost, *np.asarray(controller(1.3 * problem.initial, 0.8)))


if __name__ == "__main__":
    {"export": export, "solve": solve}[sys.argv[1]](*sys.argv[2:])
