"""The nominal run, which is the optimal one from the mean start, and the Riccati law along it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...._base.compiling import compiled
from ...._base.monitor import Monitor
from ...._base.tree import Array, numpy_for, updated
from ...._objective.controls import bounds, idle, relaxed, widths
from ...._objective.costs import Cost, Tracking
from ...._operators import matrices
from ...._optimiser.descent import Stop
from ...._optimiser.multistart import planned
from ...._optimiser.newton import Plan
from ...._optimiser.optimise import Optimiser
from ...._optimiser.paths import Path, hold
from ...._policies.formulas import Riccati
from ...._problem import Problem, repartitioned, system_of
from ...._reduction.galerkin import restricted
from ...._reduction.subspace import Subspace, encoded_by_step, with_memory
from ...._simulation.ensemble import Ensemble
from ...._simulation.simulate import BlowUp
from ...._steady.equilibrium import riccati_at
from ...._stepping.expansion import curvature

STOP = Stop(tolerance=np.float64(1e-5), iterations=np.int32(40))


class Nominal(NamedTuple):
    """The fields of `Riccati`, with gains and values that act on the coordinates `duals` y."""

    problem: Problem
    states: (
        Array  # (steps + 1, n), then any previous control. If infinite every stack has one entry.
    )
    gains: Array
    values: Array
    curvatures: Array
    duals: Array

    @property
    def path(self) -> Array:
        """The states alone, shape (steps + 1 or 1, n)."""
        return self.states[:, : self.duals.shape[1]]

    def law(self, optimiser: Optimiser) -> Path:
        """Write the Riccati law as a path for the optimiser's model to follow."""
        steps, memory = self.problem.steps, self.states.shape[1] - self.duals.shape[1]
        gains = self.gains[:steps, :, 1:] @ with_memory(
            self.duals @ optimiser.space.modes.T, memory
        )
        states, controls, gains = (
            np.broadcast_to(part, (length, *part.shape[1:]))
            for part, length in (
                (self.states, steps + 1),
                (-self.gains[:steps, :, 0], steps),
                (gains, steps),
            )
        )
        return Path(states, controls, gains, np.zeros(controls.shape))

    def projected(self, spaces: Subspace, window: Array, blend: Array) -> Riccati:
        """Restrict it to each window's modes. `blend` holds the coordinates of its target."""
        xp, window = numpy_for(self, spaces), window[: len(self.states)]
        memory = self.gains.shape[2] - 1 - len(self.duals)
        states = encoded_by_step(spaces, window, self.states[None])[0]
        modes = with_memory(spaces.modes @ self.duals.T, memory)[window]
        gains, values = restricted(self.gains, self.values, modes)
        context = xp.concatenate([clock(len(window) - 1), xp.tile(blend, (len(window), 1))], axis=1)
        return Riccati(states, gains, values, self.curvatures, context)


def clock(steps: int) -> np.ndarray:
    """Tell a network each step's time, and its nearness to each end on short and long scales."""
    if not steps:
        return np.zeros((1, 0))
    k = np.arange(steps + 1)[:, None]
    lengths, turns = np.array([2, 1 + steps / 8]), np.pi * k / steps
    return np.hstack(
        [np.exp(-k / lengths), np.exp((k - steps) / lengths), np.cos(turns * [1, 2, 3]) / 2]
    )


def destination(problem: Problem, starts: Array) -> Array:
    """Name a state that runs tend to, from which starts may be stretched."""
    cost = problem._cost
    if problem._equilibrium is not None:
        return np.asarray(problem._equilibrium.state)
    is_plain = isinstance(cost, Tracking) and cost.output is None
    return np.asarray(problem._tracking.targets)[0] if is_plain else starts.mean(axis=0)


def turned(optimiser: Optimiser, problem: Problem) -> Optimiser:
    """Turn the optimiser to a variant of its problem, on the same partition."""
    other = repartitioned(problem, optimiser.problem._partition)
    return optimiser._replace(problem=updated(other, _controls=relaxed(other._controls)))


def at_equilibrium(problem: Problem) -> Nominal:
    """With an infinite horizon, the nominal run stays at the steady state."""
    equilibrium = problem._equilibrium
    assert equilibrium is not None
    optimum = equilibrium.optimum or riccati_at(
        system_of(problem), equilibrium.state, equilibrium.control
    )
    gain = optimum.gain - equilibrium.control[:, None] * np.eye(1, len(optimum.value))
    joint = equilibrium.joint(len(optimum.value) - 1)
    parts = joint[None], gain[None], optimum.value[None], optimum.curvature[None]
    return Nominal(problem, *parts, np.eye(len(equilibrium.state)))


def along(problem: Problem, plan: Plan, duals: Array) -> Nominal:
    """Read the Riccati law from the optimiser's last plan."""
    assert plan.values is not None
    xp, steps = numpy_for(plan), np.minimum(np.arange(problem.steps + 1), problem.steps - 1)
    gains = xp.concatenate([-(plan.controls + plan.steps)[..., None], plan.gains], axis=2)
    return Nominal(
        problem, plan.joint_states, gains[steps], plan.values, plan.curvatures[steps], duals
    )


def find_nominal(
    problem: Problem,
    samples: Array,
    optimiser: Optimiser,
    monitor: Monitor,
    like: Path | None = None,
) -> tuple[Nominal, Optimiser]:
    """Optimise from the mean start; or if no control holds that, from the mildest samples.

    The run is sought near `like` first. So a spline through several joins runs of one kind.
    """
    optimiser = turned(optimiser, problem)
    if problem.infinite:
        return at_equilibrium(problem), optimiser

    def guesses() -> Iterator[tuple[Ensemble, bool]]:
        if like is not None:
            yield optimiser.follow(np.asarray(like.states[:1, : samples.shape[1]]), [like]), False
        mildest = np.argsort(
            matrices.norms(problem.model._inner, samples - destination(problem, samples))
        )
        for start in samples.mean(axis=0), *samples[mildest[:3]]:
            yield hold(optimiser.problem, start[None], idle(problem._controls)), True

    for known, explore in guesses():
        ((plan, cost, *_),), refined = optimiser.optimise(known, STOP, explore, monitor)
        if np.isfinite(cost) and np.isfinite(np.asarray(plan.values)).all():
            return along(problem, _softened(refined, plan), optimiser.space.duals), refined
    raise BlowUp(
        "No control was found that keeps the model finite, from the mean start or the mildest "
        "ones. Widen the bounds, shorten the horizon, or check the model."
    )


def _softened(optimiser: Optimiser, plan: Plan) -> Plan:
    """Leave any penalty out of the curvature. Each run measures that part for itself."""
    problem, plan = optimiser.problem, _damped(optimiser.problem, plan)
    if problem._penalty is None:
        return plan
    free = updated(problem, _penalty=updated(problem._penalty, weight=np.float64(0)))
    other = planned(optimiser._replace(problem=free).landscape, (plan.states, plan.controls))
    return _near_the_bounds(problem, updated(plan, curvatures=_damped(problem, other).curvatures))


def _near_the_bounds(problem: Problem, plan: Plan) -> Plan:
    """Let the law push no further beyond a bound than half of its control's own variation.

    A limit that is idle on the nominal run may bind close by, and then reverses that push.
    """
    wanted, room = plan.controls + plan.steps, plan.controls.std(axis=0) / 2
    beyond = abs(wanted - np.clip(wanted, *bounds(problem._controls)))
    shares = np.divide(room, beyond, np.ones(beyond.shape), where=beyond > room)
    return updated(plan, steps=shares * plan.steps, gains=shares[..., None] * plan.gains)


def _damped(problem: Problem, plan: Plan) -> Plan:
    """Lend a curvature to each input whose cost has none, so that its usual slope spans its bounds.

    Without one, the Riccati law would lie so far beyond a bound that no network could call it back.
    """
    k = problem.steps // 2
    own = _own_curvature(problem._cost, plan.states[k], plan.controls[k], problem.horizon / 2)
    ranges = widths(problem._controls)
    added = (
        (np.asarray(own) == 0)
        * np.abs(plan.slopes).mean(axis=0)
        / np.where(ranges > 0, ranges, np.inf)
    )
    if not added.any():
        return plan
    diagonals = np.maximum(np.diagonal(plan.curvatures, axis1=1, axis2=2), 0)
    shares = np.divide(diagonals, diagonals + added, np.ones(diagonals.shape), where=added > 0)
    steps = np.where(added > 0, -plan.slopes / (diagonals + added + 1e-300), plan.steps)
    curvatures = plan.curvatures + np.diag(added)
    return updated(plan, steps=steps, gains=shares[..., None] * plan.gains, curvatures=curvatures)


@compiled()
def _own_curvature(cost: Tracking | Cost, y: Array, u: Array, t: Array) -> Array:
    return curvature(lambda u: cost.running(y, u, t), u, np.eye(len(u))).diagonal()
