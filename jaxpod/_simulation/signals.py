"""A problem whose target and parameters follow signals, as an ordinary one that depends on time."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from .._base import checks
from .._base.padding import with_rows
from .._base.tree import Array, Scalar, numpy_for, pytree, static, updated
from .._objective.costs import Cost, Tracking
from .._objective.limits import Limits, outputs
from .._problem import Problem, check_problem, with_target
from .parameters import Maker, compiled_once


@pytree
class Timetable:
    """A tree for each step, which keeps once the leaves that all of them share."""

    leaves: list[Array]
    dt: Array
    is_stacked: tuple[bool, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, trees: list[Any], dt: Array) -> "Timetable":
        columns = list(zip(*map(jax.tree.leaves, trees), strict=True))
        varies = tuple(
            not all(np.array_equal(x, each[0]) for x in each if x is not each[0])
            for each in columns
        )
        leaves = [
            np.stack(each) if is_so else each[0]
            for each, is_so in zip(columns, varies, strict=True)
        ]
        return cls(leaves, dt, varies, jax.tree.structure(trees[0]))

    def __call__(self, t: Array) -> Any:
        xp = numpy_for(self, t)

        def at(rows: Array) -> Array:
            return xp.asarray(rows)[xp.clip(xp.floor(t / self.dt), 0, len(rows) - 1).astype(int)]

        pairs = zip(self.leaves, self.is_stacked, strict=True)
        return self.structure.unflatten([at(each) if is_so else each for each, is_so in pairs])


@pytree
class _MovingLimits(Limits):
    """Each step has its own, which hold at its end. `lower` and `upper` are the first step's."""

    table: Timetable = dataclasses.field(kw_only=True)

    @classmethod
    def of(cls, first: Limits, table: Timetable) -> "_MovingLimits":
        return cls(first.lower, first.upper, Partial(_limited, table), table=table)

    def _levels(self, t: Scalar) -> Array:
        xp, own = numpy_for(self, t), self.table(t - self.table.dt / 2)
        return xp.stack(xp.broadcast_arrays(own.lower, own.upper), axis=-2)


def _limited(limits: Timetable, y: Array, u: Array, t: Array) -> Array:
    return outputs(limits(t - limits.dt / 2), y, u, t)


class Varying(NamedTuple):
    """A problem, or the function that makes one from its parameters."""

    problem: Problem | None
    make: Maker | None

    @classmethod
    def of(cls, problem: Any) -> "Varying":
        if callable(problem) and not hasattr(problem, "_bare"):  # A law is callable too.
            return cls(None, compiled_once(problem))
        check_problem(problem)
        return cls(problem, None)

    def under(self, targets: Any, parameters: Any) -> tuple[Problem, tuple[Any, Any]]:
        """Give the problem that follows these signals, and the signals with one length."""
        if (parameters is None) != (self.make is None):
            raise ValueError(
                "A signal of `parameters` goes with a function from p to a Problem, and such a "
                "function with one. For a single p, give the Problem that it makes."
            )
        parameters = _signal("parameters", parameters)
        base = self.problem if self.make is None else self.make(parameters[0])
        assert base is not None
        is_of_states = isinstance(base._cost, Tracking) and base._cost.output is None
        targets = _signal(
            "targets", base.model._flat("targets", targets) if is_of_states else targets
        )
        length = max(
            base.steps + 1, *(len(each) for each in (targets, parameters) if each is not None)
        )
        targets, parameters = (
            None if x is None else with_rows(x, length) for x in (targets, parameters)
        )
        known: dict[bytes, Problem] = {}

        def at(k: int) -> Problem:
            target, p = (None if each is None else each[k] for each in (targets, parameters))
            if (key := np.hstack([x for x in (target, p) if x is not None]).tobytes()) not in known:
                known[key] = self._at(base, target, p)
            return known[key]

        return _joined(base, [at(k) for k in range(base.steps + 1)]), (targets, parameters)

    def _at(self, problem: Problem, target: Array | None, p: Array | None) -> Problem:
        if self.make is not None:  # Only a steady state needs the whole of a problem's making.
            problem = (self.make if problem.infinite else getattr(self.make, "bare", self.make))(p)
        if target is not None:
            if not isinstance(cost := problem._cost, Tracking):
                raise ValueError("A signal of `targets` needs a Quadratic cost.")
            target = checks.vector("Each row of targets", target, cost.targets.shape[1])
            # A target may pass a limit for a while.
            aimed = with_target(updated(problem, _limits=None), target)
            problem = updated(aimed, _limits=problem._limits)
        check_problem(problem)
        return problem


def _signal(name: str, value: Any) -> Any:
    if value is None:
        return None
    checks.concrete(f"A run under a signal of {name}", value)
    array = checks.real(name, value)
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"{name} has shape {array.shape}, but needs a row for each step.")
    return array.reshape(len(array), -1)


def _joined(base: Problem, problems: list[Problem]) -> Problem:
    """Make one problem from that of each step, and of the end."""
    dt, model = base.horizon / base.steps, problems[0].model

    def table(part: Callable[[Problem], Any]) -> Timetable:
        return Timetable.of(list(map(part, problems)), dt)

    forces = table(lambda each: (each.model._A, each.model._B, each.model._drift, each.model._f))
    fixed = table(lambda each: (each.model._mass, each._controls, each._moves, each.horizon))
    if any(fixed.is_stacked) or (any(forces.is_stacked) and model._algebra is not None):
        raise ValueError(
            "A signal of parameters may enter A, B, f, the cost and the limits, but not the "
            "bounds, the mass matrix or a model with algebraic equations. State a bound that "
            "changes as a `Limits`."
        )
    model = base.model
    if any(forces.is_stacked):
        linear = table(lambda each: each.model._A)
        rest = table(lambda each: (each.model._B, each.model._drift, each.model._f))
        changes = (linear, model._A) if any(linear.is_stacked) else None
        model = updated(model, _f=Partial(_force, changes, rest, model._B, model._drift))
    cost = Cost(
        Partial(_running, table(lambda each: each._cost)), Partial(_terminal, problems[-1]._cost)
    )
    limits, each_steps = base._limits, [each._limits for each in problems]
    if limits is not None and any((moving := Timetable.of(each_steps, dt)).is_stacked):
        limits = _MovingLimits.of(limits, moving)
    parts = {
        "cost": cost,
        "_cost": cost,
        "_limits": limits,
        "_equilibrium": problems[-1]._equilibrium,
    }
    return updated(base, model=model, **parts)


def _force(
    linear: Any, rest: Timetable, B: Array, drift: Array | None, y: Array, u: Array, t: Array
) -> Array:
    """Add to a step's own f whatever its linear terms have beyond those that the stepper knows."""
    own_B, own_drift, f = rest(t)
    force = own_B @ u - B @ u + (0 if drift is None else own_drift - drift)
    if linear is not None:
        force += linear[0](t) @ y - linear[1] @ y
    return force if f is None else force + f(y, u, t)


def _running(costs: Timetable, y: Array, u: Array, t: Array) -> Array:
    return costs(t).running(y, u, t)


def _terminal(cost: Tracking | Cost, y: Array) -> Array:
    assert cost.terminal is not None
    return cost.terminal(y)
