"""The equilibrium of a problem with an infinite horizon, and the Riccati value there."""

import jax.numpy as jnp
import numpy as np

from .._base.tree import Array, numpy_for, pytree, updated
from .._objective.controls import Controls, bounds
from .._objective.costs import Cost, Tracking
from .._operators import matrices
from .._stepping.plant import Plant
from .._systems.system import System
from .field import steady_field
from .riccati import (
    RiccatiSolution,
    Step,
    linearised,
    neutral_modes,
    stationary,
    with_curved_dynamics,
)
from .steady import holds_target, steady_state
from .tangent import round_off

# Beyond this many unknowns, or a field's nodes, the Riccati equation is left to the reduced model.
_LARGEST_RICCATI = 512


@pytree
class Equilibrium:
    state: Array
    control: Array
    optimum: (
        RiccatiSolution | None
    )  # in the departures from those two, and from any previous control
    # Rows that span the modes which the cost does not see, and which neither grow nor decay. The
    # law leaves them where they are. None if there are none, or if there is no `optimum`.
    neutral: Array | None = None

    def __call__(self, z: Array) -> Array:
        """The cost from a system's state on, by the Riccati value."""
        if self.optimum is None:
            return jnp.zeros(())
        departure = jnp.append(1.0, z - self.joint(len(z)))
        return departure @ self.optimum.value @ departure

    def joint(self, size: int) -> Array:
        """Give the state, and then the control as often as makes so many entries."""
        xp, count = numpy_for(self), (size - len(self.state)) // len(self.control)
        return xp.concatenate([self.state, *[self.control] * count])

    def modes_that_settle(self) -> np.ndarray:
        """Orthonormal rows Z that measure a state apart from its `neutral` modes.

        A closed loop M is stable if Z M Zᵀ is, and a run has settled once Z (y − state) is small.
        """
        if self.neutral is None:
            return np.eye(len(self.state) if self.optimum is None else len(self.optimum.value) - 1)
        return np.linalg.qr(np.asarray(self.neutral).T, "complete")[0].T[len(self.neutral) :]


def find_equilibrium(system: System) -> tuple[Tracking | Cost, Equilibrium, str]:
    """The cost as it is measured from the steady state, that state, and any doubt of it."""
    plant = system.plant
    has_field = plant.stepper.model._has_field
    cost, steady, doubt = plant.cost, (steady_field if has_field else steady_state)(plant), ""
    y, u, sizes = steady
    if isinstance(cost, Tracking):
        held = cost.observe(y, u)
        if not has_field and not holds_target(cost, steady):
            miss = held - np.asarray(cost.targets[0])
            distance = np.sqrt(abs(miss @ matrices.apply(cost.weight, miss)))
            doubt = (
                f"The inputs cannot hold the target. The nearest steady state, {distance:.3g} "
                "away, takes its place. Choose a steady state as the target, or add inputs."
            )
        cost = updated(cost, targets=held[None], hold=u)
    if max(len(y), has_field * (system.memory + len(u))) > _LARGEST_RICCATI:
        return cost, Equilibrium(y, u, None), doubt
    system = system.with_plant(lambda plant: updated(plant, cost=cost))
    step = linearised(system, 0, y, u)
    _check_is_steady(step, np.append(system.held(*np.split(sizes, [len(y)])), sizes[len(y) :]))
    return cost, _equilibrium(system, step, y, u), doubt


def equilibrium_at(system: System, y: Array, u: Array) -> Equilibrium:
    """For a steady state that is known, and from which the cost is measured already."""
    return _equilibrium(system, linearised(system, 0, y, u), y, u)


def _equilibrium(system: System, step: Step, y: Array, u: Array) -> Equilibrium:
    optimum = _optimum(system.plant, step := _at_equilibrium(system, step, y, u), u)
    neutral = neutral_modes(step, optimum, _decay(system.plant))
    return Equilibrium(y, u, optimum, neutral if len(neutral) else None)


def riccati_at(system: System, y: Array, u: Array) -> RiccatiSolution:
    """The best law and its value near the steady state (y, u), in the departures from it."""
    return _optimum(system.plant, _at_equilibrium(system, linearised(system, 0, y, u), y, u), u)


def _check_is_steady(step: Step, sizes: np.ndarray) -> None:
    """Confirm by a step of the plant what the search found from its equations."""
    drift, slopes = step.dynamics[1:, 0], step.dynamics[1:, 1:]
    if not (abs(drift) <= round_off() ** 0.5 * (abs(slopes) @ sizes + sizes[: len(drift)])).all():
        raise ValueError(
            "The model moves away from the state that seemed steady. Smooth f there, give an "
            "initial state near a steady one, or use a finite horizon."
        )


def _at_equilibrium(system: System, step: Step, y: Array, u: Array) -> Step:
    plant = system.plant
    step.dynamics[1:, 0] = 0  # It is steady, whatever round-off says.
    if isinstance(plant.cost, Tracking):
        step.form[0] = step.form[:, 0] = 0
        return step
    has_slope = abs(step.form[0, 1:]) ** 2 > round_off() * abs(
        step.form[0, 0] * step.form.diagonal()[1:]
    )
    if plant.is_linear or not has_slope.any():
        return step
    return with_curved_dynamics(
        system, step, y, u, ~is_on_a_bound(plant.controls, u), _decay(plant)
    )


def is_on_a_bound(controls: Controls, u: Array) -> np.ndarray:
    return np.logical_or(*(np.isclose(u, bound, 1e-6, 0) for bound in bounds(controls)))


def _decay(plant: Plant) -> float:
    return np.exp(-float(plant.discount * plant.dt))


def _optimum(plant: Plant, step: Step, u: Array) -> RiccatiSolution:
    try:
        optimum = stationary(step, _decay(plant))
    except (np.linalg.LinAlgError, ValueError) as error:
        raise ValueError(
            f"The inputs cannot stabilise the model at its target: the Riccati equation has no "
            f"stabilising solution ({error}). Add or move an input, check that the cost has a "
            "minimum there, or use a finite horizon."
        ) from None
    if is_on_a_bound(plant.controls, u).any():
        # The equation knows no bounds, and would head for a cheaper state beyond them.
        return updated(optimum, gain=optimum.gain * (np.arange(len(step.dynamics)) > 0))
    return optimum
