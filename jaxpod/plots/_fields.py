"""Pictures over space: of a run's state, and of a field of controls."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.tree import Array, Scalar
from .._pdes.flows.flow import Flow, triangulation, vorticity
from .._pdes.pde import is_complex, is_planar
from .._problem import Problem, check_problem
from .._simulation.simulate import Run
from ._axes import axes_or_new, check_run, pyplot, step_nearest

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes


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
    check_run(run)
    grid, parts = _components(problem, run)
    if isinstance(problem.model, Flow):
        k = -1 if time is None else step_nearest(run, time)
        return _vorticity(problem.model, parts["y"][k], run.times[k], ax, limit)
    ax, times = axes_or_new(ax), np.asarray(run.times)
    label, states = next(iter(parts.items()))
    if len(grid) == 2:
        k = -1 if time is None else step_nearest(run, time)
        picture = (*grid, states[k].reshape(len(grid[0]), -1).T)
        ax.set(xlabel="$x_1$", ylabel="$x_2$", title=f"t = {times[k]:.3g}", aspect="equal")
    else:
        picture = grid[0] if grid else np.arange(states.shape[1]), times, states
        ax.set(xlabel="x" if grid else "unknown", ylabel="t")
        if names := problem.model.state_names:
            stride = 1 + len(names) // 12
            ax.set_xticks(range(0, len(names), stride), names[::stride], rotation=45, ha="right")
    limit = limit or float(abs(states).max()) or 1.0
    colours = ax.pcolormesh(*picture, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True)
    ax.figure.colorbar(colours, ax=ax, label=label)
    return ax


def _vorticity(flow: Flow, y: Array, t: Scalar, ax: Axes | None, limit: float | None) -> Axes:
    ax, (curl,) = axes_or_new(ax, (9, 2.2)), vorticity(flow, np.asarray(y)[None])
    limit = limit or float(np.quantile(abs(curl), 0.9))
    style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "rasterized": True}
    x1, x2, triangles = triangulation(flow)
    colours = ax.tripcolor(x1, x2, curl, triangles=triangles, shading="gouraud", **style)
    ax.margins(0)
    ax.set(xlabel="$x_1$", ylabel="$x_2$", title=f"t = {t:.3g}", aspect="equal", facecolor="grey")
    bar = ax.inset_axes((1.02, 0, 0.015, 1))
    ax.figure.colorbar(colours, cax=bar, label="vorticity", extend="both")
    return ax


def field(problem: Problem, run: Run, ax: Axes | None = None, *, time: float = 0.0) -> Axes:
    """A field of controls over its line or edge and time; on an area, over space at `time`.

    A field that is not a ready-made PDE's is drawn by the index of its inputs.
    """
    check_problem(problem)
    check_run(run)
    model, u, times = problem.model, np.asarray(run.controls), np.asarray(run.times)
    if u.shape[1:] != (model.inputs,):
        raise ValueError(f"The run's controls have shape {u.shape}. Give one run of this problem.")
    ax, limit, nodes = axes_or_new(ax), float(abs(u).max()) or 1.0, model.input_nodes
    style: dict[str, Any] = {"cmap": "PuOr_r", "vmin": -limit, "vmax": limit, "rasterized": True}
    nodes = np.atleast_2d(np.arange(model.inputs) if nodes is None else nodes)
    varying = np.flatnonzero(np.ptp(nodes, axis=1))
    grid = [np.asarray(each) for each in model._axes] or [nodes[0]]
    shown = varying if len(varying) else [0]
    # Nodes that have no input stay blank.
    picture = np.full((len(u), *(len(grid[i]) for i in shown)), np.nan)
    picture[:, *(np.searchsorted(grid[i][1:] + grid[i][:-1], 2 * nodes[i]) for i in shown)] = u
    if len(shown) == 2:
        k = min(step_nearest(run, time), len(u) - 1)
        colours = ax.pcolormesh(*grid, picture[k].T, **style)
        ax.set(xlabel="$x_1$", ylabel="$x_2$", title=f"t = {times[k]:.3g}", aspect="equal")
    else:
        colours = ax.pcolormesh(grid[shown[0]], (times[1:] + times[:-1]) / 2, picture, **style)
        name = "input" if not model._axes else "x" if len(grid) == 1 else f"$x_{shown[0] + 1}$"
        ax.set(xlabel=name, ylabel="t")
    ax.set_facecolor("lightgrey")
    ax.figure.colorbar(colours, ax=ax, label="u")
    return ax


def animate(problem: Problem, run: Run) -> FuncAnimation:
    """The state through time. Use `.save("run.gif")`, or `HTML(_.to_jshtml())` in Jupyter."""
    from matplotlib.animation import FuncAnimation

    check_problem(problem)
    check_run(run)
    model, states = problem.model, np.asarray(run.states)
    grid, parts = _components(problem, run)
    if is_planar(model):
        ax = state(problem, run)
    else:
        ax = axes_or_new(None)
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
    pyplot().close(figure)  # Or Jupyter would show a still beside the animation.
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
