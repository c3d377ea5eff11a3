"""With an infinite horizon, nothing in a problem may depend on the time."""

import jax
import jax.numpy as jnp
import numpy as np

from .._base.tree import Scalar, is_traced
from .._models.model import Model
from .costs import Cost, Quadratic, Tracking
from .limits import Limits


def check_time_invariant(
    model: Model,
    given: Quadratic | Cost,
    cost: Tracking | Cost,
    limits: Limits | None,
    horizon: Scalar,
) -> None:
    """Refuse a terminal cost, and what depends on time, as far as it is not traced."""
    end = given.terminal_weight if isinstance(given, Quadratic) else given.terminal is not None
    if not is_traced(end) and end > 0:
        raise ValueError("With infinite=True there is no terminal cost. Remove it.")
    targets = cost.targets if isinstance(cost, Tracking) else np.zeros(1)
    if len(targets) > 1 and (is_traced(targets) or np.ptp(targets, axis=0).any()):
        raise ValueError("With infinite=True the target must be fixed. Use a finite horizon.")
    if is_traced(horizon):
        return
    functions = model._f, isinstance(cost, Cost) and cost.running, limits and limits.output
    with jax.core.eval_context():
        y, u = (jnp.asarray(np.cos(np.arange(n))) for n in model._B.shape)
        times = float(horizon) * np.array([0, 0.137, 0.561, 1])
        for function in functions:
            if not callable(function) or is_traced(function):
                continue
            first, *others = (function(y, u, t) for t in times)
            if not all(np.array_equal(first, each, equal_nan=True) for each in others):
                raise ValueError(
                    "With infinite=True neither the model nor the cost may depend on time, and nor "
                    "may the limits. Use a finite horizon."
                )
