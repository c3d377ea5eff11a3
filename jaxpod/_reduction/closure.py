"""A projected model corrected for the modes that it lacks, and kept within the states it has seen.

What the missing modes add to the rates is known at each snapshot of the full model. A ridge
regression on the coordinates, and on their products if f is a tensor, goes into A and that tensor.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._base.compiling import compiled
from .._base.tree import Array, Scalar, pytree, updated
from .._models.model import Model
from .._operators import matrices
from .._problem import Problem
from .forms import BATCH, Polynomial
from .galerkin import projection
from .renewal import ClosedLoopSnapshots
from .subspace import Subspace

_RIDGE = 0.3  # beside a kernel of order one
_PLENTY = 4  # snapshots for each mode: with fewer, products would fit them and nothing between
_ROOM = 1.25  # times the furthest snapshot along each mode
_RETURN = 1.5  # decays in a step beyond that, which an explicit scheme still follows


@pytree
class Confined:
    """A function that stops growing at the faces of a box, and pushes a state back into it."""

    function: Callable[..., Array]
    reach: Array  # (size,): the box's half widths
    push: Array  # (size, size)

    def __call__(self, x: Array, u: Array, t: Scalar) -> Array:
        inside = jnp.clip(x, -self.reach, self.reach)
        return self.function(inside, u, t) - self.push @ (x - inside)


def closed(small: Problem, full: Model, space: Subspace, seen: ClosedLoopSnapshots) -> Problem:
    """Correct `small`, which is a projection on `space` about the steady state."""
    model, moving = small.model, np.asarray(small.model._mass)
    x = np.asarray(seen.departures @ space.duals.T, float)
    tests = moving @ projection(full, space).tests
    centre = np.asarray(space.centre)
    # The controls' linear part is projected exactly, so it is left out of both.
    misses = _changes(full, tests, centre, seen.departures, seen.controls)
    misses = np.asarray(misses - _changes(model, moving, 0 * x[0], x, seen.controls), float)

    features = x @ moving.T
    lengths = np.linalg.norm(features, axis=1, keepdims=True) + 1e-300
    squares, axes = np.linalg.eigh((features / lengths).T @ (features / lengths))
    whitening = axes / np.sqrt(np.maximum(squares, 0) + 1e-6 * squares[-1])
    # The large snapshots get a length of about one, however many faint ones there are.
    energies = np.sum((features @ whitening) ** 2, axis=1)
    whitening /= np.sqrt(np.average(energies, weights=energies))
    features = features @ whitening
    kernel, f = features @ features.T, model._f
    has_products = isinstance(f, Polynomial) and len(x) > _PLENTY * space.size
    kernel += has_products * kernel**2
    # Each snapshot's error counts by its own size.
    sizes = np.linalg.norm(features, axis=1, keepdims=True) + 1e-100
    kernel = kernel / sizes / sizes.T + _RIDGE * np.eye(len(kernel))
    shares = scipy.linalg.solve(kernel, misses / sizes, assume_a="pos") / sizes
    rows = features @ whitening.T @ moving
    if has_products:
        assert isinstance(f, Polynomial)
        tensor, own = np.array(f.tensor), slice(1, 1 + space.size)
        tensor[own, own] += np.array([(rows.T * each) @ shares for each in rows.T])
        f = Polynomial(tensor)
    if f is not None:
        step = float(small.horizon) / small.steps if model.dt is None else 2 * _RETURN
        f = Confined(f, _ROOM * abs(x).max(axis=0), _RETURN / step * moving)
    return updated(small, model=updated(model, _A=model._A + shares.T @ rows, _f=f))


@compiled()
def _changes(
    model: Model, tests: Array, centre: Array, departures: Array, controls: Array
) -> Array:
    """Project how much A y + f at each state differs from that at the centre."""

    def change(row: tuple[Array, Array]) -> Array:
        (departure, u), t = row, jnp.zeros(())
        linear = matrices.apply(model._A, departure)
        if model._f is None:
            return tests @ linear
        return tests @ (linear + model._f(centre + departure, u, t) - model._f(centre, u, t))

    return jax.lax.map(change, (departures, controls), batch_size=BATCH)
