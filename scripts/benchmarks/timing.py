"""Timing contestants side by side."""

import time
from collections.abc import Callable
from typing import Any

import jax

# In seconds. The pause lets the last contestant free its memory, which slows the next by half.
# A quick contestant repeats throughout its turn, so that it is not timed on waking cores.
_PAUSE, _TURN = 0.5, 0.3


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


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
    print("|", " | ".join(shown), "|", flush=True)


def header(title: str, *columns: str) -> None:
    print(f"\n## {title}\n")
    row(*columns)
    row(*["---"] * len(columns))
