import functools
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse

import jaxpod
from jaxpod._base import compiling

ROOT = Path(__file__).parent.parent
_EXECUTABLE = compiling._executable
LEVEL = "xla_backend_optimization_level"
NO_EMITTERS = "--xla_cpu_use_fusion_emitters=false"
# Both cores are busy, so sharing a compilation among threads only adds to it. Unrolling adds too.
ECONOMIES = (
    "--xla_cpu_parallel_codegen_split_count=1 "
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling=1,xla_cpu_disable_slp_vectorizer=1"
)


def spot(middle, width, height):
    return lambda x: height * np.exp(-(((x - middle) / width) ** 2))


def approx(expected, *tolerances, **named):
    """`pytest.approx`, which cannot take a JAX array."""
    return pytest.approx(np.asarray(expected).tolist(), *tolerances, **named)


def gap(problem, controller, scale=1.0):
    """The closed-loop cost over the open-loop optimum, less one."""
    initial = scale * problem.initial
    cost = jaxpod.simulate(problem, controller, initial).cost
    return float(cost / jaxpod.open_loop(problem, initial).cost - 1)


def scipy_cost(rate, running, start, controls, dt):
    """Of controls held over steps of `dt`, by an integrator that shares nothing with ours."""
    state = np.append(start, 0.0)
    for k, u in enumerate(np.asarray(controls)):

        def both(t, z, u=u):
            return np.append(rate(z[:-1], u, t), running(z[:-1], u, t))

        times = k * dt, (k + 1) * dt
        state = scipy.integrate.solve_ivp(both, times, state, "LSODA", rtol=1e-9, atol=1e-12).y[
            :, -1
        ]
    return state[-1]


def dense(model):
    """A, B and the weight."""
    parts = model.matrices()
    return [scipy.sparse.csr_array(parts[name]).toarray() for name in ("A", "B", "weight")]


def optimised(level):
    """Compile at this level; but not hot programs, nor the networks' fits, which problems share."""
    executable, fits = _EXECUTABLE, ("improved", "_critic", "_fitted")

    @functools.wraps(executable)
    def at_level(call, types, options, settings):
        if not compiling.HASTE.items() <= set(options):
            options = *options, (LEVEL, 3), ("xla_cpu_use_fusion_emitters", True)
        elif call.function.__name__ not in fits:
            options = tuple((dict(options) | {LEVEL: level}).items())
        return executable(call, types, options, settings)

    return mock.patch.object(compiling, "_executable", at_level)


def python(*arguments, cwd=None, **environment):
    """Run a fresh interpreter, which must succeed, and return what it prints."""
    usual = {"XLA_FLAGS": os.getenv("XLA_FLAGS", "").replace(NO_EMITTERS, "").strip()}
    command, env = [sys.executable, *map(str, arguments)], os.environ | usual | environment
    done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=env, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout
