"""An optimal control problem, as the user states it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Float

from ._base import checks
from ._base.functions import as_of_now, check_differentiable
from ._base.memory import fits_in_memory
from ._base.tree import Array, Given, assign, given, is_traced, pytree, static, updated
from ._models.linear_part import split_at_start
from ._models.model import LARGEST_DENSIFIED, Model, is_autonomous
from ._models.starts import checked_start
from ._objective.conflicts import check_limits, check_suits_a_field
from ._objective.controls import Controls, Moves, bounds, for_inputs, moves_of
from ._objective.costs import Cost, Quadratic, Tracking, for_model, move_weight_of
from ._objective.limits import Limits, Penalty, for_states
from ._objective.queue import Queue, as_delays, checked_delay
from ._objective.stationarity import check_time_invariant
from ._steady.equilibrium import Equilibrium, find_equilibrium
from ._steady.traced import traced_equilibrium
from ._stepping.multipliers import narrowed, with_multipliers, without_multipliers
from ._stepping.partition import Partition
from ._stepping.plant import Plant
from ._stepping.pulses import panels_for_time
from ._stepping.stability import MOST_SUBSTEPS, first_partition
from ._stepping.steppers import SIMPSON, Euler, make_stepper, stepper_for
from ._systems.clipped import Clipped
from ._systems.constrained import Constrained
from ._systems.delayed import Delayed
from ._systems.infinite import Infinite
from ._systems.move_weighted import MoveWeighted
from ._systems.rate_limited import RateLimited
from ._systems.saturated import Saturated, Saturation
from ._systems.system import Bare, System

_CONVERTIBLE = "casadi", "do_mpc", "control", "scipy", "pymor", "opinf"
_MOST_STEPS = 10**7
_TRACED = (
    "With infinite=True a traced plant or cost can only be simulated, and only up to "
    f"{LARGEST_DENSIFIED} unknowns and without a field of controls. Call this outside jit, vmap "
    "and grad, or use a finite horizon."
)


@pytree
class Problem:
    """Minimise `cost` over [0, horizon], with a control that is constant on each step.

    Make a variant with `dataclasses.replace(problem, ...)`.

    Attributes:
        model: The system, with n unknowns and m inputs.
        initial: The state at time zero: shape (n,), or one number for every unknown, or shaped as
            the model's `like`. It is kept flat. It must meet the model's constraint and algebraic
            equations, to round-off.
        horizon: T.
        steps: The number of equal control intervals, up to ten million.
        controls: An `Interval` or a `Finite`.
        cost: A `Quadratic` or a `Cost`.
        discount: λ. The running cost is weighted by e^(−λt); the terminal cost is not.
        scheme: "implicit" is second order or better, and stable however stiff A is. "euler" is
            the paper's explicit Euler with the rectangle rule, and refuses an unstable step.
        substeps: The fewest integration steps in each control interval, an even number for
            "implicit", which adds more wherever its error estimate asks. "euler" takes exactly
            this many, by default one.
        infinite: The cost runs for ever. `horizon / steps` is then the sampling time, and
            `horizon` is how long `simulate` runs. The target must be fixed, and a `Quadratic`
            charges for the control's departure from the one that holds the target.
        limits: `Limits` on the state or its outputs. They, a `rate`, a `move_weight` and a
            `delay` need `Region`.
        delay: The steps before a control arrives, up to 100: one number for every input, or one
            for each. A law's `previous` then has shape (longest delay, m): the latest controls,
            oldest first. A step is charged for the control that arrives in it, and for the move
            that is decided in it.
    """

    model: Model
    initial: Given[Float[Array, " n"]]
    horizon: Given[Float[Array, ""]]
    steps: int = static()
    controls: Controls = dataclasses.field()
    cost: Quadratic | Cost = dataclasses.field(default_factory=Quadratic)
    discount: Given[Float[Array, ""]] = given(default=0.0)
    scheme: str = static(default="implicit")
    substeps: int | None = static(default=None)
    infinite: bool = static(default=False)
    limits: Limits | None = None
    delay: int | Sequence[int] = static(default=0)

    _controls: Controls = dataclasses.field(init=False)
    _cost: Tracking | Cost = dataclasses.field(init=False)
    _moves: Moves | None = dataclasses.field(init=False)
    _limits: Limits | None = dataclasses.field(init=False)
    _penalty: Penalty | None = dataclasses.field(init=False)  # set by a method, for its own use
    _saturation: Saturation | None = dataclasses.field(init=False)  # of a reduced field
    _is_clipped: bool = static(init=False)  # likewise
    _partition: Partition = static(init=False)
    _panels_for_time: int = static(init=False)  # that resolve what f and the cost do in time
    _equilibrium: Equilibrium | None = dataclasses.field(init=False)
    _doubt: str = static(init=False)  # of the equilibrium; or why there is none

    def __post_init__(self) -> None:
        _check_model(self.model)
        if (f := as_of_now(self.model._f)) is not self.model._f:
            assign(self, model=updated(self.model, _f=f))
        checks.option("scheme", self.scheme, ["implicit", "euler"])
        checks.option("infinite", self.infinite, [False, True])
        if isinstance(self.horizon, float) and self.horizon == np.inf:
            raise ValueError(
                "For an infinite horizon, pass infinite=True, and a finite one to simulate for."
            )
        if self.substeps is not None:
            checks.count("substeps", self.substeps, 1, MOST_SUBSTEPS)
        assign(self, delay=checked_delay(self.delay, self.model.inputs))
        delays = as_delays(self.delay)
        if self.model._has_field:
            check_suits_a_field(self.controls, delays)
        assign(
            self,
            initial=checked_start(self.initial, self.model),
            horizon=checks.positive("horizon", self.horizon),
            steps=checks.count("steps", self.steps, 1, _MOST_STEPS),
            discount=checks.non_negative("discount", self.discount),
            _controls=for_inputs(self.controls, self.model.inputs),
            _limits=for_states(self.limits, self.model),
            _penalty=None,
            _saturation=None,
            _is_clipped=False,
            _equilibrium=None,
            _doubt="",
        )
        inputs, dt = self.model.inputs, self.horizon / self.steps
        assign(self, model=split_at_start(self.model, self.initial, dt))
        weight = move_weight_of(self.cost, self.model)
        assign(self, _moves=moves_of(self.controls, weight, inputs, dt, delays))
        fits_in_memory(
            f"A run of {self.model.size} unknowns over {self.steps} steps",
            4.0 * self.steps * (self.model.size + self.model.inputs),
            "Use fewer steps.",
        )
        settings = self.horizon, self.steps, self.scheme, self.substeps
        partition = first_partition(self.model, self.initial, self._controls, *settings)
        assign(self, _partition=partition, _cost=_sampled_cost(self, partition))
        assign(self, _panels_for_time=_panels_for_time(self))
        if self.infinite and is_traced(updated(self, initial=None)):
            assign(self, _doubt=_TRACED)  # Kept until it is used, so that it can be a variant.
        elif self.infinite:
            check_stationary(self)
            assign(self, **vars(with_equilibrium(self)))
        _check_limits(self)

    def __repr__(self) -> str:
        return (
            f"Problem({self.model}, horizon={self.horizon}, steps={self.steps},\n"
            f"        controls={self.controls}, cost={self.cost}, discount={self.discount}"
            f"{', infinite=True' * self.infinite}"
            f"{f', limits={self.limits}' * (self.limits is not None)}"
            f"{f', delay={self.delay}' * any(as_delays(self.delay))})"
        )

    @property
    def _tracking(self) -> Tracking:
        """`_cost`, where it is known to come from a `Quadratic`."""
        assert isinstance(self._cost, Tracking)
        return self._cost


def check_problem(problem: Problem) -> None:
    if hasattr(problem, "reset"):
        raise ValueError(
            "problem must be a Problem, not a simulator. To try a law on one, call its step in a "
            "loop of your own; the report of `learn` has such runs."
        )
    checks.instance("problem", problem, Problem, "a Problem")
    if problem.infinite and problem._equilibrium is None:
        raise ValueError(problem._doubt)


def check_solvable(name: str, problem: Problem) -> None:
    """For the functions that design a control."""
    check_problem(problem)
    checks.concrete(name, problem)
    if (f := problem.model._f) is not None:
        check_differentiable(
            "the model", f, problem.initial, np.zeros(problem.model.inputs), np.zeros(())
        )
    if problem._doubt:
        checks.warn(problem._doubt)


def discretise(problem: Problem, stride: int = 1) -> Plant:
    """Each step spans `stride` of the problem's. Euler then takes longer strides, unchecked."""
    model, partition, steps = problem.model, problem._partition, problem.steps // stride
    if stepper_for(model, problem.scheme) is not Euler:
        partition = partition._replace(panels=partition.panels * stride)
    dt = problem.horizon / steps
    return Plant(
        stepper=make_stepper(model, problem.scheme, dt, partition),
        cost=problem._cost,
        controls=problem._controls,
        initial=problem.initial,
        horizon=problem.horizon,
        dt=dt,
        discount=problem.discount,
        present=np.zeros(()),
        length=np.array(steps, np.int32),
        partition=partition,
        steps=steps,
    )


def system_of(problem: Problem) -> System:
    """Wrap the discretised plant in all that the problem has."""
    system: System = Bare(discretise(problem))
    if problem._is_clipped:
        system = Clipped(system)
    if (moves := problem._moves) is not None:
        system = Delayed(system, Queue(moves.before, delays=moves.delays))
        system = MoveWeighted(RateLimited(system, moves.reach), moves.weight)
    if problem._penalty is not None:
        system = Constrained(system, problem._penalty)
    if problem._saturation is not None:
        system = Saturated(system, problem._saturation)
    return system if problem._equilibrium is None else Infinite(system, problem._equilibrium)


def repartitioned(problem: Problem, partition: Partition) -> Problem:
    is_moving = isinstance(problem.cost, Quadratic) and callable(problem.cost.target)
    cost = _resampled(problem, partition) if is_moving else problem._cost
    return updated(problem, _partition=partition, _cost=cost)


def _resampled(problem: Problem, partition: Partition) -> Tracking:
    """Read a moving target on these panels, unless it has changed since the problem was made."""
    costs = problem._tracking, cast(Tracking, _sampled_cost(problem, partition))
    old, new = (each.targets[:: len(each.knots) - 1] for each in costs)
    return costs[is_traced(old, new) or np.allclose(old, new, 1e-6, 1e-6 * np.abs(old).max())]


def with_target(problem: Problem, target: Array) -> Problem:
    """For a `Tracking` cost, and another fixed target of its shape."""
    cost = updated(problem._cost, targets=target[None], hold=np.zeros(problem.model.inputs))
    other = updated(problem, _cost=cost)
    other = with_equilibrium(other) if problem.infinite else other
    _check_limits(other)
    return other


def with_equilibrium(problem: Problem) -> Problem:
    """A failure is kept for `check_problem` to raise, so that variants can still be made."""
    start = np.zeros(problem.model.size) if is_traced(problem.initial) else problem.initial
    free = updated(
        problem, _equilibrium=None, initial=start, model=without_multipliers(problem.model)
    )
    try:
        with jax.core.eval_context():
            cost, equilibrium, doubt = find_equilibrium(
                system_of(free).with_plant(with_multipliers)
            )
    except ValueError as error:
        return updated(problem, _equilibrium=None, _doubt=str(error))
    equilibrium = updated(equilibrium, state=equilibrium.state[: problem.model.size])
    return updated(
        problem, _cost=narrowed(cost, problem._cost), _equilibrium=equilibrium, _doubt=doubt
    )


def with_traced_equilibrium(problem: Problem) -> Problem:
    """Find the equilibrium that a problem lacks because its plant or its cost was traced."""
    if getattr(problem, "_doubt", "") != _TRACED or problem.model.size > LARGEST_DENSIFIED:
        return problem
    if problem.model._has_field and is_traced(updated(problem, initial=None)):
        return problem
    if not is_traced(updated(problem, initial=None)):  # It has come out of its transformation.
        return with_equilibrium(problem)
    check_stationary(problem)
    still = updated(problem, initial=jax.lax.stop_gradient(problem.initial))
    cost, equilibrium = traced_equilibrium(system_of(still))
    return updated(problem, _cost=cost, _equilibrium=equilibrium, _doubt="")


def _sampled_cost(problem: Problem, partition: Partition) -> Tracking | Cost:
    nodes, _ = partition.quadrature(stepper_for(problem.model, problem.scheme).rule)
    return for_model(problem.cost, problem.model, problem.horizon, problem.steps, nodes)


def _panels_for_time(problem: Problem) -> int:
    model, cost, controls = problem.model, problem._cost, problem._controls
    if stepper_for(model, problem.scheme).rule != SIMPSON or is_traced(controls, problem.initial):
        return 0
    # Away from zero, or a factor of the state or of the control would hide what time does.
    lower, upper = np.nan_to_num(bounds(controls), posinf=1, neginf=-1)
    y, u = np.asarray(problem.initial), np.clip(0.3 * lower + 0.7 * upper, *bounds(controls))
    y = np.where(y == 0, abs(y).max() or 1, y)
    functions: list[Any] = [model._f] * (not is_autonomous(model)) + [cost.running] * isinstance(
        cost, Cost
    )
    dt = problem.horizon / problem.steps
    return max((panels_for_time(each, y, u, dt, problem.steps) for each in functions), default=0)


def _check_limits(problem: Problem) -> None:
    equilibrium = None if problem._equilibrium is None else problem._equilibrium.state
    check_limits(problem._limits, problem._cost, problem._controls, equilibrium)


def _check_model(model: Model) -> None:
    if type(model).__module__.partition(".")[0] in _CONVERTIBLE:
        raise ValueError(f"model is a {type(model).__name__}. Convert it: jaxpod.as_model(model).")
    if isinstance(getattr(model, "model", None), Model):
        raise ValueError(f"model is a {type(model).__name__}. Pass its `.model`.")
    checks.instance("model", model, Model, "a Model, such as linear_model(A, B)")


def check_stationary(problem: Problem) -> None:
    parts = problem.model, problem.cost, problem._cost, problem._limits
    check_time_invariant(*parts, problem.horizon)
