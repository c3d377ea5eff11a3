"""An optimal control problem, as the user states it."""

import dataclasses

from .._base import checks
from .._base.tree import Array, assign, pytree, static
from .controls import Controls, for_inputs
from .costs import Cost, Quadratic, Tracking, for_model
from .model import Model
from .stability import check_euler, default_substeps


@pytree
class Problem:
    """Minimise `cost` over [0, horizon], with a control that is constant on each step.

    Make a variant with `dataclasses.replace(problem, ...)`.

    Attributes:
        model: The system, with n unknowns and m inputs.
        initial: The state at time zero: shape (n,), or one number for every unknown.
        horizon: T.
        steps: The number of equal control intervals.
        controls: An `Interval` or a `Finite`.
        cost: A `Quadratic` or a `Cost`.
        discount: λ. The running cost is weighted by e^(−λt); the terminal cost is not.
        scheme: "implicit" is second order or better, and stable however stiff A is. "euler" is
            the paper's explicit Euler with the rectangle rule, and refuses an unstable step.
        substeps: Integration steps in each control interval, an even number for "implicit".
            By default 4, or more if f is stiff at the initial state; 1 for "euler".
    """

    model: Model
    initial: Array
    horizon: Array
    steps: int = static()
    controls: Controls = dataclasses.field()
    cost: Quadratic | Cost = dataclasses.field(default_factory=Quadratic)
    discount: Array = 0.0
    scheme: str = static(default="implicit")
    substeps: int | None = static(default=None)

    _controls: Controls = dataclasses.field(init=False)
    _cost: Tracking | Cost = dataclasses.field(init=False)
    _substeps: int = static(init=False)

    def __post_init__(self) -> None:
        checks.instance("model", self.model, Model, "a Model, such as linear_model(A, B)")
        checks.option("scheme", self.scheme, ["implicit", "euler"])
        assign(
            self,
            initial=checks.vector("initial", self.initial, self.model.size),
            horizon=checks.positive("horizon", self.horizon),
            steps=checks.count("steps", self.steps),
            discount=checks.non_negative("discount", self.discount),
            _controls=for_inputs(self.controls, self.model.inputs),
        )
        substeps = self._checked_substeps()
        cost = for_model(self.cost, self.model, self.horizon, self.steps, substeps)
        assign(self, _substeps=substeps, _cost=cost)

    def _checked_substeps(self) -> int:
        given = None if self.substeps is None else checks.count("substeps", self.substeps)
        if self.scheme == "euler":
            check_euler(self.model, self.horizon, self.steps, given or 1)
            return given or 1
        if given and given % 2:
            raise ValueError(f"substeps must be even, for Simpson's rule, not {given}.")
        return given or default_substeps(self.model, self.initial, self.horizon / self.steps)

    def __repr__(self) -> str:
        return (
            f"Problem({self.model}, horizon={self.horizon}, steps={self.steps},\n"
            f"        controls={self.controls}, cost={self.cost}, discount={self.discount})"
        )


def check_problem(problem: Problem) -> None:
    checks.instance("problem", problem, Problem, "a Problem")
