import contextlib
import gc
import os
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
import threadpoolctl
from helpers import ECONOMIES, NO_EMITTERS, optimised
from hypothesis import settings

import jaxpod
from jaxpod._base.devices import as_accelerator

# The workers, and the processes that tests start, compile each program once between them.
os.environ["JAXPOD_CACHE"] = str(Path(__file__).parent.parent / ".pytest_cache" / "programs")
jax.config.update("jax_enable_x64", True)
# For what the tests jit themselves, and for single operations. The library's options override it.
jax.config.update("jax_disable_most_optimizations", True)
_FLAGS = os.getenv("XLA_FLAGS", ""), ECONOMIES, NO_EMITTERS * (jax.__version_info__ < (0, 11))
os.environ["XLA_FLAGS"] = " ".join(_FLAGS).strip()
jax.config.update("jax_numpy_rank_promotion", "raise")
# Beside another worker, BLAS's threads spin on the cores that they are waiting for.
threadpoolctl.threadpool_limits(1, "blas")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the processes that tests start
gc.set_threshold(50_000)  # JAX keeps so many objects that each full collection takes a second.
matplotlib.use("Agg")
settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# Files that share a solve or a compilation run on one worker.
GROUPS = {
    "regional": ["region", "sensors", "export", "manual", "infinite"],
    "iteration": ["iteration", "monitor"],
    "tube": [
        "cases",
        "bad_input",
        "command_line",
        "compiling",
        "interface",
        "plots",
        "saving",
    ],
}
# The other files' problems are so small that optimising their code takes longer than it saves.
AS_SHIPPED = {*GROUPS["regional"], "cases", "flows", "large", "paper", "store"}


# These begin first, so that neither worker waits long for the other at the end.
SLOWEST = ["regional", "devices", "tube", "large", "limits", "transformations", "paper", "routes"]
SLOWEST += ["iteration", "learning", "parameters", "combinations", "accuracy", "descriptor"]


def group_of(item):
    name = item.path.stem.removeprefix("test_")
    return next((group for group, files in GROUPS.items() if name in files), name)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [*SLOWEST, group_of(item)].index(group_of(item)))
    for item in items:
        item.add_marker(pytest.mark.xdist_group(group_of(item)))


@pytest.fixture(scope="session")
def problem():
    return jaxpod.cases.problem("local-actuator")


@pytest.fixture(scope="session")
def controller(problem):
    return jaxpod.solve(problem)


@pytest.fixture(scope="session")
def bistable():
    return jaxpod.cases.problem("bistable")


@pytest.fixture(scope="session")
def loop(bistable):
    """One regional solve that serves many tests."""
    sensors = jaxpod.Sensors(jaxpod.point_sensors(bistable.model, [-0.7, 0, 0.7]), 0.05)
    return jaxpod.solve(bistable, jaxpod.Region(jaxpod.cases.starts("bistable")), sensors=sensors)


@pytest.fixture(scope="session")
def unseen():
    return jaxpod.cases.starts("bistable", 8, seed=1)


@pytest.fixture(params=[contextlib.nullcontext, as_accelerator], ids=["CPU", "accelerator"])
def either_path(request):
    with request.param():
        yield


@pytest.fixture
def compilations():
    """The functions compiled since the list was last cleared."""
    names = []

    def listen(event, *_, **details):
        if "backend_compile" in event:
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True, scope="module")
def unoptimised_if_tiny(request):
    with optimised(int(request.path.stem.removeprefix("test_") in AS_SHIPPED)):
        yield


@pytest.fixture(autouse=True)
def optimised_as_marked(request):
    mark = request.node.get_closest_marker("optimised")
    with optimised(*mark.args) if mark else contextlib.nullcontext():
        yield


@pytest.fixture(autouse=True, scope="module")
def room_to_compile():
    """Each compiled function keeps some memory maps, and Linux allows a process 65,530."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 35_000:
        jax.clear_caches()
