"""Timing contestants side by side."""

import contextlib
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import jax

import jaxpod
from jaxpod._methods.region import design

# In seconds. The pause lets the last contestant free its memory, which slows the next by half.
# A quick contestant repeats throughout its turn, so that it is not timed on waking cores.
_PAUSE, _TURN = 0.5, 0.3


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


@contextlib.contextmanager
def profile(**parts: tuple[Any, str]) -> Iterator[dict[str, float]]:
    """The seconds spent in each part, which is an owner and the name of its function."""
    spent = dict.fromkeys(parts, 0.0)

    def timed(part: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            seconds, result = once(lambda: function(*arguments))
            spent[part] += seconds
            return result

        return call

    with contextlib.ExitStack() as stack:
        for part, (owner, name) in parts.items():
            stack.enter_context(mock.patch.object(owner, name, timed(part, getattr(owner, name))))
        yield spent


@contextlib.contextmanager
def compilations(kind: str = "") -> Iterator[list[tuple[float, float]]]:
    """Record when each tracing, lowering and compilation begins and ends. They may be nested."""
    spans = []

    def record(event: str, start: float, end: float, **_: Any) -> None:
        if event.startswith(f"/jax/core/compile/{kind}"):
            spans.append((start, end))

    jax.monitoring.register_event_time_span_listener(record)
    yield spans
    jax.monitoring.unregister_event_time_span_listener(record)


def covered(spans: list[tuple[float, float]]) -> float:
    """Give the seconds that lie in at least one of the spans."""
    total, reached = 0.0, 0.0
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0), max(end, reached)
    return total


def solve_timed(problem: Any, method: Any) -> tuple[float, str, Any]:
    """Solve, and give the seconds, the share of them that the check took, and the law."""
    with profile(check=(design, "checked")) as spent:
        seconds, law = once(lambda: jaxpod.solve(problem, method))
    return seconds, f"{spent['check'] / seconds:.0%}", law


def afresh(work: Callable[..., Any], *arguments: Any, is_wide: bool = True) -> Any:
    """In a process of its own, where nothing is compiled yet and the peak memory is its own."""
    settings = {"initializer": _set_up, "initargs": (is_wide,)}
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver"), **settings) as pool:
        return pool.submit(work, *arguments).result()


def _set_up(is_wide: bool) -> None:
    os.environ["JAXPOD_CACHE"] = ""
    jax.config.update("jax_enable_x64", is_wide)


def peak_gigabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def race(contestants: dict[str, Callable[[], Any]], rounds: int) -> tuple[dict, dict, dict]:
    """Each one's best time, first-call overhead (compilation) and answer.

    They take turns, so that a noisy machine slows them alike.
    """
    first = {name: once(work) for name, work in contestants.items()}
    best = dict.fromkeys(contestants, float("inf"))
    for _ in range(rounds):
        for name, work in contestants.items():
            time.sleep(_PAUSE)
            stop = time.perf_counter() + _TURN
            while time.perf_counter() < stop:
                best[name] = min(best[name], once(work)[0])
    compiling = {name: max(first[name][0] - best[name], 0) for name in contestants}
    return best, compiling, {name: answer for name, (_, answer) in first.items()}


def row(*cells: Any) -> None:
    """A row of a Markdown table."""
    shown = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(shown)} |", flush=True)


def header(title: str, *columns: str) -> None:
    print(f"\n*{title}*\n")
    row(*columns)
    row(*["---"] * len(columns))
