"""Curves of a run against time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._objective.limits import beyond, output_name, units_of
from .._problem import Problem, check_problem
from .._simulation.excess import limited_outputs
from .._simulation.simulate import Run
from ._axes import axes_or_new, check_run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 64


def controls(run: Run, ax: Axes | None = None, *, label: str | None = None, **style: Any) -> Axes:
    """Each input against time. `style` goes to Matplotlib's `stairs`.

    Of more than 64 inputs, the least and the greatest are drawn. `field` shows them in space.
    """
    check_run(run)
    ax, columns = axes_or_new(ax), np.asarray(run.controls).T
    if len(columns) > _MOST_CURVES:
        band: dict[str, Any] = {"baseline": columns.min(axis=0), "fill": True, "alpha": 0.4}
        ax.stairs(columns.max(axis=0), run.times, label=label, **band | style)
        columns = columns[:0]
    names = run._input_names or [f"$u_{{{index + 1}}}$" for index in range(len(columns))]
    for own, column in zip(names, columns, strict=False):
        name = f"{label or ''} {own}".strip() if len(columns) > 1 else label
        defaults: dict[str, Any] = {"baseline": None, "lw": 1.5, "label": name}
        ax.stairs(column, run.times, **defaults | style)
    ax.set(xlabel="t", ylabel=names[0] if len(run._input_names) == 1 else "u")
    if label or len(columns) > 1:
        ax.legend(fontsize="small")
    return ax


def limits(problem: Problem, run: Run, ax: Axes | None = None) -> Axes:
    """The outputs that come nearest to their `Limits`, up to four, against time.

    A function's values are drawn from the end of the first step on.
    """
    check_problem(problem)
    check_run(run)
    if (given := problem._limits) is None:
        raise ValueError("This problem has no limits. Give it limits=Limits(...).")
    ax, states, first = axes_or_new(ax), np.asarray(run.states), int(callable(given.output))
    # A matrix's outputs are known at the start too.
    states = states if first else np.vstack([states[:1], states])
    values = np.asarray(limited_outputs(problem, states, np.asarray(run.controls)))
    excess = beyond(given, values)
    shown = np.argsort(-(excess / units_of(given, excess)[None]).max(axis=(0, 1)))[:4]
    for index in sorted(shown):
        is_alone = np.isfinite(values[:, index]).sum() == 1
        ax.plot(
            run.times[first:],
            values[:, index],
            "o" if is_alone else "-",
            label=output_name(given, index, problem.model.state_names),
        )
    levels = np.unique([given.lower[shown], given.upper[shown]])
    for count, level in enumerate(levels[np.isfinite(levels)]):
        ax.axhline(level, color="black", linestyle="--", lw=1, label=None if count else "limit")
    ax.set(xlabel="t", ylabel="output")
    ax.legend(fontsize="small")
    return ax


def estimates(problem: Problem, run: Run, ax: Axes | None = None) -> Axes:
    """For a run under a `Loop`: the norm of the state, and of the filter's error, against time."""
    check_problem(problem)
    check_run(run)
    if run.estimates is None:
        raise ValueError(
            "This run has no estimates. Simulate what solve(..., sensors=...) returns."
        )
    ax, states = axes_or_new(ax), np.asarray(run.states)[:-1]
    for label, part in (
        ("state", states),
        ("error of the estimate", states - np.asarray(run.estimates)),
    ):
        ax.semilogy(run.times[:-1], problem.model.norm(part), label=label)
    ax.set(xlabel="t", ylabel="norm")
    ax.legend(fontsize="small")
    return ax
