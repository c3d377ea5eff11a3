"""Checking that starts meet a descriptor system's algebraic equations."""

import textwrap
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.compiling import compiled
from .._base.tree import Array, is_traced
from .algebra import Coupling
from .model import Model, settled

_ROUND_OFF = 3e-5  # of a start's largest entry: it may have been stored to six digits
_FITS = 4  # Gauss-Newton steps for a control that enters the algebraic equations through f


def checked_start(initial: Any, model: Model) -> Array:
    """Check the `initial` that a user gives."""
    start = checks.vector(_named("initial", model), model._flat("initial", initial), model.size)
    return checked_starts("initial", start, model)


def checked_rows(starts: Any, model: Model) -> np.ndarray:
    """Check the `starts` that a user gives."""
    rows = checks.rows(_named("starts", model), model._flat("starts", starts), model.size)
    return np.asarray(checked_starts("starts", rows, model))


def _named(name: str, model: Model) -> str:
    names = textwrap.shorten(", ".join(model.state_names), 120, placeholder=" ...")
    return f"{name}, of ({names})," if names else name


def checked_starts(name: str, starts: Array, model: Model) -> Array:
    """One start or rows of them, projected if they miss the algebraic equations by round-off.

    The equations must hold under some control, since a state shows the one that acted last.
    Multipliers, such as a pressure, are solved for. Traced starts are projected unchecked.

    Raises:
        ValueError: If a start misses the equations by more.
    """
    if model._algebra is None:
        return starts
    rows = starts.reshape(-1, model.size)
    if is_traced(rows, model):
        return _nearest(model, rows).reshape(starts.shape)
    with jax.core.eval_context():
        nearest = _nearest(model, rows)
    if is_traced(nearest):  # f reads a traced number that is no argument of it.
        return nearest.reshape(starts.shape)
    nearest, is_given = np.asarray(nearest, float), ~np.asarray(model._algebra.is_multiplier)
    misses, sizes = (abs(each * is_given).max(axis=1) for each in (nearest - rows, rows))
    if (is_broken := ~(misses <= _ROUND_OFF * sizes)).any():
        row = int(is_broken.argmax())
        subject = name if starts.ndim == 1 else f"Row {row} of {name}"
        broken = "algebraic equations" if model._algebra.constraint is None else "constraint"
        raise ValueError(
            f"{subject} breaks the model's {broken}: an entry is off by {misses[row]:.3g}, where "
            f"the largest is {sizes[row]:.3g}. Mend it with model.consistent({name})."
        )
    return nearest.reshape(starts.shape)


@compiled()
def _nearest(model: Model, starts: Array) -> Array:
    """Each start, settled under the control that changes it least."""
    algebra, idle = model._algebra, jnp.zeros(model.inputs)
    assert algebra is not None

    def force(y: Array, u: Array) -> Array:
        return model._B @ u + (0 if model._f is None else model._f(y, u, jnp.zeros(())))

    def nearest(y: Array) -> Array:
        def miss(u: Array) -> Array:
            return jnp.where(algebra.is_multiplier, 0, settled(model, y, u) - y)

        def refit(u: jax.Array, _: None) -> tuple[jax.Array, None]:
            # An input that enters no algebraic equation has only round-off for its slopes.
            pushes = jnp.where(algebra.is_algebraic[:, None], jax.jacfwd(force, 1)(y, u), 0)
            slopes = jax.lax.stop_gradient(jax.jacfwd(miss)(u) * pushes.any(axis=0)[None])
            sizes = jnp.linalg.norm(slopes, axis=0)
            sizes = jnp.where(sizes > 0, sizes, 1)
            return u - jnp.linalg.pinv(slopes / sizes[None]) @ miss(u) / sizes, None

        fits = 1 if algebra.coupling is Coupling.NONE else _FITS
        # A field enters no algebraic equation.
        u = idle if model._has_field else jax.lax.scan(refit, idle, length=fits)[0]
        return settled(model, y, u)

    return jax.vmap(nearest)(starts)
