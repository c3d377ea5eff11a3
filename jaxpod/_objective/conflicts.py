"""Refusing the parts of a problem that do not go together."""

import numpy as np

from .._base.tree import Array, is_traced, updated
from .controls import Controls, Finite
from .costs import Cost, Tracking
from .limits import Limits, beyond


def check_limits(
    limits: Limits | None, cost: Tracking | Cost, controls: Controls, equilibrium: Array | None
) -> None:
    """Refuse a target that lies beyond a limit, wherever the two can be compared."""
    if limits is None or is_traced(limits, cost):
        return
    if isinstance(controls, Finite):
        raise ValueError(
            "Limits on outputs need an Interval of controls, not a Finite set: a limit is kept by "
            "small changes of the control. Put a steep Cost on passing it instead."
        )
    if callable(C := limits.output):
        return
    if equilibrium is not None:
        targets = np.asarray(equilibrium)[None]
    elif not isinstance(cost, Tracking) or cost.feedthrough is not None:
        return
    elif cost.output is None:
        targets = np.asarray(cost.targets)
    else:  # The targets fix only those limited outputs that are combinations of the cost's.
        inverse = np.linalg.pinv(cost.output)
        if C is None:
            is_fixed = np.sum(inverse * cost.output.T, axis=1) > 1 - 1e-6
        else:
            missed = C - C @ inverse @ cost.output
            is_fixed = np.abs(missed).max(axis=1) <= 1e-6 * np.abs(C).max(axis=1)
        lower, upper = np.where(is_fixed, [limits.lower, limits.upper], [[-np.inf], [np.inf]])
        targets = np.asarray(cost.targets) @ inverse.T
        limits = updated(limits, lower=lower, upper=upper)
    excess = beyond(limits, targets if C is None else targets @ C.T).max(axis=0)
    sizes = np.nan_to_num(abs(np.array([limits.lower, limits.upper])), posinf=0)
    if (passed := np.argwhere(excess > 1e-6 * sizes)).size:
        side, row = passed[0]
        raise ValueError(
            f"The target passes the {('lower', 'upper')[side]} limit of output {row} by "
            f"{excess[side, row]:.3g}. Move the target, or widen the limit."
        )


def check_suits_a_field(controls: Controls, delays: tuple[int, ...]) -> None:
    """A field is decided through its modes, each of which spans all its nodes."""
    if isinstance(controls, Finite) or len(delays) > 1:
        asked = "a Finite set" if len(delays) == 1 else "a delay for each input"
        raise ValueError(
            f"A field of controls is decided as a whole, so it cannot take {asked}. For that, "
            "give B a few columns, such as the leading shapes of the field."
        )
