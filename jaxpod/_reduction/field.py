"""A problem with a field of controls, as a small one whose inputs are the field's coefficients.

The optimal field is the clipped costate. So the modes are those of the field before it is clipped,
which is smooth. The small problem clips it on a few hundred clusters of nodes that behave alike.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial

from .._base.tree import Array, updated
from .._models.model import of_state
from .._objective.controls import Interval, bounds
from .._objective.costs import Cost, Tracking
from .._objective.expansion import Expansion
from .._operators import matrices
from .._operators.matrices import Diagonal
from .._problem import Problem
from .galerkin import galerkin, projection
from .hyper import hyper_reduced_problem, samples_of
from .pod import leading_modes
from .projectors import described
from .subspace import SIZES, Subspace, enough, normalised, spanned


class FieldSizes(NamedTuple):
    """How much of a field to keep. The law's cost feels the square of each error."""

    captured: float = 0.998  # of the sum of the states' singular values
    missed: float = 2e-4  # of the energy of the unclipped fields
    most: int = 64  # modes of the control
    clusters: int = 512
    sampled: int = 2**14  # nodes from which the clusters are found


class FieldSnapshots(NamedTuple):
    """Nearly optimal runs of the full model."""

    states: Array  # (runs, steps + 1, n)
    wanted: Array  # (runs, steps, m): the controls before they are clipped


class ReducedField(NamedTuple):
    small: Problem
    space: Subspace
    expansion: Expansion
    description: str


def reduced_field(
    problem: Problem,
    seen: FieldSnapshots,
    others: list[Array],
    modes: int | None,
    sizes: FieldSizes,
) -> ReducedField:
    """Take the POD of the states and of the controls. The states' also holds the `others`."""
    space = _state_modes(problem, seen, others, modes, sizes)
    expansion, coefficients = _control_modes(problem, seen, sizes)
    model, cost, count = problem.model, problem._cost, len(expansion.modes)

    # The terms in u that the clusters stand for are left out of the projection, and added after.
    f = model._f
    if f is not None and getattr(f, "func", None) is not of_state:
        f = Partial(_of_coefficients, f, expansion)
    if isinstance(cost, Tracking):
        cost = updated(cost, control_weight=np.zeros((count, count)), hold=np.zeros(count))
    else:
        cost = Cost(Partial(_of_coefficients, cost.running, expansion), cost.terminal)
    free = Interval(*np.outer([-np.inf, np.inf], np.ones(count)))
    model = updated(model, _B=np.zeros((model.size, count)), _f=f)
    small = galerkin(
        updated(problem, model=model, controls=free, _controls=free, _cost=cost), space
    )
    times = float(problem.horizon) * np.arange(problem.steps) / problem.steps
    x = space.encode(np.asarray(seen.states, float)[:, :-1])
    samples = samples_of(x.swapaxes(0, 1), coefficients.swapaxes(0, 1), times)
    small = hyper_reduced_problem(small, samples)
    description = f"{described(small, problem)}; {count} modes of the control"

    members, coarse = _clusters(problem, expansion, coefficients, sizes)
    pushes = projection(model, space).tests @ (problem.model._B.on_host() @ members)
    model = updated(small.model, _f=Partial(_force, small.model._f, pushes, coarse))
    if isinstance(cost := small._cost, Tracking):
        R = members.T @ scipy.sparse.csr_array(matrices.to_host(problem._tracking.control_weight))
        R = matrices.for_products(scipy.sparse.csr_array(R @ members))
        cost = Cost(Partial(_running, cost, R, coarse), Partial(_terminal, cost))
    return ReducedField(updated(small, model=model, _cost=cost), space, expansion, description)


def _state_modes(
    problem: Problem,
    seen: FieldSnapshots,
    others: list[Array],
    modes: int | None,
    sizes: FieldSizes,
) -> Subspace:
    inner, size, cost = problem.model._inner, problem.model.size, problem._cost
    states = np.asarray(seen.states, float)
    centre = states[:, -1].mean(axis=0)
    if isinstance(cost, Tracking) and cost.output is None:
        others = [*others, np.asarray(cost.targets)[:: len(cost.knots) - 1] - centre]
    runs = normalised(states - centre, inner).reshape(-1, size)
    energy = np.sum(matrices.norms(inner, runs) ** 2)
    # The starts are few among the snapshots, but each must be represented.
    parts = [(states[:, 0] - centre), *others]
    parts = [x * np.sqrt(energy / 8 / (np.sum(matrices.norms(inner, x) ** 2) or 1)) for x in parts]
    basis = leading_modes(np.vstack([runs, *parts]), inner, max(SIZES[-1], modes or 0))
    return spanned(centre, basis.modes[: modes or enough(basis, sizes.captured)], inner)


def _control_modes(
    problem: Problem, seen: FieldSnapshots, sizes: FieldSizes
) -> tuple[Expansion, Array]:
    """Also gives the snapshots' coefficients."""
    quadrature = Diagonal(matrices.diagonal(problem.model._B.weight))
    wanted = np.asarray(seen.wanted, float)
    centre = wanted.mean(axis=(0, 1))
    rows = normalised(wanted - centre, quadrature).reshape(-1, len(centre))
    basis = leading_modes(rows, quadrature, sizes.most)
    squares = np.asarray(basis.singular_values) ** 2
    count = 1 + np.sum(np.cumsum(squares) < (1 - sizes.missed) * squares.sum())
    modes = basis.modes[: -(-count // 4) * 4]  # Rounded up, so that new numbers seldom compile.
    coefficients = (wanted - centre) @ matrices.apply(quadrature, modes).T
    return Expansion(centre, modes, *bounds(problem._controls)), coefficients


def _clusters(
    problem: Problem, expansion: Expansion, coefficients: Array, sizes: FieldSizes
) -> tuple[scipy.sparse.csr_array, Expansion]:
    """Group the nodes by their fields and their bounds, and give the mean of each group.

    The matrix, shape (m, clusters), says which nodes belong to each.
    """
    centre, modes, lower, upper = (np.asarray(each, float) for each in vars(expansion).values())
    reach = 8 * np.abs(coefficients).max(axis=(0, 1)) @ abs(modes)  # It stands for no bound.
    lower, upper = (np.clip(each, centre - reach, centre + reach) for each in (lower, upper))
    lower, upper = (np.clip(each, *bounds(problem._controls)) for each in (lower, upper))
    labels = np.arange(len(centre))
    if len(labels) > sizes.clusters:
        spreads = np.sqrt(np.mean(coefficients**2, axis=(0, 1)))
        usual = 3 * np.linalg.norm(modes.T * spreads, axis=1)
        sides = [np.clip(each, centre - usual, centre + usual) for each in (lower, upper)]
        features, random = np.c_[modes.T * spreads, centre, *sides], np.random.default_rng(0)
        few = features[random.permutation(len(features))[: sizes.sampled]]
        with warnings.catch_warnings(action="ignore"):  # An empty cluster is only dropped.
            means = scipy.cluster.vq.kmeans2(few, few[: sizes.clusters], minit="matrix")[0]
        labels = np.unique(scipy.cluster.vq.vq(features, means)[0], return_inverse=True)[1]
    members = scipy.sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)))
    weights = matrices.diagonal(problem.model._B.weight)
    means = (
        (each * weights) @ members / (weights @ members) for each in (centre, modes, lower, upper)
    )
    return members, Expansion(*means)


def _of_coefficients(
    function: Callable, expansion: Expansion, y: Array, a: Array, t: Array
) -> Array:
    return function(y, expansion(a), t)


def _force(
    f: Callable | None, pushes: Array, coarse: Expansion, x: Array, a: Array, t: Array
) -> Array:
    return pushes @ coarse(a) + (0 if f is None else f(x, a, t))


def _running(
    cost: Tracking, R: matrices.Matrix, coarse: Expansion, x: Array, a: Array, t: Array
) -> Array:
    u = coarse(a)
    return cost.running(x, a, t) + jnp.sum(u * (R @ u))


def _terminal(cost: Tracking, x: Array) -> Array:
    return cost.terminal(x)
