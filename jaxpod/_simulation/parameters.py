"""A user's function from parameters to a problem, traced once for all of them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._base import checks
from .._base.layout import of_shaped
from .._base.staged import staged
from .._base.tree import Array, updated
from .._objective.costs import Cost
from .._problem import Problem

Maker = Callable[[Any], Problem]


def compiled_once(make_problem: Maker) -> Maker:
    """Make problems that share their functions, and so their compiled code, whatever p is.

    Called plainly, `make_problem` could give another structure at each p, as at a whole exponent.
    Traced once, it gives one. The result's `bare` skips the checks of a problem.
    """

    def unchecked(p: Array) -> Problem:
        problem = make_problem(p)
        checks.instance("What make_problem returns", problem, Problem, "a Problem")
        cost: Any = problem.cost
        limits, shaped = problem._limits, functools.partial(of_shaped, problem.model._like)
        if isinstance(cost, Cost):
            terminal = cost.terminal and shaped(problem._cost.terminal)
            cost = Cost(shaped(problem._cost.running), terminal, cost.move_weight)
        elif callable(cost.target):  # It may read p, so it is left to a plain call.
            cost = None
        return updated(
            problem, cost=cost, limits=limits and updated(limits, output=shaped(limits.output))
        )

    @functools.cache
    def traced(shape: tuple[int, ...]) -> Maker:
        return staged(unchecked, shape)

    def bare(p: Array) -> Problem:
        try:
            problem = jax.device_get(traced(np.shape(p))(np.asarray(p, float)))
        except checks.NOT_TRACEABLE as error:
            raise ValueError(
                "make_problem must take a traced p. Write what depends on p with jax.numpy, and "
                "with no `if` or float()."
            ) from error
        return jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, problem)

    def make(p: Array) -> Problem:
        problem = bare(p)
        try:
            return dataclasses.replace(problem, cost=problem.cost or make_problem(p).cost)
        except ValueError as error:
            raise ValueError(f"At the parameters {p}: {error}") from None

    vars(make)["bare"] = bare
    return make


def check_enough_parameters(make_problem: Callable[[Array], Problem], samples: np.ndarray) -> None:
    """Refuse samples that are shorter than the p which is read. JAX would clamp the index."""
    try:
        make_problem(samples.mean(axis=0))
    except Exception as error:  # Any other fault is met again, with a traced p.
        if isinstance(error.__cause__ or error, IndexError) or "values to unpack" in str(error):
            raise ValueError(
                f"parameters is read as {len(samples)} sample(s) of {samples.shape[1]} number(s), "
                f"which make_problem does not take: {error}. Give it the shape (count, q), such "
                "as [[0.3, 2.0]] for one sample of two."
            ) from error
