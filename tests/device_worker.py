"""What test_devices runs in fresh processes, whose devices and precision it can choose."""

import contextlib
import functools
import ipaddress
import os
import sys
import warnings
from pathlib import Path

import jax
import jax.export
import numpy as np
import psutil

import jaxpod
from jaxpod._base import devices
from jaxpod._methods.grid_law import design
from jaxpod._methods.region import evaluation, rounds
from jaxpod._problem import discretise
from jaxpod._reduction.frames import blank_frames
from jaxpod.hjb._value import Layout

FIXTURE = Path(__file__).parent / "data" / "format2.npz"


def stages():
    for name in "local-actuator", "allen-cahn", "plume":
        problem = jaxpod.cases.problem(name)
        frames = blank_frames(2, 12, problem.model.size, problem.steps, problem.model.inputs)
        shapes = design.lower(discretise(problem), frames, None, Layout(12, (9, 9, 9)), 7).out_info[
            0
        ]
        controller = jaxpod.Controller(jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes))
        yield lambda p: jaxpod.simulate(p, 0.0).cost, problem
        yield lambda y, m: jaxpod.pod(y, 4, m).modes, frames.modes[0], problem.model
        yield lambda c, p: jaxpod.retune(c, p)._law.ahead.table, controller, problem
        yield lambda c, y: c(y, 0.5), controller, problem.initial
    loop = jaxpod.load(FIXTURE)
    yield lambda loop, r: loop.step(loop.start(), r), loop, np.zeros(1)
    yield lambda c, y: c.aim(y[0]).value(y, 0.5), loop.controller, np.zeros(2)
    yield from regional_stages()


def regional_stages():
    """A round's two halves, caught with their arguments as a solve reaches them."""
    caught = []

    def catch(self, policies, *_):
        fit, runs = rounds.Fit.of(policies[0]), self.run(policies[0], self.held_back)
        self.unit, recent = 1.0, [rounds.examples(self.reduced, runs, 64, self.random)]
        caught.append((evaluation.evaluate, self.reduced, fit.network, self.held_back))
        caught.append((rounds.improve, fit, *self._fit_arguments(fit, recent, rounds.Stage(0.1))))
        raise InterruptedError

    rounds.Rounds.iterate = catch
    with contextlib.suppress(InterruptedError):
        jaxpod.solve(small(), jaxpod.Region(np.eye(2)))
    return caught


def export():
    devices.on_cpu = sys.modules["jaxpod.hjb._sweep"].on_cpu = lambda: False
    for function, *arguments in stages():
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
        print(exported.mlir_module(), end="\0")


def small():
    model = jaxpod.linear_model([[0.2, 1], [-1, 0]], [0, 1])
    return jaxpod.Problem(
        model, [1.0, 0.5], 3.0, 15, jaxpod.Interval(-0.5, 0.5), jaxpod.Quadratic(0.1)
    )


def numbers(mesh=None):
    """Of a tube and of a regional law."""
    problem, starts = small(), np.random.default_rng(0).uniform(-1, 1, (64, 2))
    found = []
    for method in jaxpod.Tube(), jaxpod.Region(starts, rounds=4):
        with warnings.catch_warnings(action="ignore", category=jaxpod.TrustWarning):
            controller = jaxpod.solve(problem, method, mesh=mesh)
        found += [controller.report.achieved_cost, *np.asarray(controller([0.1, -0.1], 0.8))]
    return found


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
    mesh = jax.make_mesh((jax.device_count(),), ("any",))
    with contextlib.nullcontext() if cluster else jax.set_mesh(mesh):
        print(*numbers(mesh))
    if cluster:
        check_loopback()


if __name__ == "__main__":
    {"export": export, "solve": solve}[sys.argv[1]](*sys.argv[2:])
