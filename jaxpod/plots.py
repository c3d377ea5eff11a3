"""Matplotlib pictures of runs and controllers. Each function draws on `ax`, or on a new figure."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, Any, overload

import jax
import numpy as np

from ._base import checks
from ._base.compiling import compiled
from ._base.tree import Array, Scalar
from ._baselines.assess import Verdict
from ._laws.controller import Controller, Reported
from ._laws.law import Law
from ._laws.loop import Loop
from ._objective.limits import beyond, units_of
from ._pdes.flows.flow import Flow, triangulation, vorticity
from ._pdes.pde import is_complex, is_planar
from ._problem import Problem, check_problem
from ._simulation.excess import limited_outputs
from ._simulation.simulate import Run

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = [
    "animate",
    "controls",
    "estimates",
    "gaps",
    "learning",
    "limits",
    "overview",
    "singular_values",
    "state",
    "value",
]


def state(
    problem: Problem,
    run: Run,
    ax: Axes | None = None,
    *,
    time: float | None = None,
    limit: float | None = None,
) -> Axes:
    """The state over space and time; for a 2-D PDE, over space at `time` (by default the last).

    The colours run from −`limit` to `limit`, by default the largest magnitude in the run. Of a
    complex state, the real part is drawn. Of a flow, it is the vorticity of the whole velocity, and
    the default `limit` lets the thin layers at the walls saturate.
    """
    check_problem(problem)
    _check_run(run)
    grid, parts = _components(problem, run)
    if isinstance(problem.model, Flow):
        k = -1 if time is None else _nearest(run, time)
        return _vorticity(problem.model, parts["y"][k], run.times[k], ax, limit)
    ax, times = _axes(ax), np.asarray(run.times)
    label, states = next(iter(parts.items()))
    if len(grid) == 2:
        k = -1 if time is None else _nearest(run, time)
        picture = (*grid, states[k].reshape(len(grid[0]), -1).T)
        ax.set(xlabel="$x_1$", ylabel="$x_2$", title=f"t = {times[k]:.3g}", aspect="equal")
    else:
        picture = grid[0] if grid else np.arange(states.shape[1]), times, states
        ax.set(xlabel="x" if grid else "unknown", ylabel="t")
    limit = limit or float(abs(states).max()) or 1.0
    colours = ax.pcolormesh(*picture, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True)
    ax.figure.colorbar(colours, ax=ax, label=label)
    return ax


def _vorticity(flow: Flow, y: Array, t: Scalar, ax: Axes | None, limit: float | None) -> Axes:
    ax, (curl,) = _axes(ax, (9, 2.2)), vorticity(flow, np.asarray(y)[None])
    limit = limit or float(np.quantile(abs(curl), 0.9))
    style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "rasterized": True}
    x1, x2, triangles = triangulation(flow)
    colours = ax.tripcolor(x1, x2, curl, triangles=triangles, shading="gouraud", **style)
    ax.margins(0)
    ax.set(xlabel="$x_1$", ylabel="$x_2$", title=f"t = {t:.3g}", aspect="equal", facecolor="grey")
    bar = ax.inset_axes((1.02, 0, 0.015, 1))
    ax.figure.colorbar(colours, cax=bar, label="vorticity", extend="both")
    return ax


def controls(run: Run, ax: Axes | None = None, *, label: str | None = None, **style: Any) -> Axes:
    """Each input against time. `style` goes to Matplotlib's `stairs`."""
    _check_run(run)
    ax, columns = _axes(ax), np.asarray(run.controls).T
    for index, column in enumerate(columns, start=1):
        name = f"{label or ''} $u_{{{index}}}$".strip() if len(columns) > 1 else label
        defaults: dict[str, Any] = {"baseline": None, "lw": 1.5, "label": name}
        ax.stairs(column, run.times, **defaults | style)
    ax.set(xlabel="t", ylabel="u")
    if label or len(columns) > 1:
        ax.legend(fontsize="small")
    return ax


def limits(problem: Problem, run: Run, ax: Axes | None = None) -> Axes:
    """The outputs that come nearest to their `Limits`, up to four, against time.

    A function's values are drawn from the end of the first step on.
    """
    check_problem(problem)
    _check_run(run)
    if (given := problem._limits) is None:
        raise ValueError("This problem has no limits. Give it limits=Limits(...).")
    ax, states, first = _axes(ax), np.asarray(run.states), int(callable(given.output))
    # A matrix's outputs are known at the start too.
    states = states if first else np.vstack([states[:1], states])
    values = np.asarray(limited_outputs(problem, states, np.asarray(run.controls)))
    excess = beyond(given, values)
    shown = np.argsort(-(excess / units_of(given, excess)[None]).max(axis=(0, 1)))[:4]
    for index in sorted(shown):
        is_alone = np.isfinite(values[:, index]).sum() == 1
        ax.plot(
            run.times[first:], values[:, index], "o" if is_alone else "-", label=f"output {index}"
        )
    levels = np.unique([given.lower[shown], given.upper[shown]])
    for count, level in enumerate(levels[np.isfinite(levels)]):
        ax.axhline(level, color="black", linestyle="--", lw=1, label=None if count else "limit")
    ax.set(xlabel="t", ylabel="output")
    ax.legend(fontsize="small")
    return ax


def learning(controller: Controller | Loop, ax: Axes | None = None) -> Axes:
    """For a law from `learn`: each law's cost on the simulator, against the steps it learnt from.

    The last is that of the test runs. The fit has corrected the others to the same starts.
    """
    _check_controller(controller)
    if (report := controller.report) is None or (steps := report.simulator_steps) is None:
        raise ValueError("This law has no runs of a simulator. Plot the one that learn returned.")
    ax = _axes(ax)
    ax.plot(steps[:-1], report.costs[:-1], "o-", label="while learning")
    ax.plot(steps[-1], report.costs[-1], "s", label="test runs")
    ax.plot(steps[-1], report.predicted_cost, "x", color="black", label="the fit's prediction")
    ax.axhline(report.uncontrolled_cost, color="grey", linestyle="--", label="no control")
    ax.set(xlabel="steps of the simulator", ylabel="cost", xlim=(0, None))
    ax.legend(fontsize="small")
    return ax


def singular_values(controller: Controller | Loop, ax: Axes | None = None) -> Axes:
    """Each window's singular values, labelled by its times. A line marks the modes kept."""
    _check_controller(controller)
    if (report := controller.report) is None or not report.singular_values.size:
        raise ValueError("This controller has no report. Plot the one that solve returned.")
    ax, kept = _axes(ax), controller._law.modes
    shown = report.singular_values[:, : kept + 8]
    floor = 1e-16 * (shown.max() or 1.0)
    for (start, stop), values in zip(pairwise(report.windows), shown, strict=True):
        index, name = np.arange(1, len(values) + 1), f"t in [{start:.3g}, {stop:.3g}]"
        ax.semilogy(index, np.maximum(values, floor), ".-", label=name)
    ax.axvline(kept + 0.5, color="grey", linestyle=":")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="mode", ylabel="singular value")
    if len(shown) <= 10:
        ax.legend(fontsize="x-small")
    return ax


def value(controller: Controller | Loop, time: float = 0.0, ax: Axes | None = None) -> Axes:
    """The value at `time` over the law's two leading axes, through the middle of the others."""
    _check_controller(controller)
    ax, law, line = _axes(ax), controller._law, np.linspace(-1, 1, 41)
    time = float(checks.scalar("time", time))
    axes = np.meshgrid(*[line] * min(law.modes, 2))
    points = np.zeros((axes[0].size, law.modes))
    points[:, : len(axes)] = np.stack(axes, axis=-1).reshape(-1, len(axes))
    values = _values(law, points, time)
    ax.set(xlabel="axis 1", title=f"value at t = {time:.3g}")
    if len(axes) == 1:
        ax.plot(line, values)
        return ax
    ax.figure.colorbar(ax.contourf(*axes, values.reshape(axes[0].shape), 20), ax=ax)
    ax.set(ylabel="axis 2")
    return ax


@compiled()
def _values(law: Law, points: Array, t: Scalar) -> Array:
    return jax.lax.map(lambda x: law.value(law.decode(x, t), t), points, batch_size=41)


if TYPE_CHECKING:

    class _OwnAxes(Axes):
        """Axes made here. They are never on a subfigure, so their `figure` can be saved."""

        @property
        def figure(self) -> Figure: ...


@overload
def gaps(verdicts: Verdict | Mapping[str, Verdict], ax: None = None) -> _OwnAxes: ...
@overload
def gaps(verdicts: Verdict | Mapping[str, Verdict], ax: Axes) -> Axes: ...
def gaps(verdicts: Verdict | Mapping[str, Verdict], ax: Axes | None = None) -> Axes:
    """Each start's gap against its optimum, for one verdict or for several by name.

    The scale is logarithmic from 0.01% up. A run that blew up is a cross on the top edge.
    """
    named = verdicts if isinstance(verdicts, Mapping) else {"": verdicts}
    for verdict in named.values():
        checks.instance("verdicts", verdict, Verdict, "what assess returns, or a dict of those")
    ax = _axes(ax)
    for name, verdict in named.items():
        is_finite = np.isfinite(verdict.gaps)
        label = f"{name}{': ' * bool(name)}{verdict.gap:z.2%} in all"
        (dots,) = ax.plot(
            verdict.optima[is_finite], 100 * verdict.gaps[is_finite], "o", label=label
        )
        lost = verdict.optima[~is_finite]
        edge: dict[str, Any] = {
            "transform": ax.get_xaxis_transform(),
            "clip_on": False,
            "color": dots.get_color(),
        }
        ax.plot(lost, np.ones(len(lost)), "x", **edge)
    ax.set_yscale("symlog", linthresh=0.01)
    ax.autoscale_view()
    ax.yaxis.set_major_formatter("{x:g}%")
    ax.set(xlabel="optimal cost of the start", ylabel="cost above the optimum")
    ax.legend(fontsize="small")
    return ax


def estimates(problem: Problem, run: Run, ax: Axes | None = None) -> Axes:
    """For a run under a `Loop`: the norm of the state, and of the filter's error, against time."""
    check_problem(problem)
    _check_run(run)
    if run.estimates is None:
        raise ValueError(
            "This run has no estimates. Simulate what solve(..., sensors=...) returns."
        )
    ax, states = _axes(ax), np.asarray(run.states)[:-1]
    for label, part in (
        ("state", states),
        ("error of the estimate", states - np.asarray(run.estimates)),
    ):
        ax.semilogy(run.times[:-1], problem.model.norm(part), label=label)
    ax.set(xlabel="t", ylabel="norm")
    ax.legend(fontsize="small")
    return ax


def overview(problem: Problem, controller: Controller | Loop, run: Run) -> Figure:
    """The state, the controls, the value, and the limits, a filter's error or singular values."""
    check_problem(problem)
    _check_controller(controller)
    _check_run(run)
    figure, axes = _pyplot().subplots(2, 2, figsize=(10, 7), layout="constrained")
    middle = float(problem.horizon) / 2
    # A 2-D state is shown at one time, when it may be far weaker than at the start.
    shown = run.states[_nearest(run, middle)]
    limit = float(abs(shown).max()) if len(problem.model._axes) == 2 else None
    state(problem, run, axes[0, 0], time=middle, limit=limit)
    controls(run, axes[0, 1]).set_title(f"cost {run.cost:.5g}")
    if problem.limits is not None:
        limits(problem, run, axes[1, 0])
    elif run.estimates is None:
        singular_values(controller, axes[1, 0])
    else:
        estimates(problem, run, axes[1, 0])
    value(controller, middle, axes[1, 1])
    return figure


def animate(problem: Problem, run: Run) -> FuncAnimation:
    """The state through time. Use `.save("run.gif")`, or `HTML(_.to_jshtml())` in Jupyter."""
    from matplotlib.animation import FuncAnimation

    check_problem(problem)
    _check_run(run)
    model, states = problem.model, np.asarray(run.states)
    grid, parts = _components(problem, run)
    if is_planar(model):
        ax = state(problem, run)
    else:
        ax = _axes(None)
        x = grid[0] if grid else np.arange(states.shape[1])
        for label, part in parts.items():
            ax.plot(x, part[0], label=label)
        if len(parts) > 1:
            ax.legend(loc="upper right", fontsize="small")
        ax.update_datalim([(x[0], states.min()), (x[0], states.max())])
        ax.autoscale_view()
        ax.set(xlabel="x" if grid else "unknown", ylabel="y")

    def draw(k: int) -> list[Any]:
        if isinstance(model, Flow):
            ax.collections[0].set_array(vorticity(model, states[k, None])[0])
        elif len(grid) == 2:
            ax.collections[0].set_array(states[k].reshape(len(grid[0]), -1).T)
        else:
            for line, part in zip(ax.lines, parts.values(), strict=True):
                line.set_ydata(part[k])
        return [ax.set_title(f"t = {run.times[k]:.3g}")]

    figure: Any = ax.figure
    _pyplot().close(figure)  # Or Jupyter would show a still beside the animation.
    return FuncAnimation(figure, draw, len(states), interval=80)


def _components(problem: Problem, run: Run) -> tuple[list[np.ndarray], dict[str, np.ndarray]]:
    """The grid's axes, and each real field on it by its label."""
    grid = [np.asarray(axis) for axis in problem.model._axes]
    states = np.asarray(run.states)
    if states.ndim != 2 or states.shape[1] != problem.model.size:
        raise ValueError(
            f"The run's states have shape {states.shape}, but need (steps + 1, "
            f"{problem.model.size}). Give one run of this problem."
        )
    if not is_complex(problem.model):
        return grid, {"y": states}
    real, imaginary = np.split(states, 2, axis=1)
    return [grid[0][: real.shape[1]]], {"Re y": real, "Im y": imaginary}


def _check_controller(controller: Controller | Loop) -> None:
    checks.instance("controller", controller, Reported, "a Controller or a Loop, as solve returns")


def _check_run(run: Run) -> None:
    checks.instance("run", run, Run, "a Run, as simulate returns")


def _nearest(run: Run, time: float) -> int:
    return int(np.argmin(abs(np.asarray(run.times) - time)))


def _pyplot() -> Any:
    import matplotlib.pyplot  # Imported late: it is slow, and numerical work does not need it.

    return matplotlib.pyplot


def _axes(ax: Axes | None, size: tuple[float, float] = (5, 3.6)) -> Axes:
    return _pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax
