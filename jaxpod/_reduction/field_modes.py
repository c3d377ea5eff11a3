"""The POD modes of a problem with a field of controls, and clusters of the field's nodes.

The optimal field is the clipped costate. So the modes are those of the field before it is clipped,
which is smooth. A law that remembers a field needs modes for it as it was applied, too.
"""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.cluster
import scipy.sparse

from .._base.tree import Array, updated
from .._objective.controls import bounds
from .._objective.costs import Tracking
from .._objective.expansion import Expansion
from .._operators import matrices
from .._operators.matrices import Diagonal
from .._problem import Problem
from .pod import leading_modes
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
    controls: Array  # and after
    prices: Array  # (runs, m): the running cost's curvature in each input


def state_modes(
    problem: Problem,
    seen: FieldSnapshots,
    others: list[Array],
    modes: int | None,
    sizes: FieldSizes,
) -> Subspace:
    inner, size, cost = problem.model._inner, problem.model.size, problem._cost
    states = np.asarray(seen.states, float)
    centre = (
        states[:, -1].mean(axis=0) if problem._equilibrium is None else problem._equilibrium.state
    )
    if isinstance(cost, Tracking) and cost.output is None:
        others = [*others, np.asarray(cost.targets)[:: len(cost.knots) - 1] - centre]
    runs = normalised(states - centre, inner).reshape(-1, size)
    energy = np.sum(matrices.norms(inner, runs) ** 2)
    # The starts are few among the snapshots, but each must be represented.
    parts = [(states[:, 0] - centre), *others]
    parts = [x * np.sqrt(energy / 8 / (np.sum(matrices.norms(inner, x) ** 2) or 1)) for x in parts]
    basis = leading_modes(np.vstack([runs, *parts]), inner, max(SIZES[-1], modes or 0))
    return spanned(centre, basis.modes[: modes or enough(basis, sizes.captured)], inner)


def control_modes(
    problem: Problem, seen: FieldSnapshots, sizes: FieldSizes
) -> tuple[Expansion, Array]:
    """Also gives the snapshots' coefficients."""
    quadrature = Diagonal(matrices.diagonal(problem.model._B.weight))
    fields = wanted = np.asarray(seen.wanted, float)
    centre = (
        wanted.mean(axis=(0, 1)) if problem._equilibrium is None else problem._equilibrium.control
    )
    if (moves := problem._moves) is not None:
        first = np.broadcast_to(moves.before, (len(wanted), 1, len(centre)))
        fields = np.hstack([wanted, first, seen.controls])
    rows = normalised(fields - centre, quadrature).reshape(-1, len(centre))
    basis = leading_modes(rows, quadrature, sizes.most)
    squares = np.asarray(basis.singular_values) ** 2
    count = 1 + np.sum(np.cumsum(squares) < (1 - sizes.missed) * squares.sum())
    modes = basis.modes[: -(-count // 4) * 4]  # Rounded up, so that new numbers seldom compile.
    duals = matrices.apply(quadrature, modes)
    memory = () if moves is None else (duals, moves.reach, moves.before)
    expansion = Expansion(centre, modes, *bounds(problem._controls), *memory)
    return expansion, (wanted - centre) @ duals.T


def clusters(
    problem: Problem, expansion: Expansion, coefficients: Array, sizes: FieldSizes
) -> tuple[scipy.sparse.csr_array, Expansion]:
    """Group the nodes by their fields and their bounds, and give the mean of each group.

    The matrix, shape (m, clusters), says which nodes belong to each.
    """
    centre, modes, lower, upper = (
        np.asarray(each, float) for each in [*vars(expansion).values()][:4]
    )
    reach = 8 * np.abs(coefficients).max(axis=(0, 1)) @ abs(modes)  # It stands for no bound.
    lower, upper = (np.clip(each, centre - reach, centre + reach) for each in (lower, upper))
    lower, upper = (np.clip(each, *bounds(problem._controls)) for each in (lower, upper))
    labels = np.arange(len(centre))
    if len(labels) > sizes.clusters:
        spreads = np.sqrt(np.mean(coefficients**2, axis=(0, 1)))
        usual = 3 * np.linalg.norm(modes.T * spreads, axis=1)
        sides = [np.clip(each, centre - usual, centre + usual) for each in (lower, upper)]
        sides += [] if expansion.reach is None else [np.minimum(expansion.reach, usual)]
        features, random = np.c_[modes.T * spreads, centre, *sides], np.random.default_rng(0)
        few = features[random.permutation(len(features))[: sizes.sampled]]
        with warnings.catch_warnings(action="ignore"):  # An empty cluster is only dropped.
            means = scipy.cluster.vq.kmeans2(few, few[: sizes.clusters], minit="matrix")[0]
        labels = np.unique(scipy.cluster.vq.vq(features, means)[0], return_inverse=True)[1]
    members = scipy.sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)))
    weights = matrices.diagonal(problem.model._B.weight)

    def mean(field: Array) -> Array:
        return (field * weights) @ members / (weights @ members)

    coarse = Expansion(*map(mean, (centre, modes, lower, upper)))
    if expansion.reach is None:
        return members, coarse
    weighted = coarse.modes * (weights @ members)
    duals = np.linalg.pinv(weighted @ coarse.modes.T, hermitian=True) @ weighted
    return members, updated(coarse, duals=duals, reach=mean(expansion.reach))
