"""All that a compiled program depends on, besides its function and the types of its arguments."""

import contextlib
import functools
import hashlib
import os
import platform
import re
import sys
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import optax
import scipy

from .devices import MESH, on_cpu

# JAX's settings that cannot change a program. Every other one counts, those of later releases too.
_HARMLESS = re.compile("cache|_log_|logging|dump|pprint|traceback|transfer_guard|_no_tracing")
_SETTINGS = sorted(name for name in jax.config.values if not _HARMLESS.search(name))


def source_digest(package: Path) -> str:
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        digest.update(path.relative_to(package).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


# Read on import, since the files may be edited while this process runs their old code.
_SOURCE = source_digest(Path(__file__).parent.parent)


def settings() -> tuple[Any, ...]:
    """List what may change while a process runs: JAX's settings, the meshes and the path."""
    users_mesh = None if jax.sharding.get_abstract_mesh().empty else jax.sharding.get_mesh()
    return *(getattr(jax.config, x, None) for x in _SETTINGS), users_mesh, MESH.get(), on_cpu()


@functools.cache
def installation() -> dict[str, Any]:
    """Describe what stays the same in one process, but may differ in the next."""
    return {
        "source": _SOURCE,
        "python": sys.version,
        **{each.__name__: each.__version__ for each in (jax, jaxlib, optax, np, scipy)},
        "processor": _processor(),
        # XLA shares a loop among as many threads as it has while it compiles.
        "cores": len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count(),
        "devices": [
            (each.device_kind, each.process_index, each.client.platform_version)
            for each in jax.devices()
        ],
        "jax's flags": {x: jax.config.read(x) for x in _SETTINGS if not hasattr(jax.config, x)},
        "flags": [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")],
    }


def _processor() -> list[str]:
    """Give the processor's model and instructions; or, where they are unknown, the host's name."""
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        if found := [each for each in lines if re.match("model|flags|Features|CPU part", each)]:
            return [platform.machine(), *platform.libc_ver(), *found]
    return [platform.platform(), platform.processor(), platform.node()]
