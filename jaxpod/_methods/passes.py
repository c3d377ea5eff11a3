"""The tube method's passes: the paper's steps, repeated, with the grid on the closed loop."""

import dataclasses
import functools
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from .._base.compiling import compile_ahead
from .._base.devices import replicate
from .._problem.controls import Interval, bounds, idle, widths
from .._problem.plant import Plant
from .._problem.problem import Problem
from .._problem.simulate import simulate
from .._reduction.frames import Frames, blank_frames, whitened_frames
from .._reduction.pod import Basis, draw_sketch, sketched_pod
from .._reduction.windows import halve, window_of_each_time
from ..hjb._value import Layout
from .ensemble import Ensemble
from .law import Law, design
from .report import Report, Solution, doubts, summarise
from .scout import Scout
from .tally import Outcome, Tally

_QUIETEST = 1 / 10  # of the noise asked for
_ENOUGH, _TOO_LITTLE = 0.98, 0.95  # captured by a window's modes: to stop adding more, and to warn
_REMEDY = (
    "Raise Tube's modes, nodes or rank. If the state has a large offset, lower Tube's spread. If "
    "the model is unstable, lower its spread and noise, and check that the bounds can hold it."
)


class Plan(NamedTuple):
    """`Tube`'s settings, fitted to a problem."""

    layout: Layout  # with the modes to start from
    most_modes: int
    passes: int
    tolerance: float
    threshold: float
    windows: int
    noise: float
    candidates: int
    seed: int


def make_passes(
    problem: Problem,
    plant: Plant,
    draws: tuple[np.ndarray, np.ndarray],
    plan: Plan,
    mesh: Mesh | None,
    bar: Any,
) -> tuple[Solution, Outcome]:
    """The best pass on one ensemble's random numbers, and how it did."""
    scout = Scout(plant, mesh, *draws, plan.noise, widths(plant.controls))
    scout, ensemble = scout.survey(_blank_law(plant, plan, mesh))
    uncontrolled = float(np.asarray(ensemble.costs)[0])
    if not np.isfinite(ensemble.costs).any():
        simulate(problem, idle(plant.controls))  # Raises, with the time of the blow-up.

    layout, tally, quietest = plan.layout, Tally(plan.tolerance), _QUIETEST * plan.noise
    for count in range(plan.passes):
        ends, bases = _enough_modes(ensemble, plant, plan, layout.size)
        layout = layout._replace(size=len(bases[0].modes))
        is_relaxed = count == 0 and plan.passes > 1 and _can_relax(plant)
        planned = _without_bounds(plant, mesh) if is_relaxed else plant
        frames = _frames(ensemble, ends, bases, plant, plan)
        law = design(planned, frames, None, layout, plan.candidates, mesh)
        law = dataclasses.replace(law, controls=plant.controls)
        trial = scout.run(law)
        outcome = Outcome.of(trial)
        tally = tally.add(outcome, not is_relaxed, scout.noise <= quietest)
        if tally.best is outcome:
            kept = law, ends, bases, outcome
        bar.set_postfix(cost=outcome.achieved, refresh=False)
        bar.update()
        if tally.has_settled or count == plan.passes - 1:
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
    return Solution(law, report, _doubts(report, outcome, plan, law.layout.size)), outcome


def _enough_modes(
    ensemble: Ensemble, plant: Plant, plan: Plan, size: int
) -> tuple[list[int], list[Basis]]:
    """Windows and their bases. Shorter windows do not help a wave, which needs more modes."""
    while True:
        ends, bases = _windows(ensemble, plant, plan, size)
        captured = min(each.captured() for each in bases)
        if size == plan.most_modes or not captured < min(_ENOUGH, plan.threshold):
            return ends, bases
        size = min(2 * size, plan.most_modes)


def _windows(
    ensemble: Ensemble, plant: Plant, plan: Plan, size: int
) -> tuple[list[int], list[Basis]]:
    mixing = draw_sketch(ensemble.deviations.shape, size, plan.seed)

    @functools.cache
    def basis(start: int, stop: int) -> Basis:
        return sketched_pod(ensemble.deviations, start, stop, plant.inner, mixing, size)

    ends = halve(lambda *ends: basis(*ends).captured(), plant.steps, plan.threshold, plan.windows)
    return ends, [basis(*window) for window in pairwise(ends)]


def _frames(
    ensemble: Ensemble, ends: list[int], bases: list[Basis], plant: Plant, plan: Plan
) -> Frames:
    # Padded to the most windows, so that their number is not a shape and recompiles nothing.
    modes = [each.modes for each in bases + bases[-1:] * (plan.windows - len(bases))]
    parts = ensemble.centres, ensemble.deviations, ensemble.controls
    return whitened_frames(*parts, modes, window_of_each_time(ends), plant.inner)


def _doubts(report: Report, outcome: Outcome, plan: Plan, modes: int) -> list[str]:
    # Costs in too wide a tube say nothing of the scale, unless doing nothing costs nothing.
    idle_cost, scale = abs(report.uncontrolled_cost), outcome.typical
    found = doubts(report, min(scale, idle_cost) if idle_cost > outcome.trace else scale, _REMEDY)
    if (captured := report.captured.min()) < min(_TOO_LITTLE, plan.threshold):
        found.append(
            f"A window's {modes} modes capture only {captured:.0%} of the singular values, so the "
            "law may be far from optimal. Raise Tube's modes, and compare with open_loop."
        )
    return found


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


def _blank_law(plant: Plant, plan: Plan, mesh: Mesh | None) -> Law:
    """Zeros in the shape of a law, so that the first ensemble shares the others' compilation."""
    frames = blank_frames(
        plan.windows, plan.layout.size, len(plant.initial), plant.steps, plant.inputs
    )
    arguments = plant, replicate(frames, mesh), None, plan.layout, plan.candidates, mesh
    shapes = compile_ahead(design, *arguments)
    return replicate(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes), mesh)
