"""Pictures of a law: its report, its value, its gaps and its margins."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, Any, overload

import jax
import numpy as np
import scipy

from .._base import checks
from .._base.compiling import compiled
from .._base.tree import Array, Scalar
from .._baselines.verdict import Verdict
from .._laws.controller import Controller
from .._laws.law import Law
from .._laws.loop import Loop
from .._margins.margins import Margins
from ._axes import axes_or_new, check_solved

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def margins(found: Margins, ax: Axes | None = None) -> Axes:
    """The Nyquist curve of the loop gain near −1, with the disk that its margin keeps clear.

    With several inputs, the gain's eigenvalues are drawn.
    """
    checks.instance("found", found, Margins, "what margins returns")
    if found._response is None:
        raise ValueError("This loop is unstable, and has no margins. Plot its `system` instead.")
    ax, turn = axes_or_new(ax, (5, 4.2)), np.exp(1j * np.linspace(0, 2 * np.pi, 361))
    values = np.linalg.eigvals(found._response.values)
    for k in range(1, len(values)):  # Each curve goes on to the nearest of the next eigenvalues.
        apart = abs(values[k - 1, :, None] - values[k])
        values[k] = values[k, scipy.optimize.linear_sum_assignment(apart)[1]]
    with np.errstate(divide="ignore", invalid="ignore"):
        gains = values / (1 - values)
    ax.plot(gains.real, gains.imag, "C0")[0].set_label("loop gain")
    ax.plot(gains.real, -gains.imag, "C0--", lw=0.7)
    change = min(found.disk, 1.99) * turn
    disk = (change - 2) / (change + 2)
    ax.fill(disk.real, disk.imag, "C1", alpha=0.25, label=f"disk margin {found.disk:.2g}")
    ax.plot(turn.real, turn.imag, ":", color="grey", lw=1)
    ax.plot(-1, 0, "+", color="black")
    reach = float(np.clip(1.2 * abs(disk).max(), 2, 5))
    title = "gain {:.2g} to {:.2g}".format(*found.gain)
    ax.set_title(f"{title}, phase {found.phase:.0f}°, delay {found.delay:.2g}", fontsize="medium")
    ax.set(xlim=(-reach, reach / 2), ylim=(-0.75 * reach, 0.75 * reach), aspect="equal")
    ax.set(xlabel="real part", ylabel="imaginary part")
    ax.legend(fontsize="small", loc="upper right")
    return ax


def learning(controller: Controller | Loop, ax: Axes | None = None) -> Axes:
    """For a law from `learn`: each law's cost on the simulator, against the steps it learnt from.

    The last is that of the test runs. The fit has corrected the others to the same starts.
    """
    check_solved(controller)
    if (report := controller.report) is None or (steps := report.simulator_steps) is None:
        raise ValueError("This law has no runs of a simulator. Plot the one that learn returned.")
    ax = axes_or_new(ax)
    ax.plot(steps[:-1], report.costs[:-1], "o-", label="while learning")
    ax.plot(steps[-1], report.costs[-1], "s", label="test runs")
    ax.plot(steps[-1], report.predicted_cost, "x", color="black", label="the fit's prediction")
    ax.axhline(report.uncontrolled_cost, color="grey", linestyle="--", label="no control")
    ax.set(xlabel="steps of the simulator", ylabel="cost", xlim=(0, None))
    ax.legend(fontsize="small")
    return ax


def singular_values(controller: Controller | Loop, ax: Axes | None = None) -> Axes:
    """Each window's singular values, labelled by its times. A line marks the modes kept."""
    check_solved(controller)
    if (report := controller.report) is None or not report.singular_values.size:
        raise ValueError("This controller has no report. Plot the one that solve returned.")
    ax, kept = axes_or_new(ax), controller._law.modes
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
    check_solved(controller)
    ax, law, line = axes_or_new(ax), controller._law, np.linspace(-1, 1, 41)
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
    ax = axes_or_new(ax)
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
