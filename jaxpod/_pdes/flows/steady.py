"""The steady flow of a discretised Navier-Stokes equation, by Newton's method on the host."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ..._operators.inverses import bordered, host_inverse, scaled_like
from ..._operators.nullspace import SINGLE, independent_rows

_NEWTON_STEPS, _MOST_TRIES = 10, 40
_CONVERGED = 1e-7  # the last step's share of the flow. What it leaves is about its square.

# From a flow and a share of the Reynolds number, to the forces on it and their Jacobian.
Forces = Callable[[np.ndarray, float], tuple[np.ndarray, Any]]


def steady_flow(forces: Forces, G: Any, divergence: np.ndarray) -> np.ndarray:
    """The flow whose forces a pressure balances, and for which G v = `divergence`.

    It is followed up from Stokes flow, in strides of the Reynolds number that halve on a failure.
    """
    rows = independent_rows(G, SINGLE)
    size, G, divergence = G.shape[1], G[rows], divergence[rows]
    nearest = host_inverse(bordered(abs(G).max() * scipy.sparse.eye_array(size), G))
    start = (nearest @ np.pad(divergence, (size, 0)))[:size]
    flow, reached, stride = _newton(forces, G, start, 0.0), 0.0, 0.5
    for _ in range(_MOST_TRIES):
        if flow is None:
            break
        share = min(reached + stride, 1.0)
        if (further := _newton(forces, G, flow, share)) is None:
            stride = (share - reached) / 2
        elif share == 1:
            return further
        else:
            flow, reached, stride = further, share, 2 * stride
    raise ValueError(
        f"The steady flow was lost at {reached:.0%} of this Reynolds number. Lower it, or refine "
        "the mesh."
    )


def _newton(forces: Forces, G: Any, flow: np.ndarray, share: float) -> np.ndarray | None:
    last = np.inf
    for _ in range(_NEWTON_STEPS):
        residual, jacobian = forces(flow, share)
        try:
            step = host_inverse(bordered(jacobian, scaled_like(jacobian, G)), len(flow)) @ residual
        except RuntimeError:  # The Jacobian is singular.
            return None
        flow, length = flow - step, float(np.linalg.norm(step))
        if length <= _CONVERGED * np.linalg.norm(flow):
            return flow
        if not length < last:
            return None
        last = length
    return None
