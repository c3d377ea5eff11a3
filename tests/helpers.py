import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import jaxpod

ROOT = Path(__file__).parent.parent


def spot(middle, width, height):
    return lambda x: height * np.exp(-(((x - middle) / width) ** 2))


def gap(problem, controller, scale=1.0):
    """The closed-loop cost over the open-loop optimum, less one."""
    initial = scale * problem.initial
    cost = jaxpod.simulate(problem, controller, initial).cost
    return float(cost / jaxpod.open_loop(problem, initial).cost - 1)


def python(*arguments, cwd=None, **environment):
    """Run a fresh interpreter, which must succeed, and return what it prints."""
    command, env = [sys.executable, *map(str, arguments)], os.environ | environment
    done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=env, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout
