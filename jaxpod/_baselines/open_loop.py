"""The open-loop optimum on the full model, by autodiff and L-BFGS."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._base import checks
from .._base.compiling import compiled
from .._base.progress import progress_bar
from .._base.tree import Array
from .._problem.controls import bounds
from .._problem.plant import Plant, discretise
from .._problem.problem import Problem, check_problem
from .._problem.simulate import BlowUp, Run, for_each_step, run_plant, simulate

_BATCH = 25  # iterations between looks at the cost
_FALLBACKS = 0.375, 0.625, 0.25, 0.75, 0.0, 1.0  # of the way from the lower bound to the upper
_OPTIMISER = optax.lbfgs(
    memory_size=20, linesearch=optax.scale_by_zoom_linesearch(25, initial_guess_strategy="one")
)


def open_loop(
    problem: Problem,
    initial: Array = None,
    *,
    guess: Array = None,
    tolerance: float = 1e-6,
    iterations: int = 3000,
    progress: bool | None = None,
) -> Run:
    """The run under the best controls within the bounds, found with no model reduction.

    For a nonlinear model or a non-convex cost the optimum is a local one. A `Finite` set is
    relaxed to the box around it, which makes the cost a lower bound.

    Args:
        problem: The problem.
        initial: Shape (n,). `problem.initial` by default.
        guess: The controls to start from, shape (steps, m). By default zero; or, if the model
            then blows up, the first constant across the bounds that holds it.
        tolerance: Stop once 25 iterations lower the cost by less than this fraction.
        iterations: The most to take. Running out raises a `TrustWarning`.
        progress: As in `solve`.
    """
    check_problem(problem)
    checks.concrete("open_loop", problem, initial)
    checks.non_negative("tolerance", tolerance)
    checks.count("iterations", iterations)
    plant = discretise(problem)
    lower, upper = bounds(plant.controls)
    if guess is None:
        guesses = [0.0, *(lower + share * (upper - lower) for share in _FALLBACKS)]
    else:
        guesses = [guess]
    place, start = _first_that_holds(problem, initial, guesses)
    plant, initial = jax.device_put((plant, np.asarray(start.states)[0]))

    angles, cost = np.arcsin(place), float(start.cost)
    scale, state = abs(cost) or 1.0, _start(angles)
    with progress_bar("open loop", None, progress) as bar:
        for _ in range(0, iterations, _BATCH):
            moved, state, lowered = _descend(plant, initial, scale, angles, state)
            bar.update(_BATCH)
            gain = cost - float(lowered) * scale
            if gain > 0:
                angles, cost = moved, cost - gain
            if not gain > tolerance * abs(cost):
                break
        else:
            warnings.warn(
                f"open_loop had not converged after {iterations} iterations, so its cost is above "
                "the optimum. Raise `iterations`.",
                checks.TrustWarning,
                stacklevel=2,
            )
    return simulate(problem, np.clip(_controls(plant, angles), lower, upper), initial)


def _first_that_holds(problem: Problem, initial: Array, guesses: list) -> tuple[np.ndarray, Run]:
    """A guess, as places between the bounds from −1 to 1, and its finite run."""
    (lower, upper), errors = bounds(problem._controls), []
    for guess in guesses:
        controls = for_each_step("guess", guess, problem.steps, problem.model.inputs)
        place = 2 * (controls - lower) / np.where(upper > lower, upper - lower, 1) - 1
        # The sine is flat at the bounds, so a start exactly on one would never leave it.
        place = np.clip(place, -0.99, 0.99)
        try:
            return place, simulate(problem, lower + (upper - lower) * (place + 1) / 2, initial)
        except BlowUp as error:
            errors.append(error)
    raise BlowUp(f"{errors[0]} If control can prevent it, give open_loop such a `guess`.")


@compiled()
def _controls(plant: Plant, angles: Array) -> Array:
    """Any angles give controls within the bounds, which frees L-BFGS of constraints."""
    lower, upper = bounds(plant.controls)
    return lower[None] + (upper - lower)[None] * (jnp.sin(angles) + 1) / 2


@compiled()
def _start(angles: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), _OPTIMISER.init(angles))


@compiled()
def _descend(
    plant: Plant, initial: Array, scale: Array, angles: Array, state: Any
) -> tuple[Array, Any, Array]:
    def cost(angles: Array) -> Array:
        return run_plant(plant, _controls(plant, angles), initial, None).cost / scale

    def iterate(_: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        angles, state = carry
        value, slope = optax.value_and_grad_from_state(cost)(angles, state=state)
        step, state = _OPTIMISER.update(
            slope, state, angles, value=value, grad=slope, value_fn=cost
        )
        return angles + step, state

    angles, state = jax.lax.fori_loop(0, _BATCH, iterate, (angles, state))
    return angles, state, optax.tree_utils.tree_get(state, "value")
