"""How short a step the explicit parts of a scheme need."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._base.compiling import compiled
from .._base.tree import Array, is_traced
from .matrices import to_dense
from .model import Model, shifted_inverse

_FEWEST_SUBSTEPS, _UNKNOWN_SUBSTEPS, _MOST_SUBSTEPS = 4, 16, 1024
_LARGEST_EIGENPROBLEM = 1024


def default_substeps(model: Model, initial: Array, dt: Array) -> int:
    """Enough substeps to resolve f near the initial state. A power of two, to spare recompiles."""
    if model._f is None:
        return _FEWEST_SUBSTEPS
    with jax.ensure_compile_time_eval():
        # f's stiffness does not depend on A or B, so those may be traced.
        rate = _rate_of_f(dataclasses.replace(model, _A=model._mass, _B=None), initial)
    if is_traced(rate, dt):
        return _UNKNOWN_SUBSTEPS
    if not np.isfinite(rate):
        raise ValueError("f or its derivative is NaN or infinite at the initial state. Check f.")
    wanted = np.clip(3 * float(rate) * float(dt), _FEWEST_SUBSTEPS, _MOST_SUBSTEPS)
    return 2 ** math.ceil(math.log2(wanted))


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
        with jax.ensure_compile_time_eval():
            return 2 / (float(_rate_of_A(model)) or np.finfo(float).tiny)
    rate = np.linalg.solve(to_dense(model._mass), to_dense(model._A))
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
def _rate_of_f(model: Model, y: Array) -> Array:
    f = model._f
    assert f is not None
    # Not `jax.linearize`, which JAX 0.7 cannot evaluate early if f holds a loop.
    radius = _spectral_radius(model, lambda change: jax.jvp(f, (y,), (change,))[1], y.size, 20)
    return radius + 0 * jnp.sum(f(y))


@compiled()
def _rate_of_A(model: Model) -> Array:
    return _spectral_radius(model, lambda y: model._A @ y, model.size, 1000)


def _spectral_radius(
    model: Model, operator: Callable[[Array], Array], size: int, iterations: int
) -> Array:
    """Of E⁻¹ operator, by power iteration."""
    inverse = shifted_inverse(model, 0.0)

    def iterate(_: Array, vector: Array) -> Array:
        length = jnp.linalg.norm(vector)
        return inverse @ operator(vector / jnp.where(length > 0, length, 1))

    start = jnp.sin(jnp.arange(1.0, size + 1) ** 2)
    return jnp.linalg.norm(jax.lax.fori_loop(0, iterations, iterate, start))
