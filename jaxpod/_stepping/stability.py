"""How short a step each scheme needs, judged before any run."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._base.compiling import compiled
from .._base.functions import check_differentiable
from .._base.tree import Array, Scalar, is_traced, updated
from .._models.inverses import descriptor_parts, mass_inverse, shifted_inverse
from .._models.model import Model
from .._objective.controls import Controls, idle
from .._operators import matrices
from .._operators.matrices import to_dense
from .partition import Partition

MOST_SUBSTEPS = 10**6
_UNKNOWN_PANELS, _MOST_PANELS = 4, 256
_FEWEST_LEVELS, _UNKNOWN_LEVELS, _MOST_LEVELS = 4, 7, 28
_DOMINANT = 8  # a decay in one step, beyond which one panel to each halving errs by over 0.2%
SMALL = 128  # up to this many unknowns, resolving every decay is cheap
_LARGEST_EIGENPROBLEM = 1024


def first_partition(
    model: Model,
    initial: Array,
    controls: Controls,
    horizon: Array,
    steps: int,
    scheme: str,
    substeps: int | None,
) -> Partition:
    """What a run starts with, and keeps under a transformation, where nothing can be refined."""
    dt = horizon / steps
    if model.dt is not None:
        return Partition(_whole_samples(model.dt, dt, substeps))
    if scheme == "euler":
        check_euler(model, horizon, steps, substeps or 1)
        return Partition(substeps or 1)
    if substeps and substeps % 2:
        raise ValueError(f"substeps must be even, for Simpson's rule, not {substeps}.")
    panels = -(-substeps // 4) if substeps else _panels_for_f(model, initial, controls, dt)
    if _own_decay(model, initial, dt) > _DOMINANT:
        panels = max(panels, 2)
    return Partition(panels, levels_for_A(model, initial, dt / panels))


def fewest_panels(model: Model, state: Array, controls: Controls, dt: Array) -> Partition:
    """Resolve a small model's f near that state, and only those decays that outrun a panel."""
    panels = _panels_for_f(model, state, controls, dt)
    stiffness = abs(np.linalg.eigvals(_rate_matrix(model)).real).max() * float(dt) / panels
    return Partition(panels, math.ceil(math.log2(max(stiffness / _DOMINANT, 1))))


def _whole_samples(sampling: Array, dt: Array, substeps: int | None) -> int:
    if is_traced(sampling, dt):
        if substeps is None:
            raise ValueError(
                "A sampled model's dt and the horizon are traced. Say how many of its steps make "
                "one of the problem's, by `substeps`."
            )
        return substeps
    ratio = float(dt / sampling)
    count = round(ratio)
    if not 1 <= count <= MOST_SUBSTEPS or abs(ratio - count) > 1e-6 * count:
        raise ValueError(
            f"horizon / steps is {dt:.6g}, but must be a whole multiple of the model's dt = "
            f"{sampling:.6g}, up to {MOST_SUBSTEPS} times it. Change the horizon or the steps."
        )
    if substeps not in (None, count):
        raise ValueError(f"substeps is {substeps}, but the model's dt makes it {count}. Omit it.")
    return count


def _panels_for_f(model: Model, initial: Array, controls: Controls, dt: Array) -> int:
    """Enough to resolve f near the initial state. A power of two, to spare recompiles."""
    if model._f is None:
        return 1
    if is_traced(model._f, model._mass, model._algebra, initial, dt):
        return _UNKNOWN_PANELS
    u = np.zeros(model.inputs) if is_traced(controls) else idle(controls)
    with jax.core.eval_context():
        # f's stiffness does not depend on A or B, so those may be traced.
        A = model._mass if is_traced(model._A) else model._A
        bare = updated(model, _A=A, _B=np.zeros((model.size, 0)), _weight=None)
        try:
            rate = _rate_of_f(bare, mass_inverse(bare), initial, u)
        except (TypeError, ValueError, NotImplementedError):
            check_differentiable("f", model._f, initial, u, np.zeros(()))  # It names the remedy.
            raise
    if not np.isfinite(rate):
        raise ValueError("f or its derivative is NaN or infinite at the initial state. Check f.")
    panels = 2 ** math.ceil(math.log2(np.clip(float(rate) * float(dt) / 2, 1, _MOST_PANELS)))
    # A sparse model takes four substeps for each, and its A damps the ripples that make f fast.
    while model._is_sparse and panels > 2 and not is_traced(model):
        h = float(dt) / (2 * panels)  # the substep, with half as many
        with jax.core.eval_context():
            if not h * _rate_of_f(model, shifted_inverse(model, h), initial, u) <= 1:
                break
        panels //= 2
    return panels


def levels_for_A(model: Model, initial: Array, width: Scalar) -> int:
    """Enough for every decay of a small model, and for the initial state's own in a large one.

    They come in threes, so that new numbers seldom compile anything.
    """
    is_small = model.size <= SMALL
    if is_traced(model._A, model._mass, width):
        return _UNKNOWN_LEVELS if is_small else _FEWEST_LEVELS
    if is_traced(initial) and not is_small:
        return _FEWEST_LEVELS
    stiffness = _own_decay(model, initial, width)
    if is_small:
        rates = np.linalg.eigvals(_rate_matrix(model))
        stiffness = max(stiffness * (stiffness > _DOMINANT), abs(rates).max() * float(width))
    levels = 1 + 3 * math.ceil(math.log(max(stiffness / 2, 1), 8))
    return int(np.clip(levels, _FEWEST_LEVELS if is_small else 1, _MOST_LEVELS))


def _rate_matrix(model: Model) -> np.ndarray:
    """E⁻¹A in full; for a descriptor system, S A."""
    if model._algebra is not None:
        return descriptor_parts(model).S @ to_dense(model._A)
    return np.linalg.solve(to_dense(model._mass), to_dense(model._A))


def _own_decay(model: Model, initial: Array, time: Scalar) -> float:
    """The initial state's squared norm begins to fall by e to this power in `time`."""
    if is_traced(model._A, model._mass, initial, time):
        return 0.0
    weighted, rate = (matrices.apply(each, np.asarray(initial)) for each in (model._mass, model._A))
    return float(float(time) * 2 * np.abs(weighted @ rate) / (weighted @ weighted or 1.0))


def check_euler(model: Model, horizon: Array, steps: int, substeps: int) -> None:
    if is_traced(model, horizon):
        return
    step, limit = float(horizon) / (steps * substeps), largest_euler_step(model)
    if step > limit * (1 + 1e-9):
        remedy = f"Use steps × substeps ≥ {math.ceil(horizon / limit)}, or" if limit else "Use"
        raise ValueError(
            f"Explicit Euler is unstable at a step of {step:.6g}: the largest stable step is "
            f"{limit:.6g}. {remedy} scheme='implicit'."
        )


def largest_euler_step(model: Model) -> float:
    """The largest h at which explicit Euler amplifies nothing that the linear part damps."""
    if model.size > _LARGEST_EIGENPROBLEM:
        with jax.core.eval_context():
            return 2 / (float(_rate_of_A(model)) or np.finfo(float).tiny)
    rate = _rate_matrix(model)
    inner = to_dense(model._inner)
    damping = -(inner @ rate + rate.T @ inner)
    spectrum = np.linalg.eigvalsh(damping)
    if spectrum[0] > 1e-12 * spectrum[-1]:
        # ‖I + h rate‖ ≤ 1. Eigenvalues alone would allow upwind advection twice its CFL limit.
        return 1 / scipy.linalg.eigvalsh(rate.T @ inner @ rate, damping)[-1]
    modes = np.linalg.eigvals(rate)
    noise = 1e-9 * abs(modes).max()
    modes = modes[(modes.real < noise) & (abs(modes) > noise)]
    return float(np.min(2 * np.maximum(-modes.real, 0) / abs(modes) ** 2, initial=np.inf))


@compiled()
def _rate_of_f(model: Model, inverse: Any, y: Array, u: Array) -> Array:
    def f(y: Array) -> Array:
        assert model._f is not None
        return model._f(y, u, jnp.zeros(()))

    radius = _spectral_radius(inverse, lambda change: jax.jvp(f, (y,), (change,))[1], y.size, 20)
    return radius + 0 * jnp.sum(f(y))


@compiled()
def _rate_of_A(model: Model) -> Array:
    return _spectral_radius(mass_inverse(model), lambda y: model._A @ y, model.size, 1000)


def _spectral_radius(
    inverse: Any, operator: Callable[[Array], Array], size: int, iterations: int
) -> Array:
    """Of inverse × operator, by power iteration."""

    def iterate(_: Array, vector: Array) -> Array:
        length = jnp.linalg.norm(vector)
        return inverse @ operator(vector / jnp.where(length > 0, length, 1))

    start = jnp.sin(jnp.arange(1.0, size + 1) ** 2)
    return jnp.linalg.norm(jax.lax.fori_loop(0, iterations, iterate, start))
