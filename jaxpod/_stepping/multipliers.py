"""A constrained model restated as plain equations E y' = A y + B u + f, for its steady states.

The force Gᵀp is no term of that form. A dense model is projected so that the force drops out, and
a sparse one takes p among its unknowns.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial

from .._base.tree import Array, updated
from .._models.algebra import Dense
from .._models.inverses import descriptor_parts
from .._models.model import Model
from .._objective.costs import Cost, Tracking
from .._operators import matrices
from .plant import Plant


def without_multipliers(model: Model) -> Model:
    """The same dynamics, with a dense model's constraint turned into algebraic equations."""
    if model._algebra is None or model._algebra.constraint is None or model._is_sparse:
        return model
    identity = np.eye(model.size)
    S, D, P = (part @ identity for part in descriptor_parts(model))
    return updated(
        model,
        _mass=P,
        _A=S @ model._A @ P + P - identity,
        _B=(S + D) @ model._B,
        _f=None if model._f is None else Partial(_mixed, S + D, model._f),
        _algebra=updated(model._algebra, solver=Dense(P, identity - P), constraint=None),
    )


def with_multipliers(plant: Plant) -> Plant:
    """A sparse constrained plant with p after y, where no cost sees it. It cannot be stepped."""
    model, cost = plant.stepper.model, plant.cost
    if model._algebra is None or model._algebra.saddle is None:
        return plant
    mass, A = map(matrices.to_host, model._algebra.saddle)
    size, count = model.size, A.shape[0] - model.size
    inner = _widened(model._mass, count)
    wide = updated(
        model,
        _mass=inner,
        _A=matrices.sparse(A + mass - matrices.to_host(inner)),  # G lies around the mass there.
        _B=np.pad(model._B, ((0, count), (0, 0))),
        _f=None if model._f is None else Partial(_padded, np.zeros(count), model._f),
        _algebra=None,
    )
    if isinstance(cost, Cost):
        cost = updated(cost, running=Partial(_leading, np.zeros(size), cost.running))
    elif cost.output is not None:
        cost = updated(cost, output=np.pad(cost.output, ((0, 0), (0, count))))
    else:
        cross = None if cost.cross is None else np.pad(cost.cross, ((0, count), (0, 0)))
        targets = np.pad(cost.targets, ((0, 0), (0, count)))
        cost = updated(cost, weight=_widened(cost.weight, count), targets=targets, cross=cross)
    stepper, initial = updated(plant.stepper, model=wide), np.pad(plant.initial, (0, count))
    return updated(plant, stepper=stepper, cost=cost, initial=initial)


def narrowed(found: Tracking | Cost, own: Tracking | Cost) -> Tracking | Cost:
    """A plant's `own` cost, with the target and the free control that were `found` with p."""
    if isinstance(found, Cost) or isinstance(own, Cost):
        return own
    return updated(own, targets=found.targets[:, : own.targets.shape[1]], hold=found.hold)


def _widened(matrix: matrices.Matrix, count: int) -> matrices.Sparse:
    blocks = [matrices.to_host(matrix), scipy.sparse.csr_array((count, count))]
    return matrices.sparse(scipy.sparse.block_diag(blocks))


def _mixed(matrix: Array, f: Callable[..., Array], *arguments: Any) -> Array:
    return matrix @ f(*arguments)


def _padded(zeros: Array, f: Callable[..., Array], y: Array, *rest: Any) -> Array:
    return jnp.append(f(y[: -len(zeros)], *rest), zeros)


def _leading(like: Array, function: Callable[..., Array], y: Array, *rest: Any) -> Array:
    return function(y[: len(like)], *rest)
