"""Keeping BLAS off the cores that XLA needs."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

_in_force = threading.Lock()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, since its idle threads spin for a while after each call."""
    with contextlib.ExitStack() as stack:
        # The limit holds for the whole process, so only the first to come sets and restores it.
        if _in_force.acquire(blocking=False):
            stack.callback(_in_force.release)
            stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
        yield


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()
