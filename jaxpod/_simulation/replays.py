"""Replaying each step of some runs from the state where it began, on any partition.

So errors are local, and stay meaningful for unstable and chaotic runs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.compiling import compiled
from .._base.padding import spare
from .._base.tree import Array, concatenated, updated
from .._models.model import settled
from .._objective.costs import Cost, Tracking
from .._operators import matrices
from .._problem import Problem, repartitioned
from .._stepping.panelwise import crossed
from .._stepping.partition import Partition
from .._stepping.steppers import (
    Exponential,
    Stepper,
    inside,
    make_stepper,
    stepper_for,
)
from .ensemble import Ensemble, batches
from .excess import arrived

_NOISE = 20  # round-off in a step, in units of the last place
_MOST_RUNS = 4
_MOST_TRIED = 256  # panels
_RIPPLE = 1e-4  # of each entry: well above round-off, and too small to change its sign
_MAGNIFIED = 3.0  # in a step. A slower instability shows as an error before it blows up.
# Ripples cross steps that are so much longer. At the very edge of stability a run shows no error,
# but an optimiser that has reached it can go no further.
_STRETCH = 1.5
_CHUNK = 64  # steps that are replayed at a time


class Replays:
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
        panels, levels = partition.finer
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
        if partition not in self.known:
            self.known[partition] = _replayed(self.problem, partition, self.runs)
        return self.known[partition]


class Ripples:
    """What each step of some runs makes of a small rough change to its state.

    A run that blew up counts for as long as it was finite.
    """

    def __init__(self, problem: Problem, runs: Ensemble) -> None:
        self.problem, states = problem, np.asarray(runs.states, float)
        with np.errstate(all="ignore"):
            peaks = matrices.norms(problem.model._inner, states - states[:, :1]).max(axis=1)
        lost, held = np.flatnonzero(~np.isfinite(peaks)), np.flatnonzero(np.isfinite(peaks))
        rows = np.append(lost[:_MOST_RUNS], held[np.argsort(-peaks[held])])[: 4 * _MOST_RUNS]
        runs = runs.members(rows)._replace(states=states[rows])
        self.runs = runs._replace(controls=arrived(problem, runs.controls))
        self.known: dict[Partition, np.ndarray] = {}

    def are_damped(self, partition: Partition) -> bool:
        """Tell whether fewer panels than the problem's would magnify them no more than those do."""
        growths = self._growths(partition)
        if not (growths > _MAGNIFIED).any():
            return True
        return not _is_magnified(growths, self._growths(self.problem._partition)).any()

    def refinement(self) -> int:
        """Give the factor on the problem's panels that would have kept the runs stable.

        Only a run's first unstable step counts, since it spoils the later ones. If ever more panels
        never agree on that step, the model is singular there, and no number would do.
        """
        own = self.problem._partition.uniform
        rows = np.flatnonzero((self._growths(own) > _MAGNIFIED).any(axis=1))
        if not len(rows):
            return 1
        rows = rows[:: -(-len(rows) // _MOST_RUNS)]  # So many panels are costly.
        self.runs, self.known = self.runs.members(rows), {own: self.known[own][rows]}
        growths = self.known[own]
        counts = np.zeros(growths.shape, bool)
        true, needs = np.full(growths.shape, np.nan), np.ones(growths.shape, int)
        for factor in 2 ** np.arange(1, (_MOST_TRIED // own.panels).bit_length()):
            near, far = (self._growths(own.divided(int(factor) * each)) for each in (1, 2))
            with np.errstate(invalid="ignore"):
                is_new = np.isnan(true) & (
                    abs(near - far) < np.maximum(np.minimum(near, far), 1) / 4
                )
            true[is_new], needs[is_new] = far[is_new], factor
            is_suspect = (growths > _MAGNIFIED) & (np.isnan(true) | _is_magnified(growths, true))
            counts = is_suspect & (np.cumsum(is_suspect, axis=1) == 1)
            if not np.isnan(true[counts]).any():
                break
        return int(needs[counts].max(initial=1))

    def _growths(self, partition: Partition) -> np.ndarray:
        # Narrow panels might hide that the wide ones are unstable.
        if (partition := partition.uniform) not in self.known:
            states, inner = self.runs.states, self.problem.model._inner
            signs = np.random.default_rng(0).choice([-1, 1], states.shape)
            ripples = _RIPPLE * signs * abs(states)
            runs = self.runs, self.runs._replace(states=states + ripples)
            with np.errstate(all="ignore"):
                ends, others = (_replayed(self.problem, partition, x, _STRETCH)[0] for x in runs)
                sizes = matrices.norms(inner, ripples[:, :-1])
                growths = np.nan_to_num(
                    matrices.norms(inner, others - ends) / sizes, nan=np.inf, posinf=np.inf
                )
            self.known[partition] = np.where(np.isfinite(sizes) & (sizes > 0), growths, 0)
        return self.known[partition]


def _is_magnified(growths: np.ndarray, true: np.ndarray) -> np.ndarray:
    return growths > _MAGNIFIED * np.maximum(true, 1)


def _replayed(
    problem: Problem, partition: Partition, runs: Ensemble, stretch: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Give each step's end and cost: a rung at a time, so that one program serves any partition."""
    problem = repartitioned(problem, partition)
    dt, shape = float(problem.horizon) / problem.steps, runs.controls.shape[:2]
    stepper = make_stepper(problem.model, problem.scheme, stretch * dt, partition)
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
    return ends.reshape(*shape, -1), costs.reshape(shape)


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
