"""Unknowns that are given by equations, and not by a formula."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.tree import Array

_MOST_STEPS = 64
_LENGTHS = 0.5 ** (np.arange(8) ** 1.8)  # of a step, as shares of Newton's


def root_of(residual: Callable[[Array], Array], guess: Array) -> Array:
    """Find a root near the guess, or else NaN. Its slopes are by the implicit function theorem."""

    def solved(linear: Callable[[Array], Array], right: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(right), right)

    return jax.lax.custom_root(residual, jnp.asarray(guess, float), _newton, solved)


def _newton(residual: Callable[[Array], Array], guess: Array) -> Array:
    """Take the longest step that shortens the next, a rule free of the equations' units."""
    tolerance = jnp.finfo(guess.dtype).eps ** 0.5

    def step(state: tuple) -> tuple:
        z, _, count = state
        inverse = jnp.linalg.inv(jax.jacfwd(residual)(z))
        change = inverse @ residual(z)
        trials = z[None] - jnp.outer(_LENGTHS, change)
        nexts = jax.vmap(residual)(trials) @ inverse.T
        is_near = abs(change) <= tolerance * jnp.abs(jnp.append(z, guess)).max()
        # An entry whose root is zero has no digits to settle, but stops gaining at round-off.
        has_stalled = (abs(nexts[0]) >= abs(change) / 2) | (count + 1 == _MOST_STEPS)
        is_found = jnp.all((abs(change) <= tolerance * abs(z)) | (is_near & has_stalled))
        is_shorter = jnp.linalg.norm(nexts, axis=1) < jnp.linalg.norm(change)
        is_whole = is_near.all() & jnp.isfinite(nexts[0]).all()
        return trials[jnp.argmax(is_whole | is_shorter)], is_found, count + 1

    def goes_on(state: tuple) -> Array:
        return ~state[1] & (state[2] < _MOST_STEPS) & jnp.isfinite(state[0]).all()

    z, is_found, _ = jax.lax.while_loop(goes_on, step, (guess, False, 0))
    return jnp.where(is_found, z, jnp.nan)
