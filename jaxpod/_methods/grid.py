"""What `Tube` and `AllaFalcone` share: the backward sweep that makes a law on a grid."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from .._base.compiling import compiled
from .._base.tree import Array, is_traced
from .._laws.grid import GridLaw, can_align, stage_at
from .._laws.law import Law
from .._problem import Problem, discretise
from .._reduction.frames import Frames, aligned
from .._reduction.projection import project, project_terminal
from .._stepping.expansion import responses
from .._stepping.plant import Plant
from ..hjb._sweep import has_large_grid, sweep
from ..hjb._value import GridShape
from .full_model import FullModel
from .method import Design, Solved


@dataclasses.dataclass(frozen=True)
class GridDesign(Design):
    """A law on a grid. Making it took a run from `problem.initial`, which is all its check."""

    solution: Solved

    @property
    def law(self) -> Law:
        return self.solution.law

    def costs(self, starts: Array) -> np.ndarray:
        assert self.solution.report is not None and len(starts) == 1
        return np.array([self.solution.report.achieved_cost])

    def checked(self, full: FullModel | None) -> Solved:
        if full is None:
            return self.solution
        assert self.solution.report is not None
        report = dataclasses.replace(self.solution.report, achieved_cost=float(full.runs.totals[0]))
        return Solved(full.law, report, self.solution.doubts)


def check_suits_a_grid(problem: Problem) -> None:
    if problem.infinite:
        raise ValueError("A grid law has an end. For infinite=True, solve with Region(starts).")
    if problem._limits is not None or problem._moves is not None:
        raise ValueError(
            "A grid law cannot keep limits or a rate, weigh moves or wait out a delay. Solve with "
            "Region(starts), or --method region."
        )


@compiled("layout", "candidates", is_hot=has_large_grid, is_parallel=has_large_grid)
def design(
    plant: Plant, frames: Frames, restarts: Array | None, layout: GridShape, candidates: int
) -> tuple[GridLaw, Array]:
    """Project the plant on the frames and sweep: the law, and the value at the initial state.

    It is pure, and differentiable in the plant.
    """
    rank, controls = len(layout.shape), plant.controls
    if plant.is_linear_quadratic and can_align(layout, controls):
        push = responses(plant, 0, plant.initial, jnp.zeros(1), frames.modes[0, :0])[1][-1, 0]
        frames = aligned(frames, push, rank)
    reduced = project(plant, frames, rank)
    first, ahead = sweep(
        lambda k: stage_at(frames, reduced, controls, layout, k),
        project_terminal(plant, frames),
        plant.steps,
        controls,
        candidates,
        layout,
        restarts,
    )
    law = GridLaw(frames, reduced, ahead, controls, plant.dt, restarts, candidates, layout)
    return law, first(frames.encode(0, plant.initial))


def retuned(old: GridLaw, problem: Problem, rounds: int | None) -> Solved:
    """One backward sweep on the same frames."""
    if rounds is not None:
        raise ValueError("A grid law is retuned by one sweep, and takes no `rounds`.")
    stride = max(problem.steps // old.steps, 1)
    given = problem.model.size, problem.model.inputs, problem.steps
    if given != (needed := (old.size, old.inputs, old.steps * stride)):
        raise ValueError(
            f"The problem's size, inputs and steps are {given}, but the controller needs "
            f"{needed}. Use solve for a problem of another shape."
        )
    check_suits_a_grid(problem)
    plant = discretise(problem, stride)
    law, _ = design(plant, old.frames, old.restarts, old.layout, old.candidates)
    if not is_traced(law) and not np.isfinite(law.ahead.table[0]).all():
        raise ValueError("The value function is NaN or infinite on these frames. Use solve.")
    return Solved(law, None, [])
