"""The linear-quadratic regulator of the sampled full model, by dense Riccati equations."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.compiling import compiled
from .._base.layout import Layout, flattened, for_a_law
from .._base.memory import fits_in_memory
from .._base.tree import Array, Numbers, Scalar, pytree, static, updated
from .._models.model import is_autonomous
from .._objective.controls import Controls, Moves, following, nearest
from .._objective.costs import Tracking
from .._operators import matrices
from .._problem import Problem, check_solvable, system_of
from .._reduction.regulator import gain_on_states
from .._simulation.accuracy import accurately
from .._simulation.ensemble import Ensemble
from .._simulation.feedback import Feedback
from .._simulation.simulate import alone, run_closed_loop
from .._steady.equilibrium import Equilibrium, riccati_at
from .._steady.riccati import linearised, minimised, stationary
from .._stepping.plant import Plant, step_at
from .._systems.system import System

LARGEST_RICCATI = 5000


@pytree
class Regulator(Feedback):
    """u = offsets[k] − gains[k] y, then the nearest admissible control if there are `controls`.

    With a move weight, `carried[k]` times the previous control is taken off too.
    """

    gains: Array  # (steps, m, n), or (1, m, n) for an infinite horizon
    offsets: Array  # (steps, m), or (1, m)
    dt: Array
    controls: Controls | None
    moves: Moves | None = None
    carried: Array | None = None  # (steps or 1, m, memory)
    like: Layout | None = static(default=None)

    @property
    def size(self) -> int:
        return self.gains.shape[-1]

    @property
    def inputs(self) -> int:
        return self.gains.shape[-2]

    @property
    def actuators(self) -> int:
        return self.inputs

    @property
    def steps(self) -> int:
        """The number of steps, or zero for a constant gain."""
        return self.gains.shape[-3] * (self.gains.shape[-3] > 1)

    def __call__(
        self,
        y: Float[Array, " n"] | Numbers,
        t: Scalar,
        previous: Float[Array, " m"] | Numbers | None = None,
    ) -> Float[Array, " m"]:
        previous = (
            None if self.moves is None else checks.previous(previous, self.inputs, self.moves.delay)
        )
        y = flattened(self.like, "The state", y)
        return _regulate(self, *checks.state_and_time(y, t, self.size), previous)

    def _bare(self) -> "Regulator":
        return self

    def __repr__(self) -> str:
        return f"LQR(gains of shape {self.gains.shape}, clipped={self.controls is not None})"


@compiled()
def _regulate(regulator: Regulator, y: Array, t: Array, previous: Array | None) -> Array:
    k = step_at(t, regulator.dt, len(regulator.gains))
    u = regulator.offsets[k] - regulator.gains[k] @ y
    if regulator.carried is not None and previous is not None:
        u -= regulator.carried[k] @ previous
    if regulator.controls is None:
        return u
    return nearest(following(regulator.controls, regulator.moves, previous), u)


def lqr(problem: Problem, *, infinite: bool = False, clip: bool = False) -> Regulator:
    """The linear-quadratic regulator, as a callable `(y, t) -> u`.

    It is the exact optimum of a linear problem with a `Quadratic` cost and no bounds, for controls
    held over each step. A nonlinear model is linearised at zero; or, if the problem's horizon is
    infinite, at its steady state, where a `Cost` is expanded too. It takes O(n³) work a step, and
    refuses more than 5000 unknowns; but for such a problem it reduces the model first, and is then
    approximate.

    Args:
        problem: The problem.
        infinite: Use the constant gain of an infinite horizon. The target must then be fixed.
        clip: Apply the nearest control in `problem.controls`, which keeps any rate. With a rate, a
            move weight or a delay, call the law as `(y, t, previous)`. It knows nothing of
            `Limits`.
    """
    check_solvable("lqr", problem)
    size, cost = problem.model.size, problem._cost
    if problem.model._has_field:
        raise ValueError(
            "lqr has a gain from every unknown to every input, so it takes no field of controls. "
            "Use open_loop."
        )
    if not isinstance(cost, Tracking) and not problem.infinite:
        raise ValueError("lqr needs a Quadratic cost. Use open_loop for any other.")
    if size > LARGEST_RICCATI and problem._equilibrium is not None:
        return _regulator(problem, _about(problem._equilibrium, gain_on_states(problem)), clip)
    if size > LARGEST_RICCATI:
        raise ValueError(
            f"lqr is dense, and takes up to {LARGEST_RICCATI} unknowns, not {size}. Use open_loop."
        )
    if infinite and isinstance(cost, Tracking) and np.ptp(cost.targets, axis=0).any():
        raise ValueError(
            "An infinite-horizon LQR cannot track a moving target. Use infinite=False."
        )

    def design(problem: Problem) -> tuple[Regulator, System]:
        nodes = 2 * len(problem._partition.rungs) + 1
        fits_in_memory(f"lqr on {size} unknowns", (3.0 * nodes + 10) * size**2, "Use open_loop.")
        system = system_of(problem)
        return _regulator(problem, _gains(system, infinite), clip), system

    def attempt(problem: Problem, _: Regulator | None) -> tuple[Regulator, Ensemble]:
        law, system = design(problem)
        return law, alone(run_closed_loop(system, law, problem.initial, None))

    # A nonlinear run says nothing of the linearised model's accuracy.
    return accurately(problem, attempt)[0] if problem.model._f is None else design(problem)[0]


def _regulator(problem: Problem, gains: Array, clip: bool) -> Regulator:
    moves, dt = problem._moves, problem.horizon / problem.steps
    offsets, gains, carried = np.split(gains, [1, 1 + problem.model.size], axis=-1)
    controls, like = problem._controls if clip else None, for_a_law(problem.model._like)
    law = Regulator(gains, -offsets[..., 0], dt, controls, like=like)
    remembers = moves is not None and (clip or moves.delay or np.any(moves.weight))
    return updated(law, moves=moves, carried=carried) if remembers else law


def _about(equilibrium: Equilibrium, gain: Array) -> Array:
    """Turn a gain on the departures from a steady state into one on the state."""
    gain = np.array(gain)
    gain[:, 0] -= equilibrium.control + gain[:, 1:] @ equilibrium.joint(gain.shape[1] - 1)
    return gain[None]


def _gains(system: System, infinite: bool) -> Array:
    """Solve for u = −gain (1, y, any previous control), with one gain or one for each step."""
    plant = system.plant
    y, u = np.zeros(len(plant.initial)), np.zeros(plant.inputs)
    decay = np.exp(-float(plant.discount * plant.dt))
    if (equilibrium := system.equilibrium) is not None:
        return _about(
            equilibrium,
            (
                equilibrium.optimum or riccati_at(system, equilibrium.state, equilibrium.control)
            ).gain,
        )
    try:
        if infinite:
            return stationary(linearised(system, 0, y, u), decay).gain[None]
        value = np.pad(np.asarray(_terminal_form(plant), float), (0, system.memory))
        step = None
        gains = []
        for k in reversed(range(plant.steps)):
            step = linearised(system, k, y, u, step if is_autonomous(plant.stepper.model) else None)
            optimum = minimised(step, decay * value)
            value = np.asarray(optimum.value)
            gains.append(optimum.gain)
        return np.stack(gains[::-1])
    except (np.linalg.LinAlgError, ValueError) as error:
        raise ValueError(
            f"The Riccati equation has no solution ({error}). Check that the control weight is "
            "positive, and that the inputs can stabilise the model as linearised at zero."
        ) from None


@compiled()
def _terminal_form(plant: Plant) -> Array:
    """In (1, y), discounted to its own time."""
    cost = plant.cost
    assert isinstance(cost, Tracking)
    errors = jnp.concatenate([-cost.targets[-1:], cost.observe(jnp.eye(len(plant.initial)), None)])
    growth = jnp.where(cost.terminal_weight > 0, jnp.exp(plant.discount * cost.horizon), 0)
    return cost.terminal_weight * growth * errors @ matrices.apply(cost.weight, errors).T
