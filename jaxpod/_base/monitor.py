"""The clock and the display of a solve: where it is, and how much time it has left."""

import contextlib
import functools
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from .devices import MESH
from .progress import is_watched, progress_bar


class Timing(NamedTuple):
    """How a solve shares out its time, and when it speaks up in a log."""

    design: float = 0.8  # of the time limit: the rest is for finishing and checking the law
    compiling: float = 0.3  # of the compilation so far: what those will still need, besides
    overtime: float = 1.1  # times that limit: where the check must end
    check: float = 0.15  # of the time so far: less than a quarter, to leave room for compiling
    grace: float = 2.0  # seconds: a check as quick as this is never cut short
    silence: float = 60.0  # seconds before the first line in a log; half that between later ones


class _Compilation(threading.local):
    """The seconds that JAX has spent tracing, lowering and compiling on this thread."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.spans: list[tuple[float, float]] = []

    def record(self, event: str, start_time: float, end_time: float, **_: Any) -> None:
        if not event.startswith("/jax/core/compile/"):
            return
        while self.spans and self.spans[-1][0] >= start_time:  # It holds those, which ended first.
            self.seconds -= self.spans.pop()[1]
        self.seconds += (seconds := end_time - start_time)
        is_outermost = "backend" in event
        self.spans = [] if is_outermost else [*self.spans, (start_time, seconds)]


@functools.cache
def _compilation() -> _Compilation:
    compilation = _Compilation()
    jax.monitoring.register_event_time_span_listener(compilation.record)
    return compilation


class Monitor:
    """Shows a solve's progress, and keeps its time.

    A limit is on the clock. The pace of any work leaves out compilation, which will not recur.
    """

    def __init__(self, bar: Any, seconds: float | None, is_logged: bool) -> None:
        self.bar, self.seconds, self.timing = bar, seconds or np.inf, Timing()
        self.began, self.compiled = time.perf_counter(), _compilation().seconds
        self.next_line = self.timing.silence if is_logged else np.inf
        self.phase, self.figures = "", ""
        self.pace = 0.0  # the seconds that the last stage of rounds took

    def enter(self, phase: str) -> None:
        self.phase = phase
        self.update()
        if not self.bar.disable and time.perf_counter() - self.began >= self.bar.delay:
            self.bar.refresh()  # A phase may begin with a long wait, however soon after the last.

    def show(self, cost: float, gap: float) -> None:
        self.figures = f", cost {cost:.5g}, estimated gap {gap:.3%}"
        self.update()

    def update(self) -> None:
        """Redraw the display, or write a line to the log if one is due."""
        self.bar.set_description_str(self.phase + self.figures, refresh=False)
        self.bar.update()
        if (elapsed := time.perf_counter() - self.began) >= self.next_line:
            self.next_line = elapsed + self.timing.silence / 2
            print(f"jaxpod, {elapsed:.0f} s: {self.phase}{self.figures}", file=sys.stderr)

    def elapsed(self) -> float:
        return _agreed(time.perf_counter() - self.began)

    def spent(self) -> float:
        """Give the seconds so far, but for compilation."""
        return _agreed(time.perf_counter() - self.began - self.compiling())

    def compiling(self) -> float:
        return _compilation().seconds - self.compiled

    def has_time(self, needed: float = 0.0, share: float = 1.0) -> bool:
        """Tell whether the design may go on for so many seconds, within a `share` of its time."""
        if np.isinf(self.seconds):
            return True
        compiling = _agreed(self.compiling())
        allowed = self.timing.design * (self.seconds - (1 + self.timing.compiling) * compiling)
        return self.spent() + needed < share * allowed

    def deadline_for_check(self) -> "Deadline":
        timing = self.timing
        return Deadline(self, self.spent() + max(timing.check * self.elapsed(), timing.grace))


class Deadline(NamedTuple):
    """A time on a monitor's clock, by which some work should end."""

    monitor: Monitor
    end: float

    @property
    def left(self) -> float:
        monitor = self.monitor
        limit = monitor.timing.overtime * monitor.seconds
        return min(self.end - monitor.spent(), limit - monitor.elapsed())

    def halfway(self) -> "Deadline":
        return self._replace(end=self.monitor.spent() + self.left / 2)

    def batches(self, count: int, least: int, most: int, first: int = 0) -> Iterator[slice]:
        """Share `count` items into batches, while the pace so far says that they will fit.

        The first has `least` items, or `first` if more, whatever the time. No batch straddles a
        multiple of `most`.
        """
        done, size, before = 0, max(least, first), self.left
        while size >= least and done < count:
            yield slice(done, done := min(done + size, count))
            self.monitor.update()
            left = self.left
            fitting = max(left, 0) * done / max(before - left, np.finfo(float).eps)
            size = least * int(min(fitting, most - done % most) // least)


@contextlib.contextmanager
def monitored(progress: bool | None, seconds: float | None = None) -> Iterator[Monitor]:
    """Start the clock. With `progress=None` and nobody watching, a long solve writes a log."""
    with progress_bar("", None, progress, "{elapsed} {desc}") as bar:
        yield Monitor(bar, seconds, progress is None and not is_watched())


def _agreed(seconds: float) -> float:
    """Take the first process's clock, or processes that share a mesh would part ways."""
    if (mesh := MESH.get()) is None or not mesh.is_multi_process:
        return seconds
    return float(multihost_utils.broadcast_one_to_all(np.float32(seconds)))
