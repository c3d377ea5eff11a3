"""`AllaFalcone`: its settings, and the paper's steps."""

import dataclasses
import functools
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._base import checks
from ..._base.compiling import compiled
from ..._base.tree import Array, Numbers
from ..._laws.controller import Controller
from ..._laws.grid import GridLaw
from ..._laws.report import doubts, summarise
from ..._objective.controls import Controls, Finite, bounds, idle
from ..._problem import Problem, discretise
from ..._reduction.norms import in_common_units
from ..._reduction.pod import ENERGIES, Basis, exact_pod
from ..._reduction.windows import halve, scan_forward, times
from ..._simulation.simulate import simulate
from ...hjb._sweep import MOST_CANDIDATES, check_grid_fits
from ...hjb._value import GridShape
from ..grid import GridDesign, check_suits_a_grid, design
from ..method import Design, Method, Solved, Task
from .boxes import box_frames, enclose

_SPLITS = {"halving": halve, "forward": scan_forward, "single": lambda _, steps, __: [0, steps]}
_CORNERS = 32
_REMEDY = "Plain interpolation is coarse: use a finer grid and carry_value=True, or use Tube()."


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class AllaFalcone(Method):
    """The paper's method: snapshots under a guess, a box from constant controls, a plain table.

    Attributes:
        rank: The POD modes in each window, from 1 to 6.
        nodes: Along each axis of the grid, at least 2.
        spacing: The grid's step in the POD coordinates, the paper's Δx. It replaces `nodes`.
        guess: The control that the snapshots are taken under: anything that `simulate` takes.
            By default the admissible control nearest zero.
        windows: "halving"; "forward", a scan; "single", for one basis on the whole horizon; or
            the times of the windows' ends, from 0 to the horizon.
        threshold: The least share of a window's energy that its modes must capture.
        energy: "singular" sums singular values, as the paper does; "squared" their squares.
        stride: The problem's steps in one HJB step. It must divide them.
        carry_value: End each window with the next one's value, not with zero.
        candidates: The controls tried along each input of an interval, before refinement.
    """

    rank: int = 4
    nodes: int = 11
    spacing: float | None = None
    guess: Float[Array, "steps m"] | Numbers | Callable[..., Any] | None = None
    windows: str | Float[Array, " windows+1"] | Numbers = "halving"
    threshold: float = 0.99
    energy: str = "singular"
    stride: int = 1
    carry_value: bool = False
    candidates: int = 11

    def __post_init__(self) -> None:
        checks.count("rank", self.rank, 1, 6)
        for name, least in {"nodes": 2, "stride": 1}.items():
            checks.count(name, getattr(self, name), least)
        checks.count("candidates", self.candidates, 3, MOST_CANDIDATES)
        if self.spacing is not None:
            checks.positive("spacing", self.spacing)
        if isinstance(self.windows, str):
            checks.option("windows", self.windows, _SPLITS)
        checks.option("energy", self.energy, ENERGIES)
        checks.option("carry_value", self.carry_value, [False, True])
        checks.fraction("threshold", self.threshold)

    def _design(self, task: Task) -> Design:
        problem, monitor = task.problem, task.monitor
        steps, controls = problem.steps // self.stride, problem._controls
        check_suits_a_grid(problem)
        if not np.isfinite(bounds(controls)).all():
            raise ValueError(
                "AllaFalcone draws its box from runs at the bounds, so they must be finite. Give "
                "finite ones, or use Tube or Region."
            )
        problem = in_common_units(problem, np.asarray(problem.initial)[None])
        if self.spacing is None:
            check_grid_fits((self.nodes,) * min(self.rank, problem.model.size), steps, copies=1)
        monitor.enter("taking snapshots")
        ends, bases = local_bases(problem, self)

        runs = [simulate(problem, u) for u in _constant_controls(controls, self.candidates)]
        paths = np.stack([run.states for run in runs])[:, :: self.stride]
        boxes = enclose(paths, ends, bases, problem.model._inner)
        shape = (self.nodes,) * len(bases[0].modes)
        if self.spacing is not None:
            boxes, shape = boxes.on_lattice(self.spacing)
            check_grid_fits(shape, steps, copies=1)
        frames = box_frames(boxes, ends, bases, problem.model._inner, bounds(controls))
        monitor.enter("sweeping")

        restarts = np.isin(np.arange(1, steps + 1), [] if self.carry_value else ends[1:-1])
        plant = discretise(problem, self.stride)
        layout = GridShape(len(shape), shape, quadratic=False)
        law, _ = design(plant, frames, restarts, layout, self.candidates)
        run = simulate(problem, Controller(law))

        report = summarise(
            np.array(ends) * float(problem.horizon) / steps,
            bases,
            self.energy,
            costs=np.array([float(run.cost)]),
            predicted_cost=float(_promised(law, run.states[: -1 : self.stride])),
            achieved_cost=float(run.cost),
            uncontrolled_cost=float(simulate(problem, idle(controls)).cost),
            outside=float(run.outside),
            converged=True,
        )
        least_scale = 1e-3 * max(abs(float(each.cost)) for each in runs)
        return GridDesign(Solved(law, report, doubts(report, least_scale, _REMEDY)))


def local_bases(problem: Problem, method: AllaFalcone) -> tuple[list[int], list[Basis]]:
    """The algorithm's steps 1 to 3: the windows' ends, counted in HJB steps, and their bases."""
    model, stride = problem.model, method.stride
    if problem.steps % stride:
        raise ValueError(f"stride = {stride} must divide the problem's {problem.steps} steps.")
    guess = idle(problem._controls) if method.guess is None else method.guess
    snapshots, rank = simulate(problem, guess).states, min(method.rank, model.size)

    @functools.lru_cache(16)
    def basis(start: int, stop: int) -> Basis:
        # Masked and not sliced, so that one compilation serves every window.
        mask = times(start * stride, stop * stride, len(snapshots))[:, None]
        return exact_pod(mask * np.asarray(snapshots), model._inner, rank)

    def captured(start: int, stop: int) -> float:
        return basis(start, stop).captured(method.energy)

    if isinstance(method.windows, str):
        ends = _SPLITS[method.windows](captured, problem.steps // stride, method.threshold)
    else:
        ends = _nearest_steps(method.windows, float(problem.horizon), problem.steps // stride)
    return ends, [basis(*window) for window in pairwise(ends)]


def _nearest_steps(given: Any, horizon: float, steps: int) -> list[int]:
    ends = np.rint(checks.real("windows", given) / horizon * steps).astype(int).ravel().tolist()
    if ends[:1] != [0] or ends[-1] != steps or (np.diff(ends) < 1).any():
        raise ValueError(f"windows must rise from 0 to {horizon:g}, at least an HJB step apart.")
    return ends


def _constant_controls(controls: Controls, count: int) -> np.ndarray:
    """The algorithm's step 4. Several inputs add a sample of the corners."""
    if isinstance(controls, Finite):
        return np.asarray(controls.values)
    lower, upper = map(np.asarray, bounds(controls))
    corners = np.where(np.random.default_rng(0).random((_CORNERS, len(lower))) < 0.5, lower, upper)
    return np.unique(np.concatenate([np.linspace(lower, upper, count), corners]), axis=0)


@compiled()
def _promised(law: GridLaw, states: Array) -> Array:
    """The sum of the values at which each separate HJB problem was entered."""
    assert law.restarts is not None
    values = jax.lax.map(lambda at: law.decide(*at)[0], (jnp.arange(law.steps), states))
    return jnp.sum(jnp.where(jnp.append(True, law.restarts[:-1]), values, 0))
