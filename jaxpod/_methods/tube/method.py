"""`Tube`: its settings, and its passes."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from ..._base import checks
from ..._base.memory import fits_in_memory
from ..._base.tree import Array, Numbers, updated
from ..._laws.report import NOTICEABLE, Report, doubts
from ..._optimiser.optimise import Optimiser
from ..._problem import Problem, discretise
from ..._reduction.intermediate import Needs
from ..._reduction.norms import in_common_units
from ..._reduction.subspace import Subspace
from ...hjb._sweep import MOST_CANDIDATES, check_grid_fits
from ...hjb._value import GridShape
from ..grid import GridDesign, check_suits_a_grid, design
from ..method import Design, Method, Solved, Task
from .ensemble import TubeSampler
from .frames import MODES, frame
from .passes import NARROWING, Pass, optimal_run

_REMEDY = (
    "Raise Tube's modes, nodes or rank. If the state has a large offset, lower Tube's spread. If "
    "the model is strongly nonlinear, use Region."
)


class _DefaultModes(int):
    """Tells the default, which may grow, from the same number given by a user."""


class _DefaultSpread(float):
    """Tells the default, which may shrink, from the same number given by a user."""


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Tube(Method):
    """The default method: a grid that follows an ensemble around the optimal run.

    Attributes:
        rank: The leading coordinates that the value's table covers, from 1 to 6.
        nodes: Along each axis of the table, at least 3.
        modes: The POD modes in each window, which the value's quadratic part covers. At least
            `rank`, and at most n or 160, are used. If not given, they double, up to 48, while they
            capture too little.
        members: Of the ensemble, at least 8.
        passes: The most to make. The best is kept.
        tolerance: Stop once the cost is within this fraction of the optimum, and predicted.
        threshold: Halve a window while its modes capture less than this, by singular values.
        windows: The most to make.
        spread: The deviation of the ensemble's initial amplitude, as a fraction. If not given, it
            shrinks tenfold while it dwarfs what the controls do. More of this, `directions` or
            `noise` makes the tube wider, and so coarser.
        directions: Shape (count, n): further changes to the initial state, one deviation each.
        noise: The deviation of the noise on the ensemble's controls, as a fraction of their
            range. Each pass halves it, while the table is too coarse for the tube.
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
    directions: Float[Array, "count n"] | Numbers | None = None
    noise: float = 0.15
    candidates: int = 7
    seed: int = 0

    _origin = 0.0  # the state that amplitudes are measured from

    def __post_init__(self) -> None:
        checks.count("rank", self.rank, 1, 6)
        least = {"nodes": 3, "modes": 1, "members": 8, "passes": 1, "windows": 1}
        for name, value in least.items():
            checks.count(name, getattr(self, name), value)
        checks.count("candidates", self.candidates, 3, MOST_CANDIDATES)
        checks.count("seed", self.seed, 0, 2**32 - 1)
        checks.non_negative("tolerance", self.tolerance)
        checks.non_negative("spread", self.spread)
        checks.positive("noise", self.noise)
        checks.fraction("threshold", self.threshold)

    def _design(self, task: Task) -> Design:
        problem, monitor = task.problem, task.monitor
        directions = self._needs(problem).directions[1:]
        shape, sizes = self._sizes(problem)
        problem = in_common_units(
            problem, np.vstack([problem.initial, problem.initial + directions])
        )
        model, optimiser = problem.model, Optimiser.around(problem, problem.initial[None])
        monitor.enter("optimising")
        optimum, optimiser, uncontrolled = optimal_run(problem, optimiser)
        plant = updated(discretise(optimiser.problem), controls=problem._controls)
        sampler = TubeSampler(
            optimiser,
            optimum,
            problem._controls,
            self.members,
            directions,
            self._origin,
            self.seed,
        )

        def make_pass(spread: float, noise: float) -> Pass:
            snapshots = sampler.snapshots(spread, noise)
            framing = frame(snapshots, model._inner, sizes, self.threshold, self.windows)
            monitor.enter("making passes")
            layout = GridShape(framing.frames.axes.shape[1], shape)
            found = design(plant, framing.frames, None, layout, self.candidates)
            made = Pass.of(problem, *found, framing, snapshots)
            monitor.show(made.achieved, made.gap(optimum.cost))
            return made

        best, costs, is_settled = self._narrow(make_pass, optimum.cost)
        report = best.report(problem, optimum.cost, uncontrolled, costs, is_settled)
        return GridDesign(Solved(best.law, report, list(self._doubts(problem, best, report))))

    def _narrow(
        self, make_pass: Callable[[float, float], Pass], optimum: float
    ) -> tuple[Pass, list[float], bool]:
        """Narrow the tube to an optimal law. Returns the best, every cost, and if they settled."""
        spread, noise = float(self.spread), self.noise
        least_spread = (
            NARROWING.spread * spread if isinstance(self.spread, _DefaultSpread) else spread
        )
        best = latest = make_pass(spread, noise)
        costs = [best.achieved]
        # Once narrowing gains nothing, the best so far is what there is to reach.
        while not best.is_within(self.tolerance, optimum if best is latest else best.achieved):
            if latest.is_lopsided and spread > 2 * least_spread:
                spread /= 10
            elif noise > NARROWING.noise * self.noise:
                noise /= 2
            else:
                break
            if len(costs) == self.passes:
                return best, costs, False
            del latest  # At rank 6 a law is a gigabyte, and only the best is needed.
            latest = make_pass(spread, noise)
            costs.append(latest.achieved)
            # A narrower tube serves fewer states, so it must earn its place.
            best = latest if latest.beats(best, self.tolerance) else best
        return best, costs, True

    def _needs(self, problem: Problem) -> Needs:
        check_suits_a_grid(problem)
        start, size = np.asarray(problem.initial)[None], problem.model.size
        given = problem.model._flat("directions", self.directions)
        directions = [] if given is None else [checks.rows("directions", given, size)]
        return Needs(start, np.vstack([start, *directions]))

    def _within(self, problem: Problem, space: Subspace) -> "Tube":
        directions = self._needs(problem).directions[1:] @ space.duals.T
        inner = dataclasses.replace(self, directions=directions if len(directions) else None)
        return updated(inner, _origin=space.encode(np.zeros(problem.model.size)))

    def _sizes(self, problem: Problem) -> tuple[tuple[int, ...], list[int]]:
        """The table's shape, and the numbers of modes to try."""
        size, steps = problem.model.size, problem.steps
        rank = min(self.rank, size)
        check_grid_fits((self.nodes,) * rank, steps, copies=2)
        fits_in_memory(
            f"An ensemble of {self.members} runs of {size} unknowns over {steps} steps",
            6.0 * self.members * size * steps + 2.0 * self.windows * self.modes * size,
            "Use fewer members, windows or steps.",
        )
        modes = checks.count("modes", min(max(int(self.modes), rank), size), 1, MODES.most)
        fits_in_memory(f"A quadratic in {modes} modes", 3.0 * modes**4, "Use fewer modes.")
        grown = [2 * modes, MODES.grown] if isinstance(self.modes, _DefaultModes) else []
        return (self.nodes,) * rank, sorted({min(each, size) for each in [modes, *grown]})

    def _doubts(self, problem: Problem, best: Pass, report: Report) -> Iterator[str]:
        if not report.converged:
            yield (
                f"The cost had not settled after {len(report.costs)} pass(es). "
                "Raise Tube's `passes`."
            )
        yield from doubts(report, best.scale, _REMEDY)
        if report.gap is not None and report.gap > NOTICEABLE:
            yield f"The controller costs {report.gap:.1%} more than the optimum. {_REMEDY}"
        if (captured := report.captured.min()) < min(MODES.too_little, self.threshold):
            yield (
                f"A window's {best.law.modes} modes capture only {captured:.0%} of the singular "
                "values, so the law may be far from optimal. Raise Tube's modes."
            )
