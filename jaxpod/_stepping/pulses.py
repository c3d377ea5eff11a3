"""How finely a step must be divided to see what f and the cost do in time.

Two coarse integrations can agree because both miss a pulse, so their agreement proves nothing.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._base.compiling import compiled
from .._base.padding import filled
from .._base.tree import Array, is_traced
from .steppers import inside

_MOST_PANELS = 2**13
_ENTRIES = 2**22  # of all the values that are sampled, so that a large model waits no longer
_RESOLVED = 1e-4  # of the function's mean size


def panels_for_time(
    function: Callable[..., Array], y: Array, u: Array, dt: Array, steps: int
) -> int:
    """Count the panels on which Simpson's rule integrates `function(y, u, t)` over each step."""
    if is_traced(function, y, u, dt) or not _reads_time(function, y, u):
        return 0
    indices = filled(np.arange(float(steps)), steps)
    most = 2 ** int(np.log2(np.clip(_ENTRIES / (2 * steps * len(y)), 1, _MOST_PANELS)))
    with jax.core.eval_context():
        values = _sampled(function, y, u, dt, indices, np.linspace(0, 1, 2 * most + 1))
    if is_traced(values):  # It reads a traced number that is no argument of it.
        return 0
    values = np.nan_to_num(np.asarray(values, float)[:steps], posinf=0, neginf=0)

    def means(panels: int) -> np.ndarray:
        nodes = values[:, :: most // panels]
        return (nodes[:, :-1:2] + 4 * nodes[:, 1::2] + nodes[:, 2::2]).mean(axis=1) / 6

    allowed, finest, panels = _RESOLVED * abs(values).mean(), means(most), most
    while panels > 1 and abs(means(panels // 2) - finest).mean() <= allowed:
        panels //= 2
    return panels


def _reads_time(function: Callable[..., Array], y: Array, u: Array) -> bool:
    jaxpr = jax.make_jaxpr(lambda *at: function(*at))(y, u, np.float64(0)).jaxpr
    atoms = [*jaxpr.outvars, *(each for equation in jaxpr.eqns for each in equation.invars)]
    return any(each is jaxpr.invars[-1] for each in atoms)


@compiled()
def _sampled(
    function: Callable[..., Array], y: Array, u: Array, dt: Array, steps: Array, shares: Array
) -> Array:
    """Sum the function's entries, with irregular weights, at these shares of each step."""

    def at(t: Array) -> Array:
        value = jnp.ravel(function(y, u, t))
        return value @ (1.5 + jnp.sin(jnp.arange(1.0, len(value) + 1) ** 2))

    return jax.lax.map(lambda k: jax.vmap(at)(inside(dt * (k + shares), dt * (k + 1))), steps)
