"""The optimal runs from some starts: which guesses to try, and how finely to integrate."""

import functools
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from .._base.tree import Array, stacked, updated
from .._objective.controls import bounds, idle, relaxed
from .._objective.costs import Tracking
from .._objective.limits import Penalty, units_of
from .._problem import Problem, discretise, repartitioned, system_of
from .._reduction.degree import degree
from .._reduction.norms import in_common_units
from .._reduction.subspace import Subspace, reachable, with_memory
from .._simulation.accuracy import WORKING, accurate_runs, accurately, coarsened
from .._simulation.ensemble import Ensemble
from .._simulation.excess import excesses
from .._systems.constrained import Constrained
from .constrained import within_limits
from .descent import Stop
from .guesses import Guess, constants, elsewhere, out_of_flat_spots, regulators
from .multistart import Optimum, best_of, lengthened
from .newton import Landscape
from .paths import LANES, Path, follow_paths, hold

_SMALL = 64  # up to this many unknowns, the feedback sees all of them
_CAPTURED = 0.9999  # of the inputs' reach, in a model too large to take the curvature whole
_CHEAP = 5  # panels a step: so few are not worth another compilation to shed, for a few starts
_ESCAPES = 8  # from flat spots, each of which must gain
LEVELS = 0, *range(1, 30, 3)
_NEAR = 30  # times the first penalty on the limits, for a guess that is nearly optimal
_GLANCE = Stop(tolerance=1e-2, iterations=3)
_AGAIN = Stop(tolerance=1e-5, iterations=60)


class Optimiser(NamedTuple):
    """A problem as it is optimised: with a finite set relaxed to its box."""

    problem: Problem
    space: Subspace  # of the curvature and the feedback
    with_values: bool  # keep each plan's quadratic cost to go
    units: Any = None  # of the limits, if they are known for the whole family

    @classmethod
    def around(
        cls,
        problem: Problem,
        starts: Array,
        runs: Ensemble | None = None,
        seeds: np.ndarray | None = None,
        with_values: bool = False,
    ) -> Self:
        """Prepare for runs like these, by default those with no control from `starts`.

        The feedback sees what the inputs reach, and where `seeds`, as changes to a start, lead.
        """
        size = problem.model.size
        problem = updated(problem, _controls=relaxed(problem._controls))
        is_costly = len(problem._partition.rungs) > _CHEAP or len(starts) > LANES
        is_costly &= not is_convex(problem)
        if is_costly or size > _SMALL:
            runs = runs or hold(problem, starts, idle(problem._controls))
            problem = coarsened(problem, runs, WORKING, LEVELS) if is_costly else problem
        if runs is None or size <= _SMALL:
            return cls(problem, Subspace(np.zeros(size), np.eye(size), np.eye(size)), with_values)
        problem, finite = in_common_units(problem, starts), np.flatnonzero(np.isfinite(runs.totals))
        rows = finite[: 1 if problem.model._f is None else LANES]
        paths = [(runs.states[row], runs.controls[row]) for row in rows]
        paths = paths or regulators(problem, runs.states[0, 0])[1:]
        return cls(problem, reachable(discretise(problem), paths, seeds, _CAPTURED), with_values)

    def optimise(
        self, known: Ensemble, stop: Stop, explore: bool = True, display: Any = None
    ) -> tuple[list[Optimum], Self]:
        """Find the optimum from the start of each `known` run, which is itself one first guess.

        `explore` tries other guesses too. Also returns the optimiser on the partition that the
        optima turned out to need.
        """
        starts = np.asarray(known.states[:, 0], float)

        @functools.cache
        def units(row: int) -> np.ndarray:
            """Measure the limits by runs that ignore them too, since a guess may lie on one."""
            limits, landscape = self.problem._limits, self.landscape
            assert limits is not None
            runs = self._guesses(landscape, known.members(row), explore)
            ones = np.ones((2, len(limits.lower)))
            none = Penalty(limits, ones, np.float64(0), np.zeros((self.problem.steps, *ones.shape)))
            free = _penalised(landscape, starts[row], runs[:1], _GLANCE, None, none, None)
            return units_of(limits, excesses(self.problem, *stacked([*runs, free.run])))

        def best(landscape: Landscape, rows: Any, guesses: list[list]) -> list[Optimum]:
            if self.problem._limits is None or self.problem._penalty is not None:
                return best_of(landscape, starts[list(rows)], guesses, stop, display)
            sizes = np.where(np.isfinite(known.totals) & (known.totals != 0), abs(known.totals), 1)

            # A gentle penalty would let a good guess wander off, with few steps to come back in.
            sizes = sizes * (1 if explore else _NEAR)

            def constrained(row: int, own: list[Guess]) -> Optimum:
                best = functools.partial(_penalised, landscape, starts[row], own, stop, display)
                own_units = units(row) if self.units is None else self.units
                return within_limits(self.problem, own_units, sizes[row], stop.tolerance, best)

            return list(map(constrained, rows, guesses))

        def work(problem: Problem, earlier: list[Optimum] | None) -> tuple[list[Optimum], Ensemble]:
            # A finer partition, if one is needed, carries on from the optima on the last.
            landscape, rows = self._replace(problem=problem).landscape, range(len(starts))
            if earlier:
                guesses = [[each.run] for each in earlier]
            else:
                guesses = [self._guesses(landscape, known.members(row), explore) for row in rows]
            optima = best(landscape, rows, guesses)
            for row in rows if explore and not earlier and not is_convex(problem) else ():
                for further in _anywhere, _among_rivals:
                    if others := further(problem, landscape, starts[row], last := optima[row]):
                        (found,) = best(landscape, [row], [others])
                        optima[row] = found._replace(has_rivals=found.has_rivals or last.has_rivals)
            for row in rows:
                for _ in range(_ESCAPES):
                    last = optima[row]
                    if not (more := out_of_flat_spots(problem, last.plan, last.cost)):
                        break
                    (found,) = best(landscape, [row], [more])
                    if not found.cost < last.cost - stop.tolerance * abs(last.cost):
                        break
                    optima[row] = found
            return optima, runs_of(optima)

        optima, problem = accurately(self.problem, work, WORKING)
        return optima, self._replace(problem=problem)

    def hastened(self, runs: Ensemble) -> Self:
        """Shed the panels that runs like these do not need, before much optimising."""
        return self._replace(problem=coarsened(self.problem, runs, WORKING, LEVELS))

    def narrowed(self, count: int) -> Self:
        """Take the curvature in so many leading directions, which makes more but cheaper steps."""
        space = self.space
        if self.problem.model.size <= _SMALL:  # Its directions are in no order.
            return self
        return self._replace(space=Subspace(space.centre, space.modes[:count], space.duals[:count]))

    def follow(self, starts: np.ndarray, paths: list[Path], is_confined: bool = False) -> Ensemble:
        return follow_paths(system_of(self.problem), self.duals, starts, paths, is_confined)

    def runs(self, problem: Problem, starts: Array, optima: list[Optimum]) -> Ensemble:
        """Integrate the optimal runs accurately. Their feedback holds an unstable model."""
        paths = [each.plan.replay(*bounds(self.problem._controls)) for each in optima]
        return accurate_runs(
            problem, lambda each: follow_paths(system_of(each), self.duals, starts, paths)
        )

    def accurate(self, problem: Problem, known: Ensemble, optima: list[Optimum]) -> Ensemble:
        """As `runs`, but optimise again from the `known` runs where one relied on coarse panels."""
        starts, costs = known.states[:, 0], np.array([each.cost for each in optima])
        runs = self.runs(problem, starts, optima)
        rows = np.flatnonzero(~(runs.totals < costs + 2 * WORKING * abs(costs) + 1e-300))
        if not len(rows) or len(self.problem._partition.rungs) >= len(problem._partition.rungs):
            return runs
        finer = self._replace(problem=repartitioned(self.problem, problem._partition))
        again, finer = finer.optimise(known.members(rows), _AGAIN)
        others, order = finer.runs(problem, starts[rows], again), np.arange(len(starts))
        is_better = others.totals < runs.totals[rows]
        order[rows[is_better]] = len(starts) + np.flatnonzero(is_better)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[order], runs, others)

    @property
    def duals(self) -> Array:
        """What takes a state, and any previous control, to the coordinates of a plan's gains."""
        moves = self.problem._moves
        return with_memory(self.space.duals, 0 if moves is None else moves.memory)

    @property
    def landscape(self) -> Landscape:
        system = rough = system_of(self.problem)
        partition = self.problem._partition
        if not is_convex(self.problem) and partition != partition.uniform:
            rough = system_of(repartitioned(self.problem, partition.uniform))
        modes, duals = self.space.modes, self.space.duals
        return Landscape(system, rough, modes, duals, np.float64(1), self.with_values)

    def _guesses(self, landscape: Landscape, known: Ensemble, explore: bool) -> list[Guess]:
        others = regulators(self.problem, known.states[0])
        is_finite = np.isfinite(np.sum(known.costs) + np.sum(known.states[-1]))
        if (not is_finite and not explore) or (explore and is_convex(self.problem)):
            return others[:1]
        own = [(known.states, np.clip(known.controls, *bounds(self.problem._controls)))]
        others = others + lengthened(landscape, known.states[0], others[:1]) if explore else []
        return own * bool(is_finite) + others


def runs_of(optima: list[Optimum]) -> Ensemble:
    """Give the optimal runs, each with its whole cost in one column."""
    return stacked([Ensemble(o.plan.states, o.plan.controls, np.array([o.cost])) for o in optima])


def _penalised(
    landscape: Landscape,
    start: np.ndarray,
    guesses: list[Guess],
    stop: Stop,
    display: Any,
    penalty: Penalty,
    last: Optimum | None,
) -> Optimum:
    system, rough = (Constrained(each, penalty) for each in (landscape.system, landscape.rough))
    landscape = updated(landscape, system=system, rough=rough)
    if last is None:
        return best_of(landscape, start[None], [guesses], stop, display)[0]
    # Gauss-Newton may creep along a curved limit, and the multipliers of such a run are wrong.
    has_crept = last.has_crept or not (last.has_converged or landscape.system.plant.is_linear)
    landscape = updated(landscape, is_second_order=has_crept)
    (found,) = best_of(landscape, start[None], [[last.run]], stop, display)
    return found._replace(has_rivals=last.has_rivals, has_crept=has_crept)


def _anywhere(problem: Problem, _: Landscape, start: np.ndarray, found: Optimum) -> list[Guess]:
    """Try controls that owe nothing to the run that was found."""
    if np.isinf(found.cost):
        return constants(problem, start, 0.375, 0.625, 0.25, 0.75, 0.0, 1.0)
    return [found.run, *elsewhere(problem, start, found.plan, found.cost)]


def _among_rivals(
    problem: Problem, landscape: Landscape, start: np.ndarray, found: Optimum
) -> list[Guess]:
    """Look further if the guesses have shown that there are several optima."""
    if not (found.has_rivals and (others := constants(problem, start, 0.25, 0.75))):
        return []
    return [found.run, *lengthened(landscape, start, others)]


def is_convex(problem: Problem) -> bool:
    """Tell whether the model and any limited outputs are linear, and the cost is quadratic."""
    if problem.model._f is not None or not isinstance(problem._cost, Tracking):
        return False
    output, at = (
        problem._limits and problem._limits.output,
        (problem.initial, idle(problem._controls), 0.0),
    )
    return not callable(output) or degree(output, at, (1, 1, 0)) <= 1
