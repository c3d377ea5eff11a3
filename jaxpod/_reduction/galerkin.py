"""The Galerkin projection of a problem: a small problem like any other."""

import numpy as np
import scipy.sparse

from .._base.tree import Array, updated
from .._models.model import Model
from .._objective.costs import Cost, Tracking
from .._operators import matrices
from .._problem import Problem, with_rest
from .._steady.rest import Rest
from .._steady.riccati import Optimum
from .._stepping.stability import levels_for_A
from .._stepping.steppers import SIMPSON, stepper_for
from .forms import projected
from .subspace import Subspace


def galerkin(problem: Problem, space: Subspace) -> Problem:
    model = projected_model(problem.model, space, tests_for(problem.model, space))
    partition = problem._partition
    initial = space.encode(np.asarray(problem.initial))
    if stepper_for(model, problem.scheme).rule == SIMPSON:
        width = float(problem.horizon) / (problem.steps * partition.panels)
        partition = partition._replace(levels=levels_for_A(model, initial, width))
    cost = projected_cost(problem._cost, space)
    small = updated(
        problem, model=model, initial=initial, cost=None, _cost=cost, _partition=partition
    )
    if problem._rest is None:
        return small
    if problem._rest.optimum is None:
        return with_rest(small)
    rest, full = problem._rest, problem._rest.optimum
    optimum = Optimum(*restricted(full.gain, full.value, space.modes), full.curvature)
    return updated(small, _rest=Rest(space.encode(rest.state), rest.control, optimum))


def restricted(gain: Array, value: Array, modes: Array) -> tuple[Array, Array]:
    """A gain and a form in (1, y), as those in (1, x) for y = x · modes. Both may be stacked."""
    lift = np.pad(modes, ((0, 0),) * (modes.ndim - 2) + ((1, 0), (1, 0)))
    lift[..., 0, 0] = 1
    return gain @ lift.swapaxes(-1, -2), lift @ value @ lift.swapaxes(-1, -2)


def tests_for(model: Model, space: Subspace) -> Array:
    """The rows that turn E y' into x'."""
    mass, inner = (scipy.sparse.csr_array(matrices.to_host(m)) for m in (model._mass, model._inner))
    if (mass != inner).nnz == 0:
        return space.modes
    if mass.count_nonzero() == np.count_nonzero(mass.diagonal()):
        return space.duals / mass.diagonal()
    return matrices.lu(mass).solve(np.asarray(space.duals, float).T, "T").T


def projected_model(model: Model, space: Subspace, tests: Array) -> Model:
    size = space.size
    drift = tests @ matrices.apply(model._A, space.centre)
    if model._drift is not None:
        drift += tests @ np.asarray(model._drift)
    if model.dt is not None:
        drift -= space.duals @ space.centre
    return updated(
        model,
        _A=tests @ matrices.apply(model._A, space.modes).T,
        _B=tests @ np.asarray(model._B),
        _mass=np.eye(size),
        _weight=_gram(model._weight, space),
        _inner=matrices.Diagonal(np.ones(size)),
        _f=None if model._f is None else projected(model._f, space, tests),
        _drift=drift,
        _band=None,
        _axes=(),
    )


def projected_cost(cost: Tracking | Cost, space: Subspace) -> Tracking | Cost:
    """A `Tracking` cost leaves out the part of its target that lies off the subspace."""
    if isinstance(cost, Cost):
        assert cost.terminal is not None
        return Cost(projected(cost.running, space, None), projected(cost.terminal, space, None))
    targets = np.asarray(cost.targets)
    if cost.output is not None:
        output = np.asarray(cost.output)
        return updated(cost, output=output @ space.modes.T, targets=targets - output @ space.centre)
    cross = None if cost.cross is None else space.modes @ np.asarray(cost.cross)
    return updated(
        cost,
        weight=matrices.simplest(_gram(cost.weight, space)),
        targets=space.encode(targets),
        cross=cross,
    )


def _gram(weight: matrices.Matrix, space: Subspace) -> Array:
    return matrices.apply(weight, space.modes) @ space.modes.T
