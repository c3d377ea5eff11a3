"""`jaxpod learn`."""

from argparse import Namespace

import numpy as np

from .._base import checks
from .._files.paths import check_writable
from .._files.saved.controller import save
from .._learning.learn import learn
from .._learning.simulator import as_simulator
from .._objective.controls import Interval
from .._objective.costs import Quadratic

_SAMPLES = 1024


def learn_from_fmu(arguments: Namespace) -> None:
    check_writable(arguments.law, arguments.overwrite)
    steps, random = checks.count("--steps", arguments.steps), np.random.default_rng(0)
    ranges = arguments.start or []
    starts = {name: random.uniform(float(a), float(b), _SAMPLES) for name, a, b in ranges}
    names = {"inputs": arguments.inputs, "outputs": arguments.outputs, "starts": starts}
    plant = as_simulator(arguments.plant, arguments.horizon / steps, **names)
    cost = Quadratic(arguments.control_weight, target=np.squeeze(arguments.target or 0.0))
    settings = {x: getattr(arguments, x) for x in ("budget", "seed", "log", "infinite")}
    law = learn(plant, arguments.horizon, steps, Interval(*arguments.bounds), cost, **settings)
    save(law, arguments.law, overwrite=arguments.overwrite)
    print(law)
