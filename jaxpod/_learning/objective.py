"""What `learn` is asked for, on the simulator's own states and on a fit's coordinates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial

from .._base.compiling import compiled
from .._base.tree import Array, updated
from .._models.constructors import sampled_model
from .._models.model import LARGEST_DENSIFIED, Model, timeless
from .._objective.controls import Moves, idle
from .._objective.costs import Cost, Tracking
from .._operators import matrices
from .._problem import Problem, check_stationary, discretise, with_equilibrium
from .._reduction.forms import ProjectedFunction
from .._reduction.galerkin import on_small_model
from .._reduction.hyper import hyper_reduced_problem, samples_of
from .._reduction.norms import Chosen
from .._reduction.subspace import Subspace
from .._simulation.excess import limited_rows
from .._stepping.plant import Plant
from .._stepping.steppers import inside
from .episode import Episode
from .fit import Fit
from .simulator import Simulator


class Objective(NamedTuple):
    problem: Problem  # with a horizon, on a model that has the simulator's sizes but no dynamics
    infinite: bool
    has_weight: bool
    is_filtered: bool = False  # whether the law must be a `Loop`, even if it is given the state
    parameters: np.ndarray = np.zeros((1, 0))  # rows: samples of the simulator's

    @classmethod
    def of(cls, plant: Simulator, start: np.ndarray, *arguments: Any, **fields: Any) -> "Objective":
        """Check the `arguments` and `fields` of a `Problem`, which follow its initial state."""
        model = without_dynamics(len(start), plant.inputs, plant.dt, plant.weight)
        infinite = fields.pop("infinite", False)
        problem = Problem(model, start, *arguments, **fields)
        if infinite:
            check_stationary(problem)
        return cls(problem, infinite, plant.weight is not None)

    @property
    def repeats(self) -> int:
        """The simulator's steps under each control."""
        return self.problem._partition.panels

    @property
    def length(self) -> int:
        """The simulator's steps in a run."""
        return self.problem.steps * self.repeats

    @property
    def norm(self) -> matrices.Matrix | None:
        """The user's weight, if it is a norm."""
        return norm_of(self.problem.model) if self.has_weight else None

    def as_felt(self, run: Episode) -> Episode:
        """Give a run the controls that acted, after any delay, in place of those decided."""
        if (moves := self.problem._moves) is None or not moves.delay:
            return run
        felt = np.asarray(moves.arrived(run.controls[:: self.repeats]))
        return run._replace(controls=felt.repeat(self.repeats, 0)[: len(run.controls)])

    def centre(self, runs: list[Episode]) -> np.ndarray:
        """Choose the origin of the coordinates: a fixed target, or else the runs' mean."""
        cost, mean = (
            self.problem._cost,
            np.mean([each.states.mean(axis=0, dtype=float) for each in runs], axis=0),
        )
        if isinstance(cost, Tracking) and cost.output is None and len(cost.targets) == 1:
            return np.where(matrices.diagonal(cost.weight) > 0, cost.targets[0], mean)
        return mean

    def forms(self, space: Subspace) -> list[np.ndarray]:
        """Give what the cost and the limits see of the coordinates, as quadratic forms."""
        cost, limits, modes = self.problem._cost, self.problem._limits, np.asarray(space.modes)
        seen = np.asarray(cost.observe(modes, None)) if isinstance(cost, Tracking) else modes
        form: Any = (
            matrices.apply(cost.weight, seen) @ seen.T
            if isinstance(cost, Tracking)
            else np.eye(len(modes))
        )
        if limits is None:
            return [form]
        rows = limited_rows(self.problem, space.centre)
        seen = modes if rows is None else modes @ rows.T
        seen = seen[:, np.isfinite([limits.lower, limits.upper]).any(axis=0)]
        return [form, seen @ seen.T]

    def cost(self, run: Episode, hold: Array | None = None) -> float:
        """Add up a run's cost. The control `hold` is free.

        A run that was ended at its cheapest state has reached a goal, and is taken to stay there.
        Any other that stops early is lost.
        """
        if missing := self.length - len(run.controls):
            rest = np.asarray(idle(self.problem._controls) if hold is None else hold, float)
            levels = [
                self.problem._cost.running(y, rest, np.zeros(())) for y in run.states.astype(float)
            ]
            if not (run.has_ended and levels[-1] <= min(levels) < levels[0]):
                return np.inf
            states = np.pad(run.states, ((0, missing), (0, 0)), "edge")
            run = run._replace(states=states, controls=np.vstack([run.controls, *[rest] * missing]))
        plant = discretise(self.problem)
        if hold is not None:
            plant = updated(plant, cost=updated(plant.cost, hold=hold))
        cost = _cost(
            plant,
            self.problem._moves,
            run.states.astype(float),
            run.controls,
            self.as_felt(run).controls,
        )
        return float(np.nan_to_num(cost, nan=np.inf, posinf=np.inf))

    def nearest(self, space: Subspace) -> Subspace:
        """Encode a target as the state that is nearest it in the cost's own norm."""
        duals = matrices.apply(self.problem.model._weight, np.asarray(space.modes))
        duals = np.linalg.pinv(duals @ space.modes.T, 1e-10, hermitian=True) @ duals
        return updated(space, duals=duals)

    def on(self, fit: Fit, runs: list[Episode]) -> Problem:
        """Restate the problem on the fit to these runs."""
        problem, space = self.problem, fit.space
        model = fitted_model(fit, problem.model.dt)
        small = on_small_model(problem, self.nearest(space), model, fit.paths[0][0])
        if isinstance(problem._cost, Cost) and problem.model.size > LARGEST_DENSIFIED:
            x = np.vstack([each[:-1] for each in fit.paths])
            controls = np.vstack([each.controls for each in runs])
            times = np.concatenate([np.arange(len(each) - 1) for each in fit.paths]) * float(
                model.dt or 0
            )
            small = hyper_reduced_problem(small, samples_of(x[:, None], controls[:, None], times))
        if not self.infinite:
            return small
        with jax.enable_x64(True):  # Newton's method cannot settle in the round-off of float32.
            return with_equilibrium(updated(small, infinite=True))


def without_dynamics(size: int, inputs: int, dt: float, weight: Any) -> Model:
    """Make a sampled model that has these sizes and this weight, and no terms."""
    return sampled_model(
        (scipy.sparse.csr_array((size, size)), np.zeros((size, inputs))), dt=dt, weight=weight
    )


def norm_of(model: Model) -> matrices.Matrix | None:
    """Give a model's weight, if that is definite."""
    is_definite = np.array_equal(matrices.diagonal(model._weight), matrices.diagonal(model._inner))
    return model._inner if is_definite else None


def fitted_model(fit: Fit, dt: Any) -> Model:
    """Make a sampled model of a fit's coordinates."""
    size, nonlinear, forcing = fit.space.size, fit.step.nonlinear, fit.step.forcing
    drift, A, B = np.split(fit.step.linear.T, [1, 1 + size], axis=1)
    f = nonlinear and Partial(timeless, nonlinear)
    return updated(
        sampled_model((A, B), dt=dt),
        _f=f if forcing is None else Partial(_forced, f, forcing, dt),
        _drift=drift[:, 0],
        _inner=Chosen(np.ones(size)),
    )


def _forced(f: Any, forcing: Array, dt: Array, x: Array, u: Array, t: Array) -> Array:
    push = jnp.asarray(forcing)[jnp.clip(jnp.round(t / dt).astype(int), 0, len(forcing) - 1)]
    return push if f is None else push + f(x, u, t)


def on_states(small: Model, space: Subspace, model: Model) -> Model:
    """Give a `without_dynamics` model the step of a fit's coordinates."""
    # As a projection, so that a solve's own projection of it costs no more than its modes.
    parts = -space.duals @ space.centre, space.duals.T, np.c_[space.modes.T, space.centre]
    f = ProjectedFunction(Partial(_step, small), *parts, is_sampled=True)
    return updated(model, _f=f, _name="fitted")


def _step(small: Model, x: Array, u: Array, t: Array) -> Array:
    """Give the next coordinates, and then a one for the centre."""
    assert small._drift is not None
    after = small._A @ x + small._B @ u + small._drift
    return jnp.append(after if small._f is None else after + small._f(x, u, t), 1)


@compiled()
def _cost(plant: Plant, moves: Moves | None, states: Array, controls: Array, felt: Array) -> Array:
    repeats = len(controls) // plant.steps
    times = inside(plant.dt / repeats * jnp.arange(float(len(controls))), plant.dt * plant.steps)
    rates = jax.lax.map(lambda row: plant.cost.running(*row), (states[:-1], felt, times))
    cost = plant.dt / repeats * rates @ plant.discounted(times) + plant.terminal_cost(states[-1])
    if moves is None:
        return cost
    changes = jnp.diff(controls[::repeats], axis=0, prepend=moves.before[None])
    prices = jnp.sum(changes @ moves.weight * changes, axis=1)
    return cost + prices @ plant.discount_at(jnp.arange(plant.steps))
