"""How far some runs' costs are above the optimal ones, as a report states it."""

from typing import Any, NamedTuple

import numpy as np


class Gap(NamedTuple):
    summed: float  # of the summed cost
    error: float  # its standard error
    worst: float  # of any one start
    loss: float  # the mean cost above the optimum, in the cost's own units

    @classmethod
    def of(cls, costs: np.ndarray, optima: np.ndarray, least_cost: float) -> "Gap":
        """Take each start's loss as a share of its optimum, or of `least_cost` if larger."""
        if np.isinf(costs).any():
            return cls(np.inf, 0.0, np.inf, np.inf)
        excess, scales = np.maximum(costs - optima, 0), np.maximum(abs(optima), least_cost)
        gap = excess.sum() / scales.sum()
        error = np.std(excess - gap * scales) / scales.mean() / max(len(scales) - 1, 1) ** 0.5
        return cls(float(gap), float(error), float(max(excess / scales)), float(excess.mean()))

    def measures(self, starts: int, has_own_cost: bool) -> dict[str, Any]:
        """Give the report's fields. A constant in a user's own cost changes all but the loss."""
        shares = {"gap": self.summed, "gap_error": self.error, "worst_gap": self.worst}
        return shares | {"gap_starts": starts, "loss": self.loss if has_own_cost else None}
