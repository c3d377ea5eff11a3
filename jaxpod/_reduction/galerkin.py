"""The Galerkin projection of a problem: a small problem like any other."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.sparse

from .._base import checks
from .._base.tree import Array, is_traced, numpy_for, updated
from .._models.algebra import Algebra, Dense
from .._models.inverses import descriptor_parts, shifted_inverse
from .._models.model import Model
from .._objective.costs import Cost, Tracking
from .._objective.limits import Limits
from .._operators import matrices
from .._problem import Problem, with_equilibrium
from .._steady.equilibrium import Equilibrium
from .._steady.riccati import RiccatiSolution
from .._stepping.stability import levels_for_A
from .._stepping.steppers import FIXED, SIMPSON, stepper_for
from .forms import projected
from .norms import Chosen
from .subspace import Subspace, with_memory


class Projection(NamedTuple):
    """The reduced equations are mass x' = tests (A y + B u + f) + (mass − I) (x − offset).

    There y is `centre` + x · `modes`. Only for a descriptor system is `mass` not the identity: it
    is then a projector, and the coordinates that it leaves out are algebraic.
    """

    tests: Array
    centre: Array
    modes: Array
    mass: Array
    offset: Array


def galerkin(problem: Problem, space: Subspace) -> Problem:
    model = projected_model(problem.model, space, projection(problem.model, space))
    partition = problem._partition
    initial = space.encode(problem.initial)
    if stepper_for(model, problem.scheme).rule == SIMPSON and problem.scheme != FIXED:
        width = problem.horizon / (problem.steps * partition.panels)
        partition = partition._replace(levels=levels_for_A(model, initial, width))
    small = updated(on_small_model(problem, space, model, initial), _partition=partition)
    if problem._equilibrium is None:
        return small
    if problem._equilibrium.optimum is None:
        return with_equilibrium(small)
    equilibrium, full = problem._equilibrium, problem._equilibrium.optimum
    modes = with_memory(space.modes, full.gain.shape[1] - 1 - problem.model.size)
    optimum = RiccatiSolution(*restricted(full.gain, full.value, modes), full.curvature)
    return updated(
        small,
        _equilibrium=Equilibrium(space.encode(equilibrium.state), equilibrium.control, optimum),
    )


def on_small_model(problem: Problem, space: Subspace, model: Model, initial: Array) -> Problem:
    """Give a problem a model of the coordinates in `space`, and project its cost and its limits."""
    cost = projected_cost(problem._cost, space)
    small = updated(problem, model=model, initial=initial, cost=None, _cost=cost)
    if (limits := problem._limits) is not None:
        limits = _projected_limits(limits, space)
        small = updated(
            small,
            limits=None,
            _limits=limits,
            _penalty=problem._penalty and updated(problem._penalty, limits=limits),
        )
    return small


def _projected_limits(limits: Limits, space: Subspace) -> Limits:
    if callable(C := limits.output):
        return updated(limits, output=projected(C, space, None))
    output, level = (
        (space.modes.T, space.centre) if C is None else (C @ space.modes.T, C @ space.centre)
    )
    output = numpy_for(limits, space).asarray(output)
    return updated(limits, output=output, lower=limits.lower - level, upper=limits.upper - level)


def restricted(gain: Array, value: Array, modes: Array) -> tuple[Array, Array]:
    """A gain and a form in (1, y), as those in (1, x) for y = x · modes. Both may be stacked."""
    origin = np.zeros((modes.shape[-2] + 1, modes.shape[-1] + 1))
    origin[0, 0] = 1
    lift = numpy_for(modes).pad(modes, ((0, 0),) * (modes.ndim - 2) + ((1, 0), (1, 0)))
    lift += origin.reshape((1,) * (modes.ndim - 2) + origin.shape)
    return gain @ lift.swapaxes(-1, -2), lift @ value @ lift.swapaxes(-1, -2)


def projection(model: Model, space: Subspace) -> Projection:
    identity = np.eye(space.size)
    if model._algebra is None:
        tests = _tests(model, space)
        return Projection(tests, space.centre, space.modes, identity, np.zeros(space.size))
    checks.concrete("The projection of a descriptor system", model, space)
    (S, D, P), duals = descriptor_parts(model), np.asarray(space.duals, float)
    centre, modes = P @ np.asarray(space.centre, float), P @ np.asarray(space.modes, float).T
    # P is a projector within the subspace only if that holds both parts of each of its states.
    moving = spectral_projector(duals @ modes, lambda real, imaginary: real > 0.5)
    rates = np.linalg.solve(duals @ modes @ moving + identity - moving, moving @ (S.T @ duals.T).T)
    tests = rates + (identity - moving) @ (D.T @ duals.T).T
    return Projection(tests, centre, (modes @ moving).T, moving, duals @ (centre - space.centre))


def spectral_projector(matrix: np.ndarray, is_kept: Callable[[float, float], bool]) -> np.ndarray:
    """Project on the modes whose eigenvalues' two parts pass a test, along all the others."""
    T, Z, kept = scipy.linalg.schur(matrix, sort=is_kept)
    if kept in (0, len(T)):
        return np.eye(len(T)) * bool(kept)
    coupling = scipy.linalg.solve_sylvester(T[:kept, :kept], -T[kept:, kept:], T[:kept, kept:])
    return Z[:, :kept] @ np.hstack([np.eye(kept), coupling]) @ Z.T


def _tests(model: Model, space: Subspace) -> Array:
    """The rows that turn E y' into x'."""
    if is_traced(model._mass, model._inner, space):
        solve = jax.linear_transpose(shifted_inverse(model, 0.0).__matmul__, space.duals[0])
        return jax.vmap(solve)(space.duals)[0]
    mass = scipy.sparse.csr_array(matrices.to_host(model._mass))
    if mass.count_nonzero() == np.count_nonzero(mass.diagonal()):
        return space.duals / mass.diagonal()
    if np.allclose(space.modes @ mass, space.duals, 1e-5, 1e-7 * np.abs(space.duals).max()):
        return space.modes
    return matrices.lu(mass).solve(np.asarray(space.duals, float).T, "T").T


def projected_model(model: Model, space: Subspace, onto: Projection) -> Model:
    size, tests = space.size, onto.tests
    A = tests @ matrices.apply(model._A, onto.modes).T
    drift, algebra = tests @ matrices.apply(model._A, onto.centre), None
    if model._algebra is not None:
        fixed, every = np.eye(size) - onto.mass, np.ones(size, bool)
        A, drift = onto.mass @ A - fixed, onto.mass @ drift + fixed @ onto.offset
        algebra = Algebra(Dense(onto.mass, fixed), every, every, coupling=model._algebra.coupling)
    if model._drift is not None:
        drift += tests @ model._drift
    if model.dt is not None:
        drift -= space.duals @ space.centre
    return Model(
        _A=A,
        _B=tests @ _on_host(model._B),
        _mass=onto.mass,
        _weight=_gram(model._weight, space),
        _inner=Chosen(np.ones(size)),
        _f=None if model._f is None else projected(model._f, space, tests),
        _drift=drift,
        _band=None,
        _axes=(),
        _name=model._name,
        dt=model.dt,
        _algebra=algebra,
    )


def projected_cost(cost: Tracking | Cost, space: Subspace) -> Tracking | Cost:
    """A `Tracking` cost leaves out the part of its target that lies off the subspace."""
    if isinstance(cost, Cost):
        assert cost.terminal is not None
        return Cost(projected(cost.running, space, None), projected(cost.terminal, space, None))
    targets = _on_host(cost.targets)
    if cost.output is not None:
        output = _on_host(cost.output)
        return updated(
            cost, output=output @ space.modes.T, targets=targets - (output @ space.centre)[None]
        )
    cross = None if cost.cross is None else space.modes @ _on_host(cost.cross)
    return updated(
        cost,
        weight=matrices.simplest(_gram(cost.weight, space)),
        targets=space.encode(targets),
        cross=cross,
    )


def _on_host(array: Array) -> Array:
    return numpy_for(array).asarray(array)


def _gram(weight: matrices.Matrix, space: Subspace) -> Array:
    return matrices.apply(weight, space.modes) @ space.modes.T
