"""Refusing work that cannot fit in memory, before it starts."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp

_LEAST = 10**8  # bytes: freed memory is counted as in use, so small work is never refused


def fits_in_memory(what: str, floats: float, remedy: str) -> None:
    """For arrays that go to the device."""
    _check(what, floats, remedy, available)


def fits_on_host(what: str, floats: float, remedy: str) -> None:
    """For NumPy's and SciPy's arrays, which a GPU's memory does not limit."""
    _check(what, floats, remedy, available_on_host)


def _check(what: str, floats: float, remedy: str, room: Callable[[], float]) -> None:
    needed = floats * jnp.result_type(float).itemsize
    if needed > _LEAST and needed > (limit := room()):
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and the limit here is {limit / 1e9:,.1f} GB. {remedy}"
        )


def available() -> float:
    """In bytes: the device's memory, or the host's if that is less."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or float("inf")
    return min(limit, available_on_host())


def available_on_host() -> float:
    """In bytes: the least of the machine's, its control groups' and the process's own limits."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    left = [max(cap - used, _LEAST) for cap, used in zip(caps, _in_use(), strict=True) if cap > 0]
    return min([physical, *left, *cgroup_limits()])


def _in_use() -> tuple[int, int]:
    """This process's address space and data, which JAX fills with a gigabyte or two at once."""
    try:
        pages = Path("/proc/self/statm").read_text().split()
    except OSError:
        return 0, 0
    return int(pages[0]) * os.sysconf("SC_PAGE_SIZE"), int(pages[5]) * os.sysconf("SC_PAGE_SIZE")


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Those of this process's groups and of all above them, in either version of cgroups."""
    groups = ["0::/", "1:memory:/"]
    with contextlib.suppress(OSError):
        groups += (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in groups):
        if controllers and "memory" not in controllers.split(","):
            continue
        tree, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = Path(path.lstrip("/"))
        for folder in group, *group.parents:
            with contextlib.suppress(OSError, ValueError):  # Absent, or "max".
                yield int((root / "sys/fs/cgroup" / tree / folder / name).read_text())
