"""The default method's settings, and what it does about a tube that is too wide."""

import dataclasses
from typing import Any

import numpy as np
from jax.sharding import Mesh

from .._base import checks
from .._base.devices import replicate
from .._base.progress import progress_bar
from .._problem.plant import discretise
from .._problem.problem import Problem
from ..hjb._sweep import check_grid_fits
from ..hjb._value import Layout
from .ensemble import draw
from .passes import Plan, make_passes
from .report import Solution

_MOST_MODES = 48
_SPREADS = 1.0, 0.1, 0.01, 0.001  # as shares of the default


class _DefaultModes(int):
    """Tells the default, which may grow, from the same number given by a user."""


class _DefaultSpread(float):
    """Tells the default, which may shrink, from the same number given by a user."""


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Tube:
    """The default method: a grid that follows an ensemble of closed-loop runs.

    Attributes:
        rank: The leading coordinates that the value's table covers, from 1 to 6.
        nodes: Along each axis of the table, at least 3.
        modes: The POD modes in each window, which the value's quadratic part covers. At least
            `rank` and at most n are used. If not given, they double, up to 48, while they
            capture too little.
        members: Of the ensemble, at least 8.
        passes: The most to make. The best is kept.
        tolerance: Stop once a pass changes the cost by less than this fraction.
        threshold: Halve a window while its modes capture less than this, by singular values.
        windows: The most to make.
        spread: The deviation of the ensemble's initial amplitude, as a fraction. If not given,
            it shrinks tenfold while it dwarfs what the controls do.
        directions: Shape (count, n): further changes to the initial state, one deviation each.
        noise: The deviation of the noise on the ensemble's controls, as a fraction of their
            range. It is lowered, down to a tenth, while the table is too coarse for the tube.
        candidates: The controls tried along each input of an interval, before refinement.
        seed: Of the ensemble.
    """

    rank: int = 3
    nodes: int = 9
    modes: int = _DefaultModes(12)
    members: int = 32
    passes: int = 20
    tolerance: float = 5e-4
    threshold: float = 0.999
    windows: int = 8
    spread: float = _DefaultSpread(0.1)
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
        plan = _plan(self, problem)
        directions = _checked_directions(self.directions, problem.model.size)
        shares = _SPREADS if isinstance(self.spread, _DefaultSpread) else _SPREADS[:1]
        with progress_bar("passes", None, progress) as bar:
            plant, best = replicate(discretise(problem), mesh), None
            for share in shares:
                draws = draw(plant, self.members, share * self.spread, directions, self.seed)
                solution, outcome = make_passes(problem, plant, draws, plan, mesh, bar)
                if best is None or outcome.achieved <= best.report.achieved_cost:
                    best = solution
                del solution  # Or a rejected law would be held through the next attempt.
                if not outcome.is_too_wide:
                    break
        assert best is not None
        return best


def _plan(method: Tube, problem: Problem) -> Plan:
    size, steps = problem.model.size, problem.steps
    rank = min(method.rank, size)
    shape = (method.nodes,) * rank
    check_grid_fits(shape, steps, copies=2)
    checks.fits_in_memory(
        f"An ensemble of {method.members} runs of {size} unknowns over {steps} steps",
        4.0 * method.members * size * steps,
        "Use fewer members or fewer steps.",
    )
    modes = min(max(int(method.modes), rank), size)
    return Plan(
        layout=Layout(modes, shape),
        most_modes=min(_MOST_MODES, size) if isinstance(method.modes, _DefaultModes) else modes,
        passes=method.passes,
        tolerance=method.tolerance,
        threshold=method.threshold,
        windows=method.windows,
        noise=method.noise,
        candidates=method.candidates,
        seed=method.seed,
    )


def _checked_directions(directions: Any, size: int) -> np.ndarray | None:
    if directions is None:
        return None
    rows = np.atleast_2d(checks.real("directions", directions))
    if rows.ndim != 2 or rows.shape[1] != size:
        raise ValueError(f"directions has shape {rows.shape}, but needs shape (count, {size}).")
    return rows
