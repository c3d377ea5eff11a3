"""Estimating the integration error of a run, and choosing a partition that makes it small.

Every step is replayed from the state where it began, so errors are local, and stay meaningful
for unstable and chaotic runs.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.compiling import compiled
from .._base.padding import spare
from .._base.tree import Array, concatenated, is_traced, updated
from .._models.model import settled
from .._objective.costs import Cost, Tracking
from .._operators import matrices
from .._problem import Problem, repartitioned
from .._stepping.panelwise import crossed
from .._stepping.partition import Partition
from .._stepping.steppers import (
    FIXED,
    SIMPSON,
    Exponential,
    Stepper,
    inside,
    make_stepper,
    stepper_for,
)
from .ensemble import Ensemble, batches
from .excess import arrived

T = TypeVar("T")

TOLERANCE = 5e-4  # of a reported cost
WORKING = 3e-3  # of a cost that is only minimised: the optimum feels its square
_NOTICEABLE = 2e-3
_NOISE = 20  # round-off in a step, in units of the last place
_ROUND_OFF = 0.05  # an error below this that refinement does not halve is taken for round-off
_MOST_RUNS = 4
_CHUNK = 64  # steps that are replayed at a time
_REPEATS = 2  # of the work on a costly model. Chaotic runs would never agree.
_MOST_PANELS, _MOST_LEVELS = 2048, 30
_RETRIES, _COSTLY_RETRIES = (8, 8), (2, 2, 2, 8)  # more panels after a blow-up, which f can cause


def accurately(
    problem: Problem,
    work: Callable[[Problem, T | None], tuple[T, Ensemble]],
    tolerance: float = TOLERANCE,
    warns: bool = True,
) -> tuple[T, Problem]:
    """Repeat `work` on finer partitions until its runs are accurate. It gets its last result."""
    result, runs = work(problem, None)
    if is_traced(runs) or not _is_refinable(problem):
        return result, problem
    is_linear = problem.model._f is None
    is_costly = problem.model._is_sparse and not is_linear
    for factor in () if is_linear else _COSTLY_RETRIES if is_costly else _RETRIES:
        if not np.isfinite(runs.totals).any():
            panels, levels = problem._partition
            problem = repartitioned(problem, Partition(factor * panels, levels))
            result, runs = work(problem, None)
    # Replays add up every step's miss, which over a long run may be a hundred times the error. So
    # where steps are costly, the work is first simply done again.
    for _ in range(_REPEATS if is_costly and np.isfinite(runs.totals).any() else 0):
        finer = repartitioned(problem, _finer(problem._partition))
        again, other = work(finer, result)
        if _agree(runs, other, tolerance):
            return result, problem
        if _agree(runs, other, 3 * tolerance):  # At second order, a quarter of the error is left.
            return again, finer
        problem, result, runs = finer, again, other
    while True:
        partition, error = _sufficient(_Replays(problem, runs), tolerance)
        if partition == problem._partition:
            warn_if_inaccurate(problem, error * warns, tolerance)
            return result, problem
        problem = repartitioned(problem, partition)
        result, runs = work(problem, result)


def accurate_runs(
    problem: Problem, run: Callable[[Problem], Ensemble], warns: bool = True
) -> Ensemble:
    return accurately(problem, lambda each, _: (runs := run(each), runs), warns=warns)[0]


def error_of(problem: Problem, runs: Ensemble) -> float:
    if not _is_refinable(problem):
        return 0.0
    return _Replays(problem, runs).error(problem._partition)


def warn_if_inaccurate(problem: Problem, error: float, tolerance: float = TOLERANCE) -> None:
    if not error > max(tolerance, _NOTICEABLE):
        return
    if problem._partition.panels < problem._panels_for_time:
        checks.warn(
            f"The integration is off by about {error:.2%} of the cost: f or the cost has a pulse "
            "or a jump within a step. Choose `steps` so that jumps fall between steps, or smooth "
            "them."
        )
    elif not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        checks.warn(
            f"The integration is off by {error:.2%} of the cost or by far more, and float32 "
            "cannot tell which. Set JAX_ENABLE_X64=1, or move stiff linear terms from f to A."
        )
    else:
        checks.warn(
            f"The integration may be off by {error:.2%} of the cost. Raise Problem's substeps or "
            "steps, or move stiff linear terms from f to A."
        )


def coarsened(problem: Problem, runs: Ensemble, tolerance: float, levels: Sequence[int]) -> Problem:
    """With the fewest panels that do as well as its own on `runs`, and one of those `levels`."""
    own = problem._partition
    if not _is_refinable(problem) or not np.isfinite(runs.totals).any():
        return problem
    replays = _Replays(problem, runs)
    panels = [2**power for power in range(own.panels.bit_length())]
    options = [Partition(*pair) for pair in itertools.product(panels, levels)]
    for option in sorted(options, key=lambda each: len(each.rungs)):
        if len(option.rungs) < len(own.rungs) and replays.distance(option, own) <= tolerance:
            return repartitioned(problem, option)
    return problem


def _agree(first: Ensemble, second: Ensemble, tolerance: float) -> bool:
    """Whether each run costs the same in both, or blows up in both."""
    costs, others = first.totals, second.totals
    return costs.shape == others.shape and np.allclose(costs, others, tolerance, 0)


def _is_refinable(problem: Problem) -> bool:
    """Not if the steps are the model itself, or the paper's scheme."""
    return stepper_for(problem.model, problem.scheme).rule == SIMPSON and problem.scheme != FIXED


def _finer(partition: Partition) -> Partition:
    return Partition(2 * partition.panels, partition.levels + 1)


def _sufficient(replays: "_Replays", tolerance: float) -> tuple[Partition, float]:
    """A partition that is accurate to `tolerance`, or the best that was found, and its error."""
    partition = best = replays.problem._partition
    least, stalls = np.inf, 0
    while (error := replays.error(partition)) > tolerance:
        if error < least / 2:
            best, least, stalls = partition, error, 0
        elif error < _ROUND_OFF and partition.panels >= replays.problem._panels_for_time:
            stalls += 1
        panels, levels = partition
        if stalls > 2 or levels > _MOST_LEVELS or len(partition.rungs) > _MOST_PANELS:
            return best, least
        options = (Partition(panels, levels + 3), Partition(2 * panels, levels))
        finer = _finer(partition)
        is_coarse = panels < replays.problem._panels_for_time
        partition = min(options[is_coarse:], key=lambda each: replays.distance(each, finer))
    return partition, error


class _Replays:
    """Every step of a few runs, on any partition."""

    def __init__(self, problem: Problem, runs: Ensemble) -> None:
        # The runs that start with the largest jump are the hardest to integrate.
        states = np.asarray(runs.states[:, :2], float)
        is_finite = np.isfinite(runs.totals)
        jumps = np.linalg.norm(states[:, 1] - states[:, 0], axis=1)[is_finite]
        hardest = np.flatnonzero(is_finite)[np.argsort(-jumps)]
        self.runs = runs.members(hardest[:_MOST_RUNS])
        self.runs = self.runs._replace(controls=arrived(problem, self.runs.controls))
        self.problem = problem
        self.known: dict[Partition, tuple[np.ndarray, np.ndarray]] = {}

    def error(self, partition: Partition) -> float:
        """Compare with a finer partition, which is fine enough to show any pulse or jump."""
        panels, levels = _finer(partition)
        return self.distance(
            partition, Partition(max(panels, self.problem._panels_for_time), levels)
        )

    def distance(self, first: Partition, second: Partition) -> float:
        """How far a run's cost may differ between the two, as a share of it."""
        if not len(self.runs.states):
            return 0.0
        ends, costs = self._replay(first)
        other_ends, other_costs = self._replay(second)
        model, states = self.problem.model, self.runs.states
        with np.errstate(all="ignore"):
            # A cost that is zero to round-off has no digits to get right.
            noise = _NOISE * jnp.finfo(jnp.result_type(float)).eps * self._norms(states[:, 1:])
            floor = float(self.problem.horizon) * 1e6 * np.mean(noise**2, axis=1)
            total = np.maximum(abs(other_costs).sum(axis=1), floor * self._is_in_the_norm) + 1e-300
            errors = abs(costs - other_costs).sum(axis=1) / total
            if model._f is not None or stepper_for(model, self.problem.scheme) is not Exponential:
                # A step's miss, relative to the run's extent, spoils the cost still to come.
                to_come = 1 - np.cumsum(abs(other_costs), axis=1) / total[:, None]
                misses = np.maximum(self._norms(ends - other_ends) - noise, 0)
                extent = self._norms(states - states.mean(axis=1, keepdims=True)).max(axis=1)
                errors += np.sum(to_come * misses, 1) / (extent + 1e3 * noise.max(axis=1) + 1e-300)
        return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max())

    @property
    def _is_in_the_norm(self) -> bool:
        cost = self.problem._cost
        return isinstance(cost, Tracking) and cost.output is None

    def _norms(self, states: Array) -> np.ndarray:
        return matrices.norms(self.problem.model._inner, states)

    def _replay(self, partition: Partition) -> tuple[np.ndarray, np.ndarray]:
        """One rung at a time, so that one compilation serves every partition."""
        if partition not in self.known:
            problem, runs = repartitioned(self.problem, partition), self.runs
            dt, shape = float(problem.horizon) / problem.steps, runs.controls.shape[:2]
            stepper = make_stepper(problem.model, problem.scheme, dt, partition)
            starts = np.broadcast_to(dt * np.arange(shape[1]), shape)
            parts = starts, starts + dt, runs.states[:, :-1], np.zeros(shape), runs.controls
            rows = jax.tree.map(_as_rows, _Steps(*parts, runs.disturbance))
            chunks = batches(len(rows.starts), min(shape[1] + spare(shape[1]), _CHUNK))
            pieces = [jax.tree.map(lambda part, r=r: part[r], rows) for r in chunks]
            for rung, count in enumerate(np.bincount(partition.rungs)):
                own = stepper.sizes, stepper.operators
                sizes, operators = jax.tree.map(lambda leaf, j=rung: leaf[j : j + 1], own)
                one = updated(stepper, sizes=sizes, operators=operators)
                pieces = [_cross(one, problem._cost, problem.discount, count, x) for x in pieces]
            found = concatenated(jax.device_get([(each.states, each.costs) for each in pieces]))
            ends, costs = (np.asarray(part[: len(rows.starts)], float) for part in found)
            self.known[partition] = ends.reshape(*shape, -1), costs.reshape(shape)
        return self.known[partition]


class _Steps(NamedTuple):
    """Steps of some runs, a row for each, as far as they have been replayed."""

    starts: Array  # of the next panel
    stops: Array
    states: Array
    costs: Array
    controls: Array
    disturbance: Array | None


def _as_rows(part: Array) -> np.ndarray:
    return np.reshape(part, (-1, *part.shape[2:])).astype(float)


@compiled()
def _cross(
    stepper: Stepper, cost: Tracking | Cost, discount: Array, count: Array, steps: _Steps
) -> _Steps:
    """Take every step `count` panels further."""
    h = stepper.sizes[0]

    def cross(step: _Steps) -> _Steps:
        u, load = step.controls, stepper.load(step.controls, step.disturbance)

        def panel(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            t = step.starts + h * index.astype(float)
            y, more = crossed(stepper, cost, discount, 0, t, step.stops, state[0], u, load)
            return y, state[1] + more

        y = settled(stepper.model, step.states, u, inside(step.starts, step.stops), load)
        y, costs = jax.lax.fori_loop(0, count, panel, (y, step.costs))
        return step._replace(starts=step.starts + h * count.astype(float), states=y, costs=costs)

    return jax.vmap(cross)(steps)
