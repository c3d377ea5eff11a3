"""The guard in the rounds: what it foresees, how it is fitted, and the margin for its error."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...._base.compiling import compiled
from ...._base.padding import filled, padded
from ...._base.tree import Array, mapped, pytree, stacked, static, updated
from ...._laws.region import RegionLaw
from ...._objective.controls import widths
from ...._objective.limits import Limits, Penalty
from ...._policies.formulas import Scales
from ...._policies.guarded import IDLE, Guard
from ...._reduction.degree import degree
from ...._steady.tangent import round_off
from ...._systems.clipped import unclipped
from ...._systems.spline import Spline, blended
from ...._systems.system import System
from ..preparation.system import systems_at_nodes
from ..training.predictor import Predicted, has_varied_step, linear_predictor, with_network
from ..training.trainee import Trainee


class Guarding(NamedTuple):
    """Excesses are in the limits' own units."""

    steepness: float = 30.0  # of the guard beside the penalty
    passes: int = 3  # of Newton's method, where the excess is not linear in the control
    near: float = 0.1  # Only this near a limit does an error of the guard matter.
    furthest: int = 8  # steps over which it sees a slow actuator brake
    after: int = 16  # rounds with the penalty alone


GUARDING = Guarding()


@pytree
class Arrival(Predicted):
    """The reduced state after the first step that a control acts in, from the state before."""

    spread, floor, keeps_slopes = 0.3, 1.0, False

    def size(self, law: RegionLaw) -> int:
        return law.riccati.state.shape[1] if law.delay else law.modes

    def __call__(self, system: System, k: Array, z: Array, u: Array) -> Array:
        return _on_arrival(system, k, z, u)[0]


def _on_arrival(system: System, k: Array, z: Array, u: Array) -> tuple[Array, Array]:
    """Give y after the first step that u acts in, and the whole control that acts then."""
    # As for any other control, bounds are left out: beyond one no slope would show the way back.
    # So which of a field's nodes are clipped is not foreseen, and a penalty keeps its limits.
    system = unclipped(system)

    def advance(z: Any, step: Array) -> tuple[Any, Array]:
        return system.step(step, z, u)[0], system.arriving(z, u)

    z = z if any(system.delays) else system.held(z, u)
    z, acting = jax.lax.scan(advance, z, k + jnp.arange(1 + min(system.delays)))
    return system.observe(z), acting[-1]


@pytree
class Excesses(Arrival):
    """The excesses over some of the limits' sides, after that step.

    Under a rate there follow the least that can be had after each of some further steps. No
    control that could keep the limits is ruled out by those, and the law brakes in time.
    """

    sides: Array  # places among the excesses of a `Penalty`
    reach: Array  # (m,): the most that each input may change in a step
    moving: Spline | None  # of the limits, if parameters enter them
    further: int = static()

    def __call__(self, system: System, k: Array, z: Array, u: Array) -> Array:
        plant, steps = system.plant, k + min(system.delays) + jnp.arange(1 + self.further)
        y, u = _on_arrival(system, k, z, u)

        def shares_after(step: Array, y: Array, u: Array) -> Array:
            assert system.penalty is not None
            return system.penalty.shares(y, u, plant.end_of(step)).ravel()[self.sides]

        def later(moves: Array) -> Array:
            def advance(y: Any, at: tuple[Array, Array]) -> tuple[Any, Array]:
                y = plant.path(at[0], y, at[1])[-1]
                return y, shares_after(at[0], y, at[1])

            return jax.lax.scan(advance, y, (steps[1:], u[None] + jnp.cumsum(moves, axis=0)))[1]

        shares = shares_after(steps[0], y, u)[None]
        if self.further:
            still = jnp.zeros((self.further, len(u)))
            slopes = jax.lax.stop_gradient(jax.jacfwd(later)(still))
            shares = jnp.vstack([shares, later(still) - abs(slopes).sum(axis=2) @ self.reach])
        is_step = (steps < plant.length) | (system.equilibrium is not None)
        return jnp.where((shares != -np.inf) & is_step[:, None], shares, -1).ravel()

    def told(self, system: System, parameters: Array) -> System:
        if (spline := self.moving) is None:
            return system
        point = spline.mean + spline.units * jnp.pad(parameters, (spline.targets, 0))
        return mapped(
            system, Limits, lambda _: blended(spline.weights(point[None])[0], spline.values)
        )

    def is_linear(self, system: System) -> bool:
        if self.moving is not None and not _shifts_levels(self.moving):
            return False
        assert system.penalty is not None
        plant = system.plant
        output, at = system.penalty.limits.output, (plant.initial, np.zeros(plant.inputs), 0.0)
        return plant.is_linear and (not callable(output) or degree(output, at, (1, 1, 0)) <= 1)

    def whitening(self, scales: Scales, modes: int) -> Array:
        return np.eye(len(self.sides) * (1 + self.further))

    def importance(self, outcome: Array) -> Array:
        return 0.02 + jnp.nan_to_num(1 / (1 + (outcome / GUARDING.near) ** 2))


def idle_guard(law: RegionLaw, system: System, seed: int) -> Guard:
    """Make a guard that does nothing yet, but has the shapes of the one that will be fitted."""
    outcome, rows, penalty = _foreseen(law, system)
    predictor = linear_predictor(law, system, outcome, seed)
    softness = 1 / (GUARDING.steepness * penalty.weight)
    passes = 1 if predictor.network is None else GUARDING.passes
    return Guard(predictor, rows, np.float64(IDLE), softness, passes)


def fitted_guard(trainee: Trainee, seed: int) -> Guard:
    """Fit a guard near the states that the rounds have visited. It has no margin yet."""
    law, system = trainee.law, trainee.system
    guard = idle_guard(law, system, seed)
    if (predictor := guard.predictor).network is not None:
        predictor = with_network(predictor, trainee, _foreseen(law, system)[0], seed)
    return updated(guard, predictor=predictor, margin=np.float64(0))


def _foreseen(law: RegionLaw, system: System) -> tuple[Predicted, np.ndarray, Penalty]:
    """Choose the excesses themselves; or the state, if it is shorter and they are linear in it."""
    nodes = systems_at_nodes(system)
    penalty = nodes[0].penalty
    assert penalty is not None and penalty.limits.output is not None
    limits, C = penalty.limits, penalty.limits.output
    levels = np.concatenate([limits.lower, -limits.upper])
    sides = np.flatnonzero(np.isfinite(levels))
    moving = _moving_limits(law.spline, nodes)
    if callable(C) or len(sides) <= law.modes or moving is not None:
        reach = np.zeros(law.inputs) if law.moves is None else law.moves.reach
        outcome = Excesses(sides, reach, moving, _braking_steps(law))
        if not outcome.is_linear(nodes[0]) or has_varied_step(system):
            outcome = updated(outcome, further=0)  # A network fits so many outputs too poorly.
        count = len(sides) * (1 + outcome.further)
        return outcome, np.eye(count, 1 + count, 1), penalty
    rows = np.column_stack([levels, np.vstack([-C, C])]) / penalty.units.reshape(-1, 1)
    return Arrival(), rows[sides], penalty


def _moving_limits(spline: Spline | None, nodes: list[System]) -> Spline | None:
    if spline is None:
        return None
    penalties: list[Any] = [each.penalty for each in nodes]
    limits = jax.device_get(stacked([each.limits for each in penalties]))
    return None if _are_shared(limits) else updated(spline, values=limits)


def _are_shared(stack: Any) -> bool:
    return all((leaf == leaf[:1]).all() for leaf in jax.tree.leaves(stack))


def _shifts_levels(spline: Spline) -> bool:
    """Tell whether the parameters only move the limits' levels, and in proportion."""
    levels = np.nan_to_num(np.hstack([spline.values.lower, spline.values.upper]), False, 0, 0, 0)
    terms = np.insert(spline.coordinates(spline.nodes), 0, 1, axis=1)
    misses = abs(levels - terms @ np.linalg.lstsq(terms, levels)[0])
    return _are_shared(spline.values.output) and (misses <= round_off() * abs(levels).max(0)).all()


def exposure_of(law: RegionLaw, system: System) -> np.ndarray:
    """Give the slopes of the guard's excesses in the state that it foresees: (excesses, modes)."""
    (_, rows, penalty), equilibrium = _foreseen(law, system), law.riccati.state[-1, : law.modes]
    slopes = np.asarray(_slopes(penalty, equilibrium, law.scales.usual)).reshape(-1, law.modes)
    is_finite = np.isfinite([penalty.limits.lower, penalty.limits.upper]).ravel()
    return np.resize(np.nan_to_num(slopes[is_finite], posinf=0, neginf=0), (len(rows), law.modes))


@compiled()
def _slopes(penalty: Penalty, x: Array, u: Array) -> Array:
    return jax.jacfwd(penalty.shares)(x, u, 0.0)


def _braking_steps(law: RegionLaw) -> int:
    """Count the steps in which the slowest input can cross its bounds, if every one has a rate."""
    has_own_rates = law.spline is not None and law.spline.values.box is not None
    if law.moves is None or has_own_rates or np.isinf(law.moves.reach).any():
        return 0
    return int(min(np.max(widths(law.controls) / law.moves.reach), GUARDING.furthest))


def foreseen(law: RegionLaw, states: Array, memories: Array, controls: Array, sides: int) -> Array:
    """Give the worst excess that the guard expects as each control arrives: (runs, steps)."""
    steps, bare = controls.shape[1], updated(law, partition=None, family=None)
    y, previous, u = (filled(each, steps, 1) for each in (states, memories, controls))
    return np.asarray(_foreseen_excesses(padded(bare, steps), y, previous, u, sides))[:, :steps]


@compiled("sides")
def _foreseen_excesses(
    law: RegionLaw, states: Array, memories: Array, controls: Array, sides: int
) -> Array:
    def at(k: Array, y: Array, previous: Array, u: Array) -> Array:
        now = law.reading_at(k)
        assert now.guard is not None
        z = jnp.append(now.space_at(k).encode(y), previous)
        return jnp.max(now.guard.excesses(k, z, u, now.parameters)[:sides] - now.guard.margin)

    steps = jnp.arange(controls.shape[1])
    return jax.vmap(jax.vmap(at), (None, 0, 0, 0))(steps, states, memories, controls)
