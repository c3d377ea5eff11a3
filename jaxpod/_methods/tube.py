"""The default method: the paper's steps, repeated, with the grid where the closed loop goes."""

import dataclasses
import functools
from itertools import pairwise
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .._base import checks
from .._base.compiling import compile_ahead
from .._base.devices import replicate
from .._base.progress import progress_bar
from .._problem.controls import Interval, bounds, idle, widths
from .._problem.plant import Plant, discretise
from .._problem.problem import Problem
from .._problem.simulate import simulate
from .._reduction.frames import Frames, blank_frames, whitened_frames
from .._reduction.pod import Basis, draw_sketch, sketched_pod
from .._reduction.windows import halve, window_of_each_time
from ..hjb._sweep import check_grid_fits
from ..hjb._value import Layout
from .ensemble import Ensemble, draw
from .law import Law, design
from .report import Solution, doubts, summarise
from .scout import Scout
from .tally import Outcome, Tally

_QUIETEST = 1 / 10  # of the noise asked for
_REMEDY = (
    "Raise Tube's modes, nodes or rank. If the model is unstable, lower its spread and noise, "
    "and check that the bounds let the inputs hold it."
)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Tube:
    """The default method: a grid that follows an ensemble of closed-loop runs.

    Attributes:
        rank: The leading coordinates that the value's table covers, from 1 to 6.
        nodes: Along each axis of the table, at least 3.
        modes: The POD modes in each window, which the value's quadratic part covers. At least
            `rank` and at most n are used.
        members: Of the ensemble, at least 8.
        passes: The most to make. The best is kept.
        tolerance: Stop once a pass changes the cost by less than this fraction.
        threshold: Halve a window while its modes capture less than this, by singular values.
        windows: The most to make.
        spread: The deviation of the ensemble's initial amplitude, as a fraction.
        directions: Shape (count, n): further changes to the initial state, one deviation each.
        noise: The deviation of the noise on the ensemble's controls, as a fraction of their
            range. It is lowered, down to a tenth, while the table is too coarse for the tube.
        candidates: The controls tried along each input of an interval, before refinement.
        seed: Of the ensemble.
    """

    rank: int = 3
    nodes: int = 9
    modes: int = 12
    members: int = 32
    passes: int = 20
    tolerance: float = 5e-4
    threshold: float = 0.999
    windows: int = 8
    spread: float = 0.1
    directions: Any = None
    noise: float = 0.15
    candidates: int = 7
    seed: int = 0

    def __post_init__(self) -> None:
        checks.count("rank", self.rank, 1, 6)
        least = {"nodes": 3, "modes": 1, "members": 8, "passes": 1, "windows": 1, "candidates": 3}
        for name, value in least.items():
            checks.count(name, getattr(self, name), value)
        checks.count("seed", self.seed, 0, 2**32 - 1)
        checks.non_negative("tolerance", self.tolerance)
        checks.non_negative("spread", self.spread)
        checks.positive("noise", self.noise)
        checks.fraction("threshold", self.threshold)

    def _solve(self, problem: Problem, mesh: Mesh | None, progress: bool | None) -> Solution:
        layout = _layout(self, problem)
        directions = _checked_directions(self.directions, problem.model.size)
        with progress_bar("passes", None, progress) as bar:
            plant = replicate(discretise(problem), mesh)
            draws = draw(plant, self.members, self.spread, directions, self.seed)
            scout = Scout(plant, mesh, *draws, self.noise, widths(plant.controls))
            scout, ensemble = scout.survey(_blank_law(plant, self, layout, mesh))
            uncontrolled = float(np.asarray(ensemble.costs)[0])
            if not np.isfinite(ensemble.costs).any():
                simulate(problem, idle(plant.controls))  # Raises, with the time of the blow-up.

            mixing = draw_sketch(ensemble.deviations.shape, layout.size, self.seed)
            tally, quietest = Tally(self.tolerance), _QUIETEST * self.noise
            for count in range(self.passes):
                ends, bases, frames = _reduce(ensemble, mixing, plant, self, layout.size)
                is_relaxed = count == 0 and self.passes > 1 and _can_relax(plant)
                planned = _without_bounds(plant, mesh) if is_relaxed else plant
                law = design(planned, frames, None, layout, self.candidates, mesh)
                law = dataclasses.replace(law, controls=plant.controls)
                trial = scout.run(law)
                outcome = Outcome.of(trial)
                tally = tally.add(outcome, not is_relaxed, scout.noise <= quietest)
                if tally.best is outcome:
                    kept = law, ends, bases, outcome
                bar.set_postfix(cost=outcome.achieved, refresh=False)
                bar.update()
                if tally.has_settled or count == self.passes - 1:
                    break
                if tally.needs_narrowing:
                    scout = scout._replace(noise=max(scout.noise / 2, quietest))
                scout, ensemble = scout.follow(law, ensemble, trial)
                del law, trial  # At rank 6 a law is a gigabyte, and only the best is needed.

        law, ends, bases, outcome = kept
        report = summarise(
            np.array(ends) * float(problem.horizon) / problem.steps,
            bases,
            "singular",
            costs=np.array([each.achieved for each in tally.outcomes]),
            predicted_cost=outcome.predicted,
            achieved_cost=outcome.achieved,
            uncontrolled_cost=uncontrolled,
            outside=outcome.outside,
            converged=bool(tally.has_settled),
        )
        return Solution(law, report, doubts(report, outcome.typical, _REMEDY))


def _layout(method: Tube, problem: Problem) -> Layout:
    size, steps = problem.model.size, problem.steps
    rank = min(method.rank, size)
    shape = (method.nodes,) * rank
    check_grid_fits(shape, steps, copies=2)
    checks.fits_in_memory(
        f"An ensemble of {method.members} runs of {size} unknowns over {steps} steps",
        4.0 * method.members * size * steps,
        "Use fewer members or fewer steps.",
    )
    return Layout(min(max(method.modes, rank), size), shape)


def _reduce(
    ensemble: Ensemble, mixing: np.ndarray, plant: Plant, method: Tube, size: int
) -> tuple[list[int], list[Basis], Frames]:
    @functools.cache
    def basis(start: int, stop: int) -> Basis:
        return sketched_pod(ensemble.deviations, start, stop, plant.inner, mixing, size)

    ends = halve(
        lambda *window: basis(*window).captured(), plant.steps, method.threshold, method.windows
    )
    bases = [basis(*window) for window in pairwise(ends)]
    # Padded to the most windows, so that their number is not a shape and recompiles nothing.
    modes = [each.modes for each in bases + bases[-1:] * (method.windows - len(bases))]
    parts = ensemble.centres, ensemble.deviations, ensemble.controls
    frames = whitened_frames(*parts, modes, window_of_each_time(ends), plant.inner)
    return ends, bases, frames


def _can_relax(plant: Plant) -> bool:
    return plant.is_linear_quadratic and isinstance(plant.controls, Interval)


def _without_bounds(plant: Plant, mesh: Mesh | None) -> Plant:
    """For a first pass, whose law is then clipped.

    Far from the optimum the controls saturate, and each pass would only halve the distance.
    Without bounds the value is exactly quadratic, so even a wide first tube resolves it.
    """
    lower, upper = map(np.asarray, bounds(plant.controls))
    margin = 1e8 * (upper - lower)
    controls = replicate(Interval(lower - margin, upper + margin), mesh)
    return dataclasses.replace(plant, controls=controls)


def _blank_law(plant: Plant, method: Tube, layout: Layout, mesh: Mesh | None) -> Law:
    """Zeros in the shape of a law, so that the first ensemble shares the others' compilation."""
    frames = blank_frames(
        method.windows, layout.size, len(plant.initial), plant.steps, plant.inputs
    )
    arguments = plant, replicate(frames, mesh), None, layout, method.candidates, mesh
    shapes = compile_ahead(design, *arguments)
    return replicate(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes), mesh)


def _checked_directions(directions: Any, size: int) -> np.ndarray | None:
    if directions is None:
        return None
    rows = np.atleast_2d(checks.real("directions", directions))
    if rows.ndim != 2 or rows.shape[1] != size:
        raise ValueError(f"directions has shape {rows.shape}, but needs shape (count, {size}).")
    return rows
