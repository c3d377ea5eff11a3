"""Modes of a small model that settle long before a step ends, turned into algebraic equations."""

import numpy as np

from .._base.tree import updated
from .._models.algebra import Algebra, Coupling, Dense
from .._problem import Problem
from .._stepping.stability import levels_for_A
from .forms import Polynomial, ProjectedFunction
from .galerkin import spectral_projector

_INSTANT = 100  # decays in one step: such a mode lags behind its forces by a hundredth of the step


def without_stiff_modes(small: Problem) -> Problem:
    """Let each such mode of a projected problem follow the control at once.

    It then needs no short panels at the start of a step, and magnifies no round-off.
    """
    model, dt = small.model, float(small.horizon) / small.steps
    if model.dt is not None:
        return small
    A, mass, identity = np.asarray(model._A), np.asarray(model._mass), np.eye(model.size)
    fast = spectral_projector(mass @ A, lambda real, imaginary: real * dt < -_INSTANT)
    if not fast.any():
        return small
    slow, f, every = identity - fast, model._f, np.ones(model.size, bool)
    tests = slow - np.linalg.solve(A @ fast + slow, fast)
    # Beside the linear force that holds such a mode, f is negligible.
    if isinstance(f, Polynomial):
        f = Polynomial(f.tensor @ slow.T)
    elif isinstance(f, ProjectedFunction):
        f = updated(f, tests=slow @ f.tests)
    coupling = Coupling.NONE if model._algebra is None else model._algebra.coupling
    model = updated(
        model,
        _A=slow @ A - fast,
        _B=tests @ model._B,
        _f=f,
        _drift=tests @ model._drift,
        _mass=mass - fast,
        _algebra=Algebra(
            Dense(mass - fast, identity - mass + fast), every, every, coupling=coupling
        ),
    )
    levels = levels_for_A(model, small.initial, dt / small._partition.panels)
    return updated(small, model=model, _partition=small._partition._replace(levels=levels))
