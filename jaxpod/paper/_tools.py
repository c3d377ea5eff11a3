"""The paper's reduced simulations and error measures."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.compiling import compiled
from .._base.tree import Array, Index, Numbers, pytree
from .._baselines.lqr import lqr
from .._laws.grid import GridLaw
from .._methods.alla_falcone.boxes import Boxes, box_frames
from .._methods.alla_falcone.method import AllaFalcone, local_bases
from .._models.constructors import linear_model
from .._models.model import Model
from .._objective.costs import Quadratic
from .._operators import matrices
from .._problem import Problem, check_problem, discretise, system_of
from .._reduction.frames import Frames
from .._simulation.feedback import as_argument
from .._simulation.simulate import Run, check_finite, run_closed_loop
from .._stepping.plant import Plant
from .._systems.system import Bare


def windows(problem: Problem, method: AllaFalcone) -> Float[np.ndarray, " windows+1"]:
    """The times at which `method`'s windows start and end, shape (windows + 1,)."""
    ends, _ = _bases(problem, method)
    return np.array(ends) * method.stride * float(problem.horizon) / problem.steps


def simulate_reduced(problem: Problem, controller: Any, method: AllaFalcone | None = None) -> Run:
    """Run the Galerkin model on time-local bases. The run's states are lifted back to size n.

    Args:
        problem: The problem.
        controller: A JAX function `(y, t) -> u`, or controls as `simulate` takes them.
        method: Its snapshots, windows and rank give the bases; no HJB is solved. It may be left
            out for a `Controller`, whose own bases are then used.
    """
    check_problem(problem)
    if method is None and isinstance(getattr(controller, "_law", None), GridLaw):
        frames = controller._law.frames
    else:
        frames = _unit_frames(problem, method)
    if frames.centres.shape[1] != problem.model.size or problem.steps % (len(frames.window) - 1):
        raise ValueError("The controller was made for a problem of another size or step count.")
    full = discretise(problem)
    plant = _Galerkin(**vars(full), frames=frames)
    start = _project(plant, 0, problem.initial)
    run = run_closed_loop(Bare(plant), as_argument(controller, problem), start, None)
    check_finite(run)
    return run


@pytree
class _Galerkin(Plant):
    frames: Frames

    def step(
        self, k: Index, y: Array, u: Array, disturbance: Array | None = None
    ) -> tuple[Array, Array]:
        after, cost = Plant.step(self, k, y, u, disturbance)
        return _project(self, k + 1, after), cost


@compiled()
def _project(plant: _Galerkin, k: Index, y: Array) -> Array:
    frame = k // (plant.steps // (len(plant.frames.window) - 1))
    return plant.frames.decode(frame, plant.frames.encode(frame, y))


def pod_lqr(problem: Problem, rank: int) -> Run:
    """The reduced model, on one basis from uncontrolled snapshots, under its own LQR.

    The gain is the infinite-horizon one and is not clipped. The states are lifted back.
    """
    method = AllaFalcone(rank=rank, windows="single")
    modes = np.asarray(_bases(problem, method)[1][0].modes, float)
    model, cost = problem.model, problem.cost
    is_plain = isinstance(cost, Quadratic) and cost.target is None and cost.output is None
    if model._f is not None or model.dt is not None or not is_plain:
        raise ValueError("pod_lqr needs a linear model, and a Quadratic with no target or output.")
    parts = {name: modes @ matrix for name, matrix in model.matrices().items()}
    A, mass, weight = (parts[name] @ modes.T for name in ("A", "mass", "weight"))
    duals = (matrices.to_host(model._inner) @ modes.T).T
    reduced = linear_model(A, parts["B"], mass, weight)
    small = dataclasses.replace(problem, model=reduced, initial=duals @ problem.initial)
    run = run_closed_loop(system_of(small), lqr(small, infinite=True), small.initial, None)
    return dataclasses.replace(run, states=np.asarray(run.states) @ modes)


def errors(
    model: Model, first: Float[Array, " n"] | Numbers, second: Float[Array, " n"] | Numbers
) -> tuple[float, float]:
    """The L¹ and L² norms of `first − second`, two states of shape (n,).

    L¹ weights each unknown by its row sum of the norm's matrix: Δx for a built-in PDE.
    """
    checks.instance("model", model, Model, "a Model")
    change = checks.vector("first", first, model.size) - checks.vector("second", second, model.size)
    weight = matrices.to_host(model._weight)
    return float(np.sum(weight @ abs(change))), float(np.sqrt(change @ (weight @ change)))


def residual(problem: Problem, run: Run) -> Float[np.ndarray, " steps"]:
    """How far each step of `run` is from solving the full model, shape (steps,).

    With explicit Euler it is ‖(y⁺ − y) / Δt − A y − B u‖, the paper's 𝓡.
    """
    check_problem(problem)
    checks.instance("run", run, Run, "a Run")
    if run.states.shape != (needed := (problem.steps + 1, problem.model.size)):
        raise ValueError(f"The run's states have shape {run.states.shape}, but need {needed}.")
    return np.asarray(problem.model.norm(_defects(discretise(problem), run.states, run.controls)))


@compiled()
def _defects(plant: Plant, states: Array, controls: Array) -> Array:
    stepped = jax.vmap(plant.path)(jnp.arange(plant.steps), states[:-1], controls)[:, -1]
    return (states[1:] - stepped) / jnp.asarray(plant.dt)


def _bases(problem: Problem, method: Any) -> tuple[list[int], list[Any]]:
    check_problem(problem)
    checks.instance("method", method, AllaFalcone, "an AllaFalcone, to choose the bases")
    return local_bases(problem, method)


def _unit_frames(problem: Problem, method: Any) -> Frames:
    ends, bases = _bases(problem, method)
    zeros = np.zeros((len(bases), len(bases[0].modes)))
    rest = np.zeros(problem.model.inputs)
    return box_frames(Boxes(zeros, zeros + 1), ends, bases, problem.model._inner, (rest, rest))
